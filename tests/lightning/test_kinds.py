"""The callback tells every kind of output by itself, and calibrates it as a wrapper does."""

import warnings

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

import torchconformal as tc

from ..kinds import KINDS, SETS, assert_same, build, calibrated
from .modules import TRAIN, Module, fit, loader, trainer


class Frozen(L.LightningModule):
    def __init__(self, network):
        super().__init__()
        self.network, self.idle = network, nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return self.network(x)

    def training_step(self, batch):
        return self.idle * 0

    def validation_step(self, batch):
        self(batch[0])

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.SGD([self.idle], lr=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This is data that the predictor was calibrated on")
def test_fit_checkpoint_and_test(kind, tmp_path):
    (network, batch, options), expected = build(kind), calibrated(kind)
    options = options | ({"task": "ranking"} if kind == "lists" else {})
    module, callback, saver = Frozen(network), tc.ConformalCallback(**options), ModelCheckpoint(tmp_path)
    fitted = fit(module, callback, saver, held_out=loader(batch), max_epochs=1)
    for predictor in (callback.predictor, tc.load(saver.best_model_path, module)):
        assert type(predictor) is type(expected)
        assert_same(predictor(batch[0]), expected(batch[0]))
    (results,) = fitted.test(module, loader(batch), verbose=False)
    report = tc.audit(callback.predictor, [batch])
    for name in ["coverage"] if kind in SETS else ["accepted_share", "error_rate", "miss_rate"]:
        assert results[f"conformal/test_{name}"] == pytest.approx(getattr(report, name))


class NeverLearns(Module):
    def training_step(self, batch):
        return self.loss(batch) * 0


@pytest.mark.parametrize(("kind", "count"), [(Module, 0), (NeverLearns, 1)])
@pytest.mark.slow
def test_only_the_last_calibration_of_a_fit_can_doubt_the_model(kind, count):
    network = nn.Linear(6, 5)
    nn.init.zeros_(network.weight)
    with warnings.catch_warnings(record=True, action="always") as caught:
        trainer(tc.ConformalCallback(features=None), max_epochs=10, val_check_interval=1).fit(
            kind(network), loader(TRAIN), loader(TRAIN)
        )
    assert sum(issubclass(warning.category, tc.CalibrationWarning) for warning in caught) == count
