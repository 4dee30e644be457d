"""The search for the last layer does not hold copies of large inputs."""

import pytest
import timm
import torch
from torch import nn

import torchconformal as tc
from torchconformal._running.model import layers

from ..lightning.modules import HELD_OUT, Module, loader, trainer
from ..memory import peak_bytes
from ..models import assert_same_sets, classifier, in_batches


@pytest.mark.slow
def test_calibrating_resnet50_takes_about_the_models_memory(monkeypatch):
    monkeypatch.setattr(layers, "MAX_KEPT_NUMBERS", layers.MAX_KEPT_NUMBERS // 32)  # as for 32 times this batch
    model, x = timm.create_model("resnet50", num_classes=10).eval(), torch.randn(8, 3, 224, 224)
    ours = peak_bytes(lambda: tc.ConformalClassifier(model, 0.5).calibrate([(x, torch.arange(8))]))
    assert ours < 1.25 * peak_bytes(lambda: model(x))


class WithSecondHead(nn.Module):
    """It overwrites its input, and runs another head after the one that counts."""

    def __init__(self):
        super().__init__()
        self.body, self.head, self.other = classifier()[:4], classifier()[4], nn.Linear(6, 2)

    def forward(self, x):
        features = self.body(x.mul_(0.5))
        logits = self.head(features)
        self.other(x)
        return logits


@pytest.mark.parametrize(("build", "extra_runs"), [(WithSecondHead, 1), (classifier, 0)])
def test_the_result_does_not_depend_on_what_was_kept(build, extra_runs, monkeypatch):
    def calibrated():
        model, runs = build(), []
        next(module for module in model.modules() if isinstance(module, nn.ReLU)).register_forward_hook(
            lambda *_: runs.append(1)
        )
        predictor = tc.ConformalClassifier(model).calibrate(in_batches(HELD_OUT[0].clone(), HELD_OUT[1]))
        return len(runs), predictor(HELD_OUT[0].clone())

    runs, expected = calibrated()
    monkeypatch.setattr(layers, "MAX_KEPT_NUMBERS", 10)
    more_runs, sets = calibrated()
    assert more_runs == runs + extra_runs
    assert_same_sets(sets, expected)


def test_the_callback_still_takes_the_outputs_of_the_steps(monkeypatch):
    def calibrated():
        module, callback, runs = Module(WithSecondHead()), tc.ConformalCallback(), []
        module.network.body[2].register_forward_hook(lambda *_: runs.append(1))
        trainer(callback).validate(module, loader(HELD_OUT), verbose=False)
        return len(runs), callback.predictor(HELD_OUT[0].clone())

    runs, expected = calibrated()
    monkeypatch.setattr(layers, "MAX_KEPT_NUMBERS", 10)
    more_runs, sets = calibrated()
    assert more_runs == runs + 1
    assert_same_sets(sets, expected)
