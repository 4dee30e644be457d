"""Whatever the validation step does, it is the served path that is calibrated."""

import lightning as L
import pytest
from torch import nn
from torch.utils.data import DataLoader

import torchconformal as tc

from .modules import FRESH, HELD_OUT, TRAIN, Module, NoForward, Rescales, assert_calibrated_for, fit, loader, trainer

pytestmark = pytest.mark.slow


def count_calls(layer):
    calls = []
    layer.register_forward_hook(lambda *_: calls.append(1))
    return calls


class CallsForward(Module):
    def logits(self, x):
        return self.forward(x)


class CallsChild(Module):
    def logits(self, x):
        return self.network(x)


class RunsTwice(Module):
    def logits(self, x):
        flipped = self(-x)
        return self(x).mul_(0.5) + 0.5 * flipped + 0 * self(2 * x)


@pytest.mark.parametrize("kind", [Module, CallsForward, NoForward, RunsTwice, CallsChild])
def test_calibrates_from_lightnings_own_pass(kind):
    """The check costs one forward in the sanity check, and one in each of three validations."""
    bare, module, callback = kind(), kind(), tc.ConformalCallback()
    bare_calls, calls = count_calls(bare.network[0]), count_calls(module.network[0])
    fit(bare)
    fit(module, callback)
    assert len(calls) == len(bare_calls) + 4
    assert_calibrated_for(callback.predictor, module.network)
    assert "not strictly held out" in callback.predictor.calibration.guarantee
    assert not any("forward" in vars(part) or part._forward_pre_hooks for part in module.modules())


@pytest.mark.parametrize("kind", [NoForward, CallsChild])
def test_a_network_that_is_a_single_layer(kind):
    module, callback = kind(nn.Linear(6, 5)), tc.ConformalCallback()
    fit(module, callback)
    assert_calibrated_for(callback.predictor, module.network)


class Tempered(CallsChild):
    def forward(self, x):
        return self.network(x) / 3


class PreparesInForward(Module):
    def forward(self, x):
        return self.network(2 * x).softmax(1)

    def logits(self, x):
        return self.network(2 * x)


class KeepsDropout(Module):
    def on_validation_model_eval(self):
        self.network[1].eval()


class Hooked(Module):
    def __init__(self):
        super().__init__()
        self.register_forward_hook(lambda module, args, output: output / 3)


class ClampsLater(CallsChild):
    """Its forward changes nothing in the first batch."""

    def forward(self, x):
        return self.network(x).clamp(max=self.ceiling)

    def on_validation_start(self):
        self.ceiling = self.network(HELD_OUT[0][:50]).max()


class LogsInForward(Module):
    def forward(self, x):
        self.log("mean", x.mean())
        return self.network(x)


@pytest.mark.parametrize("kind", [ClampsLater, LogsInForward, Tempered, PreparesInForward, KeepsDropout, Hooked])
def test_it_is_forward_in_eval_mode_that_is_calibrated(kind):
    module, callback = kind(), tc.ConformalCallback()
    fit(module, callback)
    assert_calibrated_for(callback.predictor, module)


class RescalesForChild(Module):
    def logits(self, x):
        return self.network(x / 2)


class OverwritesBatch(Module):
    def loss(self, batch):
        batch[0] = batch[0] / 2
        return super().loss(batch)


@pytest.mark.parametrize("kind", [Rescales, RescalesForChild, OverwritesBatch])
def test_a_step_that_prepares_its_inputs(kind):
    module, callback = kind(), tc.ConformalCallback()
    with pytest.warns(tc.CalibrationWarning, match="something other than the batch's inputs"):
        fit(module, callback)
    assert_calibrated_for(callback.predictor, module, (HELD_OUT[0] / 2, HELD_OUT[1]))

    callback = tc.ConformalCallback(when="fit_end", unpack=lambda batch: (batch[0] / 2, batch[1]))
    fit(module, callback)
    assert_calibrated_for(callback.predictor, module, (HELD_OUT[0] / 2, HELD_OUT[1]))


class RescalesInPlace(Module):
    def logits(self, x):
        return self(x.div_(2))


@pytest.mark.parametrize("kind", [Rescales, RescalesInPlace])
def test_raw_inputs_are_never_calibrated_for_a_step_that_prepares_them(tmp_path, kind):
    callback, saver = tc.ConformalCallback(), L.pytorch.callbacks.ModelCheckpoint(tmp_path, every_n_train_steps=3)
    with pytest.warns(tc.CalibrationWarning, match="something other than the batch's inputs"):
        fitted = fit(kind(), callback, saver, max_steps=5, num_sanity_val_steps=0)
    with pytest.raises(tc.StaleCalibrationError, match="something other"):
        _ = callback.predictor
    with pytest.raises(tc.StaleCalibrationError, match="no calibration for its weights"):
        tc.load(saver.best_model_path, kind.load_from_checkpoint(saver.best_model_path))
    with pytest.raises(ValueError, match="something other"):
        fitted.test(kind(), loader(FRESH))


class TakesDicts(Module):
    def forward(self, pixels, labels=None):
        return {"logits": self.network(pixels)}

    def loss(self, batch):
        return nn.functional.cross_entropy(self(**batch)["logits"], batch["labels"])


class PopsLabels(TakesDicts):
    def loss(self, batch):
        labels = batch.pop("labels")
        return nn.functional.cross_entropy(self(**batch)["logits"], labels)


@pytest.mark.parametrize("kind", [TakesDicts, PopsLabels])
def test_dict_batches(kind):
    module, callback = kind(), tc.ConformalCallback()
    train, held_out = (
        DataLoader([{"pixels": x, "labels": y} for x, y in zip(*d, strict=True)], 50) for d in (TRAIN, HELD_OUT)
    )
    trainer(callback).fit(module, train, held_out)
    assert_calibrated_for(callback.predictor, module)
