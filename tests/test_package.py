import ast
import graphlib
import importlib.util
import re
import subprocess
import sys
import sysconfig
from collections import defaultdict
from pathlib import Path
from typing import get_args

import pytest

import torchconformal as tc
from torchconformal._fitting.method import Method
from torchconformal._fitting.methods import CORRECTIONS
from torchconformal._tasks import TASKS
from torchconformal._tasks.interface import Task
from torchconformal._tasks.results.builders import ResultBuilder
from torchconformal._tasks.results.types import Sets
from torchconformal._tasks.set_task import OnlineTask

ROOT = Path(__file__).parents[1]

# A module may import from its own line and from those below.
RUNS_MODELS = [{"_lightning"}, {"_api"}, {"_running"}]
DOES_STATISTICS = [
    {"metrics", "plot"},
    {"_monitoring"},
    {"_calibration"},
    {"_tasks"},
    {"scores", "features", "bounds"},
    {"_fitting"},
    {"_solvers"},
    {"_core"},
]
LAYERS = RUNS_MODELS + DOES_STATISTICS
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
SOURCES = [path for path in (ROOT / "torchconformal").rglob("*.py") if path != ROOT / "torchconformal/__init__.py"]


def imports(path, package):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def test_there_are_at_most_nine_private_packages_and_no_loose_private_module():
    private = {path.relative_to(ROOT).parts[1] for path in SOURCES if path.relative_to(ROOT).parts[1][0] == "_"}
    assert 0 < len(private) <= 9
    assert not [name for name in private if name.endswith(".py")]


def test_imports_point_down_the_layers():
    assert len(SOURCES) > 40
    for path in SOURCES:
        parts = path.relative_to(ROOT).with_suffix("").parts
        for name in imports(path, ".".join(parts[:-1])):
            if name[0] == "torchconformal":
                assert DEPTH[name[1]] >= DEPTH[parts[1]], f"{path} imports {name}"
            assert "lightning" not in name[0] or parts[1] == "_lightning", f"{path} imports {name}"


def knowledge_of_models(code):
    """Uses of torch's modules and loaders, and of the packages that run them."""
    pattern = rf"\b(nn\.Module|nn import .*Module|utils\.data|tqdm|distributed|{'|'.join(set().union(*RUNS_MODELS))})\b"
    nodes = [
        node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Import | ast.ImportFrom | ast.Attribute)
    ]
    return [line for line in map(ast.unparse, nodes) if re.search(pattern, line)]


def test_the_half_that_does_statistics_knows_no_model_batch_or_loader():
    for code in ("def f(model: nn.Module): ...", "from torch.utils.data import Dataset", "from .._running.a import b"):
        assert knowledge_of_models(code)
    packages = set().union(*DOES_STATISTICS)
    sources = [path for path in SOURCES if path.relative_to(ROOT).with_suffix("").parts[1] in packages]
    sources.remove(ROOT / "torchconformal/_core/torch_private.py")  # which wraps torch's private names for both halves
    assert len(sources) > len(SOURCES) / 2
    assert [(path.name, line) for path in sources for line in knowledge_of_models(path.read_text())] == []


def test_there_is_no_circle_of_imports():
    """Imports within functions, and those for type checking, count too."""
    parts = {path: path.relative_to(ROOT).with_suffix("").parts for path in SOURCES}
    modules = {".".join(each).removesuffix(".__init__"): path for path, each in parts.items()}
    graph = {}
    for module, path in modules.items():
        names = list(imports(path, ".".join(parts[path][:-1])))
        candidates = ([".".join(name), ".".join(name[:-1])] for name in names)
        graph[module] = {next((each for each in pair if each in modules), "") for pair in candidates} - {module}
    assert "torchconformal._monitoring.audit.verdict" in graph["torchconformal._monitoring.audit.coverage_report"]
    graphlib.TopologicalSorter(graph).prepare()


def comparisons_in(code):
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Compare) or (isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"):
            yield ast.unparse(node)


def asks_for_a_method(test):
    classes = [kind.__name__ for kind in subclasses(Method)]
    names = [*map(repr, [*CORRECTIONS, "order-statistic"])]
    by_name = re.search(r"correction|method", test) and any(name in test for name in names)
    return bool(by_name or re.search(rf"isinstance.*\b({'|'.join(classes)})\b", test))


def subclasses(kind):
    return [each for child in kind.__subclasses__() for each in (child, *subclasses(child))]


def test_nothing_asks_which_method_it_has():
    for code in ("plan.method.name == 'loo'", "correction in ('full', 'x')", "isinstance(method, Holdout)"):
        assert any(map(asks_for_a_method, comparisons_in(code)))
    # Migrations read the names that old files hold.
    sources = [path for path in SOURCES if path.parent.name != "storage"]
    assert [test for path in sources for test in comparisons_in(path.read_text()) if asks_for_a_method(test)] == []


def conditions_in(code):
    """Each expression that is tested for truth, compared, or given to `isinstance`."""
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.If | ast.IfExp | ast.While | ast.Assert):
            yield node.test
        elif isinstance(node, ast.comprehension):
            yield from node.ifs
        elif isinstance(node, ast.BoolOp):
            yield from node.values
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            yield node.operand
        elif isinstance(node, ast.Compare):
            yield from (node.left, *node.comparators)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            yield node


def asks_for_a_task(condition):
    tasks = set(subclasses(Task)) - {OnlineTask}  # which is an optional interface, and no task
    types = "|".join(kind.__name__ for kind in [*tasks, *subclasses(ResultBuilder), *get_args(Sets)])
    marks = "classes|joint|hard_by|ranked_by|online_form|has_several_true_labels|task.name"
    pattern = rf".*\.({marks})|'({'|'.join(TASKS)})'|is(instance|subclass)\(.*\b({types})\b.*"
    return re.fullmatch(pattern, ast.unparse(condition))


def test_nothing_asks_which_task_it_has():
    examples = "1 if task.classes else 2", "a and not options.joint", "isinstance(s, Intervals)", "name == 'regression'"
    assert all(any(map(asks_for_a_task, conditions_in(code))) for code in examples)
    # Migrations read old files, and the metrics and plots are handed sets without a task.
    exempt = {"_tasks", "storage", "metrics", "figures"}
    sources = [path for path in SOURCES if exempt.isdisjoint(path.relative_to(ROOT).with_suffix("").parts)]
    found = [(path.name, each) for path in sources for each in conditions_in(path.read_text()) if asks_for_a_task(each)]
    assert [(name, ast.unparse(each)) for name, each in found] == []


def nodes_by_package():
    for path in SOURCES:
        package = path.relative_to(ROOT).with_suffix("").parts[1]
        yield from ((package, node) for node in ast.walk(ast.parse(path.read_text())))


def test_no_package_reaches_for_anothers_underscored_attributes():
    owners, uses = defaultdict(set), set()
    for package, node in nodes_by_package():
        if isinstance(node, ast.FunctionDef):
            owners[node.name].add(package)
        elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
            if ast.unparse(node.value) in ("self", "cls", "super()"):
                owners[node.attr] |= {package} if isinstance(node.ctx, ast.Store) else set()
            else:
                uses.add((package, node.attr))
    assert ("_api", "_server") in uses
    assert [(package, name) for package, name in uses if owners[name] and package not in owners[name]] == []


def test_only_their_own_packages_tell_tasks_rules_and_maps_apart():
    homes = dict.fromkeys(set(tc.features.__all__) - {"FeatureMap"}, "features")
    homes |= dict.fromkeys(["ClassificationScore", "RegressionScore", "classification", "regression"], "_tasks")
    homes |= dict.fromkeys(["Classification", "Multilabel", "multilabel", "Regression", "LabelSetTask"], "_tasks")
    homes |= dict.fromkeys(["CellRule", "FlooredRule", "FullRule", "PooledRule"], "_fitting")
    for package, node in nodes_by_package():
        is_test = isinstance(node, ast.Compare) or (
            isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
        )
        for word in re.findall(r"\w+", ast.unparse(node)) if is_test else ():
            assert homes.get(word, package) == package, ast.unparse(node)


@pytest.mark.parametrize("path", sorted((ROOT / "recipes").glob("*.py")), ids=lambda path: path.name)
def test_recipes_use_only_the_public_api(path):
    assert not [name for name in imports(path, "recipes") if name[0] == "torchconformal" and len(name) > 1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Attribute) and ast.unparse(node).startswith("tc."):
            assert not node.attr.startswith("_")


def test_no_two_stored_classes_share_a_kind():
    statements = [each for _, node in nodes_by_package() if isinstance(node, ast.ClassDef) for each in node.body]
    kinds = [code for code in map(ast.unparse, statements) if code.startswith("kind = ")]
    assert len(set(kinds)) == len(kinds) > 20


@pytest.mark.slow
def test_without_the_extras(tmp_path):
    extras = ("matplotlib", "sklearn", "scikit_learn", "timm", "torchvision", "statsmodels", "safetensors", "PIL")
    extras += ("transformers",)  # which torchmetrics would import, and which needs safetensors
    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if not package.name.startswith(extras):
            (tmp_path / package.name).symlink_to(package)
    program = f"""
import importlib, site, sys
site.addsitedir({str(tmp_path)!r})
import torchconformal as tc
assert "lightning" not in sys.modules and "torchmetrics" not in sys.modules
from torchconformal import *
recipes = ("quickstart", "cifar100", "corrections", "sinusoid", "sample_conditional", "doctor_visits", "segmentation")
recipes += ("drift", "decisions", "folds", "detection")
uses = [lambda name=name: importlib.import_module("torchconformal.recipes." + name) for name in recipes]
uses.append(lambda: tc.plot.set_sizes(tc.Intervals(*tc.fit_threshold(None, range(9))().expand(3, 1))))
for use in uses:
    try:
        use()
    except ModuleNotFoundError as error:
        print(error)
"""
    output = subprocess.check_output([sys.executable, "-S", "-c", program], text=True)
    assert (output.count('pip install ".[plot]"'), output.count('pip install ".[recipes]"')) == (1, 11)


@pytest.mark.parametrize("package", ["lightning.pytorch", "pytorch_lightning"])
@pytest.mark.slow
def test_the_users_logger_stays_theirs(package):
    program = f"""
from {package}.utilities.rank_zero import rank_zero_module
from torchconformal import ConformalCallback
print(rank_zero_module.log.name)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).startswith(package)
