"""Each private part of torch that the package uses still does what `_torch.py` says."""

import re
from collections import OrderedDict
from pathlib import Path

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode

from torchconformal._core import torch_private as _torch


def test_no_other_module_imports_a_private_part():
    package = Path(_torch.__file__).parent
    users = [
        path.name for path in package.rglob("*.py") if re.search(r"\b(torch|dist)(\.\w+)*\._[a-zC]", path.read_text())
    ]
    assert users == ["torch_private.py"]


@pytest.mark.slow
def test_the_marks_of_compiled_code():
    plain, in_place, by_method = (nn.Linear(2, 2) for _ in range(3))
    wrapped, by_method.forward = torch.compile(plain), torch.compile(by_method.forward)
    in_place.compile()
    assert list(map(_torch.is_compiled, (plain, wrapped, in_place, by_method))) == [False, True, True, True]
    assert _torch.uncompiled(wrapped) is plain
    assert list(map(_torch.plain_name, wrapped.state_dict())) == ["weight", "bias"]


@pytest.mark.slow
def test_a_function_that_runs_while_compiling():
    @_torch.run_while_compiling
    def untraceable():
        return len(Path(__file__).read_text()) > 0

    assert torch.compile(lambda x: x + untraceable(), fullgraph=True, backend="eager")(torch.zeros(1)) == 1


def test_faking_and_tracing():
    seen = []
    with FakeTensorMode():
        assert _torch.is_faking()
    torch.jit.trace(lambda x: seen.append(_torch.is_tracing()) or x + 1, torch.zeros(1), check_trace=False)
    assert (seen, _torch.is_faking(), _torch.is_tracing()) == ([True], False, False)


def test_what_an_operator_writes_to():
    written = []

    class Watch(_torch.TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            written.extend(_torch.written_by(func, args, kwargs or {}))
            return func(*args, **(kwargs or {}))

    first, second = torch.zeros(1), torch.zeros(1)
    with Watch():
        torch.add(first.add_(second), first * 2, out=second)
    assert list(map(id, written)) == [id(first), id(second)]


def test_trees():
    assert _torch.tree_leaves(_torch.tree_map(abs, OrderedDict(a=(-1, [-2])))) == [1, 2]


def test_frozen_weights():
    scripted = torch.jit.script(nn.Linear(2, 2).eval())
    assert list(map(_torch.holds_weights_in_graph, (scripted, torch.jit.freeze(scripted)))) == [False, True]
