"""The predictor's copy of a model computes what `model.eval()` does, and leaves the model alone."""

import copy
import pickle

import lightning as L
import pytest
import timm
import torch
from torch import nn

import torchconformal as tc

from ..models import assert_same_sets, calibrated, classifier


def test_levit_drops_its_cached_attention_bias():
    model, x, y = (
        timm.create_model("levit_128s", num_classes=5, img_size=32),
        torch.randn(40, 3, 32, 32),
        torch.arange(40) % 5,
    )
    with torch.no_grad():
        for parameter in model.parameters():  # some start at zero, and would hide the attention
            parameter.add_(0.05 * torch.randn_like(parameter))
        model.eval()(x)
        predictor = calibrated(model, x, y, features=None)
        predictor(x)
        for name, parameter in model.named_parameters():
            if name.endswith("attention_biases"):
                parameter.normal_(std=5)
        served = [each.model(x) for each in (calibrated(model, x, y, features=None), predictor.calibrate([(x, y)]))]
        torch.testing.assert_close(served, 2 * [model.eval()(x)])


class Merges(nn.Linear):
    """A low-rank update that `eval()` adds to the weight."""

    def __init__(self):
        super().__init__(6, 5)
        self.update, self.is_merged = nn.Parameter(torch.randn(5, 6)), False

    def train(self, mode=True):
        if mode == self.is_merged:
            self.add((-1 if mode else 1) * self.update.data)
        self.is_merged = not mode
        return super().train(mode)

    def add(self, change):
        self.weight.data += change

    def forward(self, x):
        return super().forward(x) + (x @ self.update.T if self.training else 0)


class Replaces(Merges):
    def add(self, change):
        self.weight.data = self.weight.data + change


@pytest.mark.parametrize("kind", [Merges, Replaces])
def test_an_eval_that_merges_weights(tmp_path, batch, kind):
    model, x = nn.Sequential(kind()), batch[0]
    before, expected = copy.deepcopy(model.state_dict()), copy.deepcopy(model).eval()(x)
    predictor = calibrated(model, *batch)
    predictor.save(tmp_path / "saved.pt")
    fresh = tc.ConformalClassifier(nn.Sequential(kind()))
    fresh.load_state_dict(predictor.state_dict())
    for each in (predictor, fresh, tc.load(tmp_path / "saved.pt", model), pickle.loads(pickle.dumps(predictor))):
        torch.testing.assert_close(each.model(x), expected)
        assert_same_sets(each(x), predictor(x))
    assert_same_sets(torch.export.export(predictor, (x,)).module()(x), predictor(x))
    assert (model[0].training, model[0].is_merged, model[0].weight.requires_grad) == (True, False, True)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)

    model[0].update.data.mul_(2)
    with pytest.raises(tc.StaleCalibrationError):
        predictor(x)
    predictor.calibrate([batch]).double()
    torch.testing.assert_close(predictor.model(x.double()).float(), model.eval()(x.double()).float())


@pytest.mark.parametrize("spelling", ["0", "module.0", "the module itself"])
def test_data_parallel_with_a_layer(batch, spelling):
    model = classifier()
    layer = model[0] if spelling == "the module itself" else spelling
    predictor = calibrated(nn.DataParallel(model), *batch, layer=layer)
    assert_same_sets(predictor(batch[0]), calibrated(model, *batch, layer="0")(batch[0]))


def test_a_cast_outlasts_a_new_calibration(batch):
    class Casts(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = Merges()

        def forward(self, x):
            return self.layer(x.to(self.dtype))

    predictor = calibrated(Casts(), *batch).double().calibrate([batch])
    assert predictor.model(batch[0]).dtype == torch.float64
