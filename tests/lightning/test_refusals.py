"""What cannot work is refused before the first epoch."""

import lightning as L
import pytest

import torchconformal as tc

from ..models import classifier
from .modules import FRESH, HELD_OUT, TRAIN, Module, NoForward, Rescales, assert_calibrated_for, fit, loader, trainer


class TwoNetworks(NoForward):
    def __init__(self):
        super().__init__()
        self.teacher = classifier()


class NoValidationStep(Module):
    validation_step = L.LightningModule.validation_step


class NeverPlain(Module):
    def logits(self, x):
        return self(x + 1) + self(x - 1)


def test_submodule_and_layer():
    module = TwoNetworks()
    callback = tc.ConformalCallback(submodule="network", layer="network.0")
    fit(module, callback)
    assert_calibrated_for(callback.predictor, module.network, layer="0")


@pytest.mark.parametrize(
    ("kind", "options", "setup", "message"),
    [
        (TwoNetworks, {}, {}, r"submodule= with one of \['network', 'teacher'\]"),
        (Module, {"submodule": "net"}, {}, "no submodule 'net'"),
        (Module, {"layer": "head"}, {}, "no layer 'head'"),
        (NoValidationStep, {}, {}, "no validation_step"),
        (Module, {}, {"limit_val_batches": 0}, "limit_val_batches is 0"),
        (Module, {"dataloader_idx": 1}, {}, "dataloader_idx is 1"),
        (Module, {"dataloader_idx": 1}, {"num_sanity_val_steps": 0, "check_val_every_n_epoch": 2}, "dataloader_idx"),
        (Module, {"score": "normalized"}, {}, "needs 2 output"),
        (Module, {"score": "normalized"}, {"num_sanity_val_steps": 0}, "needs 2 output"),
        (Module, {"features": tc.features.Groups()}, {"num_sanity_val_steps": 0}, "needs each row's group"),
        (Module, {"dataloader": [(FRESH[0], FRESH[1] + 9)]}, {}, "outside the range"),
        (Module, {"dataloader": []}, {}, "loader is empty"),
        (NeverPlain, {}, {}, "runs the model 2 times"),
        (Rescales, {"when": "fit_end"}, {}, "something other than the batch's inputs"),
    ],
)
def test_what_cannot_work_is_refused_before_the_first_epoch(kind, options, setup, message):
    refusing = trainer(tc.ConformalCallback(**options), **setup)
    with pytest.raises(ValueError, match=message):
        refusing.fit(kind(), loader(TRAIN), loader(HELD_OUT))
    assert refusing.global_step == 0


def test_no_validation_loader_is_refused():
    with pytest.raises(ValueError, match=r"no validation loader.*dataloader="):
        trainer(tc.ConformalCallback()).fit(Module(), loader(TRAIN))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"task": "detection"}, "Unknown task"),
        ({"when": "end"}, "Unknown when"),
        ({"task": "regression", "by_class": True}, "classification only"),
        ({"dataloader": iter([])}, "cannot be an iterator"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tc.ConformalCallback(**options)
