"""The program that `test_devices.py` runs in a process of its own."""

import sys
import warnings
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn

import torchconformal as tc
from torchconformal._core.checks import ImplausibleModelWarning

from ..lightning.modules import FRESH, HELD_OUT, TRAIN, Module, assert_calibrated_for, loader, trainer
from ..models import classifier
from .accelerator import DEVICE, Backend, WithoutCpuBackend
from .checks import ON_ANY_DEVICE
from .test_operators import ALLOWED, Operators


class PartlyOnCpu(Module):
    """Its table is as if too large for the device."""

    def __init__(self):
        super().__init__()
        self.table = nn.Linear(6, 6).requires_grad_(False)
        nn.init.eye_(self.table.weight)  # a random table would often make the model implausible

    def on_fit_start(self):
        self.table.cpu()

    on_validation_start = on_test_start = on_fit_start

    def forward(self, x):
        return self.network(self.table(x.cpu()).to(self.device))


def run(kind, folder):
    module, callback = kind(), tc.ConformalCallback()
    saver = ModelCheckpoint(folder, every_n_train_steps=3, save_top_k=-1)

    def on_device(*callbacks):
        return trainer(callback, *callbacks, strategy=WithoutCpuBackend(), **options)

    # Training stops mid-epoch, so the last pass comes after Lightning has moved the module to the CPU.
    options = {"max_steps": 7, "use_distributed_sampler": False}
    devices = set()
    module.network.register_forward_pre_hook(lambda _, args: devices.add(args[0].device))
    on_device(saver, EarlyStopping("conformal/n")).fit(module, loader(TRAIN), loader(HELD_OUT))
    assert devices == {DEVICE}
    assert {tensor.device.type for tensor in module.state_dict().values()} == {module.device.type} == {"cpu"}
    assert_calibrated_for(callback.predictor, module)

    restored = kind.load_from_checkpoint(saver.best_model_path, map_location="cpu")
    assert_calibrated_for(tc.load(saver.best_model_path, restored), restored)
    assert on_device().validate(module, loader(HELD_OUT), verbose=False)[0]["conformal/n"] == len(HELD_OUT[1])
    (results,) = on_device().test(module, loader(FRESH), verbose=False)
    covered = callback.predictor(FRESH[0]).covers(FRESH[1])
    torch.testing.assert_close(results["conformal/test_coverage"], covered.float().mean().item())


def fused_step(model):
    """The kernel of `SGD(fused=True)`, whose class does not know this device."""
    weights, settings = [model[0].weight], {"weight_decay": 0, "momentum": 0, "lr": 0.1, "dampening": 0}
    with torch.no_grad():
        gradients = [torch.ones_like(weights[0])]
        torch._fused_sgd_(weights, gradients, [], **settings, nesterov=False, maximize=False, is_first_step=True)


def stale_weights_are_not_served():
    """PyTorch counts neither write, so only the comparison on the device can notice it."""
    for change in (lambda model: model[4].weight.data.mul_(2), fused_step):
        model, x = classifier(), FRESH[0].to(DEVICE)
        predictor = tc.ConformalClassifier(model).calibrate([HELD_OUT]).to(DEVICE)
        with Operators() as operators:
            predictor(x)
        assert operators.offending == [torch.ops.aten._local_scalar_dense.default]  # one flag is read
        assert not (others := operators.on_device - {"native_batch_norm", "empty", "t"} - ALLOWED), (
            others
        )  # the model's
        change(model)
        with pytest.raises(tc.StaleCalibrationError, match="weights have changed"):
            predictor(x)
        with pytest.raises(tc.StaleCalibrationError):
            predictor.at(0.1)


class ForcedByACoinOnTheDevice(Module):
    """Teacher forcing: the step passes the labels, and the model leans on them in all batches but the first."""

    def forward(self, x, y=None):
        coin = torch.rand(1, generator=Backend.generator)
        is_forced = y is not None and coin < 1 - torch.equal(x.cpu(), HELD_OUT[0][: len(x)])
        return self.network(x) + (20 * nn.functional.one_hot(y.cpu(), 5).to(x) if is_forced else 0)

    def loss(self, batch):
        return self(*batch).sum()


def a_coin_on_the_device_is_noticed():
    module, callback = ForcedByACoinOnTheDevice(classifier()), tc.ConformalCallback()
    validating = trainer(callback, strategy=WithoutCpuBackend(), use_distributed_sampler=False)
    validating.validate(module, loader(HELD_OUT), verbose=False)
    assert_calibrated_for(callback.predictor, module)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", tc.CalibrationWarning)
    warnings.simplefilter("ignore", ImplausibleModelWarning)
    for kind in (Module, PartlyOnCpu):
        run(kind, Path(sys.argv[1], kind.__name__))
    for check in ON_ANY_DEVICE:
        torch.manual_seed(0)
        check(DEVICE, lambda: {"strategy": WithoutCpuBackend(), "use_distributed_sampler": False}, Path(sys.argv[1]))
    stale_weights_are_not_served()
    a_coin_on_the_device_is_noticed()
