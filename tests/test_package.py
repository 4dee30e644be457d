import ast
import importlib.util
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import torchconformal as tc

ROOT = Path(__file__).parents[1]

# A module may import from its own line and from those below.
LAYERS = [
    {"_lightning"},
    {"_evaluation", "metrics", "plot"},
    {"_predictors"},
    {"_thresholds", "scores", "features", "bounds"},
    {"_solvers"},
    {"_checks", "_devices", "_randomness"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imports(path, package):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def test_imports_point_down_the_layers():
    paths = [path for path in (ROOT / "torchconformal").rglob("*.py") if path != ROOT / "torchconformal/__init__.py"]
    assert len(paths) > 40
    for path in paths:
        parts = path.relative_to(ROOT).with_suffix("").parts
        for name in imports(path, ".".join(parts[:-1])):
            if name[0] == "torchconformal":
                assert DEPTH[name[1]] >= DEPTH[parts[1]], f"{path} imports {name}"
            assert "lightning" not in name[0] or parts[1] == "_lightning", f"{path} imports {name}"


@pytest.mark.parametrize("path", sorted((ROOT / "recipes").glob("*.py")), ids=lambda path: path.name)
def test_recipes_use_only_the_public_api(path):
    assert not [name for name in imports(path, "recipes") if name[0] == "torchconformal" and len(name) > 1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Attribute) and ast.unparse(node).startswith("tc."):
            assert not node.attr.startswith("_")


def test_the_api_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text()
    for module in (tc, tc.features, tc.scores, tc.bounds, tc.metrics, tc.plot):
        assert [name for name in module.__all__ if f"`{name}" not in reference and f".{name}`" not in reference] == []


def test_without_the_extras(tmp_path):
    extras = ("matplotlib", "sklearn", "scikit_learn", "timm", "torchvision", "statsmodels", "safetensors", "PIL")
    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if not package.name.startswith(extras):
            (tmp_path / package.name).symlink_to(package)
    program = f"""
import importlib, site, sys
site.addsitedir({str(tmp_path)!r})
import torchconformal as tc
assert "lightning" not in sys.modules and "torchmetrics" not in sys.modules
from torchconformal import *
recipes = ("quickstart", "cifar100", "corrections", "sinusoid", "sample_conditional", "doctor_visits")
uses = [lambda name=name: importlib.import_module("torchconformal.recipes." + name) for name in recipes]
uses.append(lambda: tc.plot.set_sizes(tc.Intervals(*tc.fit_threshold(None, range(9))().expand(3, 1))))
for use in uses:
    try:
        use()
    except ModuleNotFoundError as error:
        print(error)
"""
    output = subprocess.check_output([sys.executable, "-S", "-c", program], text=True)
    assert (output.count('pip install ".[plot]"'), output.count('pip install ".[recipes]"')) == (1, 6)


@pytest.mark.parametrize("package", ["lightning.pytorch", "pytorch_lightning"])
def test_the_users_logger_stays_theirs(package):
    program = f"""
from {package}.utilities.rank_zero import rank_zero_module
from torchconformal import ConformalCallback
print(rank_zero_module.log.name)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).startswith(package)
