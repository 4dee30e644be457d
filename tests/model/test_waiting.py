"""But for the check of the weights, a warm `forward` neither waits for an accelerator nor copies anything to it."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchconformal as tc
from torchconformal._predictors.predictor import server_of

from ..kinds import KINDS, build, calibrated
from ..models import classifier, labelled

aten = torch.ops.aten
# Their result, or its shape, depends on values that the host must fetch.
WAITING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.called, self.offending = [], []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        given = [leaf for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf)]
        waits = bool(WAITING_TAGS & set(func.tags))
        if func is aten.index.Tensor:  # only a mask makes its shape depend on values
            waits = any(index.dtype == torch.bool for index in given[1:])
        # A single number on the host is an argument of the kernel, unless the operator is there to copy it.
        moved = [each for each in given if each.ndim or func in (aten._to_copy.default, aten.copy_.default)]
        devices = {each.device for each in (*moved, *filter(torch.is_tensor, tree_leaves(result)))}
        self.called.append(func)
        if waits or len(devices) > 1:
            self.offending.append(func)
        return result


def operators_of(predictor, x):
    predictor, x = predictor.to("meta"), x.to("meta")
    predictor(x)
    with Operators() as operators:
        predictor(x)
    return operators


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_output(kind):
    assert operators_of(calibrated(kind), build(kind)[1][0][:3]).offending == []


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"features": None},
        {"by_class": True},
        {"floor": 0.8},
        {"min_size": 2},
        {"score": tc.scores.APS(randomized=False)},
        {"score": tc.scores.RAPS(randomized=False)},
        pytest.param({"score": "aps"}, marks=pytest.mark.xfail(reason="its draws are made on the host", strict=True)),
    ],
    ids=str,
)
def test_classifiers(options):
    x, y = labelled(1000)
    assert operators_of(tc.ConformalClassifier(classifier(), **options).calibrate([(x, y)]), x[:3]).offending == []


def test_a_copy_from_the_host_would_be_seen():
    with Operators() as operators:
        torch.ones(3).to("meta")
    assert operators.offending == [aten._to_copy.default]


def test_on_the_cpu_the_check_calls_no_operator(batch):
    """This is what makes it cheap beside a small network."""
    server = server_of(tc.ConformalClassifier(classifier()).calibrate([batch]))
    with Operators() as operators:
        server.check_weights()
    assert operators.called == []
