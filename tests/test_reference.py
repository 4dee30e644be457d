"""The reference is made from the docstrings, so those must be complete."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest
from torch import nn

import torchconformal as tc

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
