from types import SimpleNamespace

import pytest
import torch
from torch import nn

import torchconformal as tc

from ..models import assert_same_sets, calibrated, classifier, in_batches, labelled


class Keywords(nn.Module):
    def __init__(self, wrap):
        super().__init__()
        self.network, self.wrap = classifier(), wrap

    def forward(self, pixels, gain=1):
        return self.wrap(self.network(pixels * gain))


@pytest.mark.parametrize(
    ("layout", "unpack", "wrap"),
    [
        (lambda x, y: (x, y, ["a path"] * len(y)), None, lambda logits: logits),
        (lambda x, y: [x.numpy(), y.tolist()], None, lambda logits: {"logits": logits}),
        (lambda x, y: {"pixels": x / 2, "gain": 2, "labels": y, "id": y}, None, lambda z: SimpleNamespace(logits=z)),
        (lambda x, y: {"image": x, "target": y, "id": y}, None, lambda logits: logits),
        (lambda x, y: ((x / 2, 2), y), None, lambda logits: logits.squeeze()),
        (lambda x, y: SimpleNamespace(a=x, b=y), lambda batch: (batch.a, batch.b), lambda logits: logits),
    ],
)
def test_batch_layouts_and_output_types(layout, unpack, wrap):
    x, y = labelled(401)
    predictor = tc.ConformalClassifier(Keywords(wrap), unpack=unpack).calibrate(layout(*b) for b in in_batches(x, y))
    assert_same_sets(predictor(pixels=x), calibrated(classifier(), x, y)(x))


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        ([], "loader is empty"),
        ([torch.zeros(3, 6)], "no target"),
        ([{"x": torch.zeros(3, 6), "truth": torch.zeros(3)}], "target keys"),
        ((torch.zeros(3, 6), torch.zeros(3)), r"pass \[\(x, y\)\]"),
    ],
)
def test_bad_loaders(loader, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tc.ConformalClassifier(classifier()).calibrate(loader)
