"""The reference is made from the docstrings, so those must be complete."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import griffe
import pytest
from torch import nn

import torchconformal as tc
from docs.tools.reference import as_script

MODULES = (tc, tc.features, tc.scores, tc.bounds, tc.metrics, tc.plot)
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC = {name: value for name, value in PUBLIC.items() if not inspect.ismodule(value)}
# Their constructors are not for users, who get them as results.
RESULTS = (tc.Outputs, tc.ThresholdHead)
# They implement another library's interface, or are internal to ours.
INTERFACES = (tc.ConformalCallback, tc.features.FeatureMap, tc.metrics.Metric)


def is_result(kind):
    is_record = dataclasses.is_dataclass(kind) and not re.search(r"\.(features|scores)\.", kind.__module__)
    return kind in RESULTS or is_record or issubclass(kind, tuple | BaseException)


def callables():
    for name, value in PUBLIC.items():
        if not inspect.isclass(value):
            yield name, value, value
            continue
        if not is_result(value) and value.__init__ is not object.__init__:
            yield name, value.__init__, value
        for method, function in () if issubclass(value, INTERFACES) else inspect.getmembers(value, inspect.isroutine):
            is_inherited = hasattr(nn.Module, method) and method != "forward"
            is_ours = method[0] != "_" and "torchconformal" in str(getattr(function, "__module__", ""))
            if is_ours and not is_inherited and method not in ("from_state", "with_caveat"):
                yield f"{name}.{method}", function, function


@pytest.mark.parametrize(("function", "owner"), [pytest.param(*rest, id=name) for name, *rest in callables()])
def test_every_argument_and_result_is_documented(function, owner):
    signature, words = inspect.signature(function), inspect.getdoc(owner)
    documented = re.findall(r"^    \**(\w+):", words.partition("Args:")[2].split("\n\n")[0], re.MULTILINE)
    assert documented == [name for name in signature.parameters if name != "self"]
    assert "Returns:" in words or signature.return_annotation in (None, "None")


def test_the_reference_lists_everything_public():
    pages = "".join(page.read_text() for page in (Path(__file__).parents[1] / "docs" / "reference").glob("*.md"))
    listed = set(re.findall(r"^::: (\S+)", pages, re.MULTILINE))
    assert [name for name in PUBLIC if not {name, name.rpartition(".")[0]} & listed] == []


def examples():
    owners = {name: owner for name, _, owner in callables()} | PUBLIC | {"metrics": tc.metrics}
    texts = {inspect.getdoc(owner) or "": name for name, owner in owners.items()}
    return [pytest.param(text, id=name) for text, name in texts.items() if ">>>" in text]


@pytest.mark.slow
@pytest.mark.parametrize("docstring", examples())
def test_an_example_runs_as_it_is_copied_from_the_site(docstring, capsys):
    exec(as_script(docstring), {})
    has_result = any(step.want for step in doctest.DocTestParser().get_examples(docstring))
    assert bool(capsys.readouterr().out) or not has_result


def test_every_field_of_a_result_has_a_type_and_a_text():
    """The site leaves out what has no docstring."""
    package = griffe.load("torchconformal", search_paths=[Path(tc.__file__).parents[1]])
    results = [name for name, value in PUBLIC.items() if inspect.isclass(value) and is_result(value)]
    fields = {
        f"{name}.{key}": member
        for name in results
        for key, member in package[name.removeprefix("torchconformal.")].all_members.items()
        if member.is_attribute and key[0] != "_"
    }
    assert len(fields) > 200
    assert [name for name, field in fields.items() if not (field.docstring and field.annotation)] == []
