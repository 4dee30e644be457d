"""The callback changes neither the training nor the module."""

import random

import lightning as L
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchconformal as tc

from .modules import FRESH, HELD_OUT, TRAIN, Module, fit, trainer


class Observed(nn.Module):
    """Like a quantisation observer, it updates a buffer in eval mode too."""

    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        return x * (1 + 1 / self.calls.add_(1))


@pytest.mark.parametrize("first", [Observed, lambda: nn.LazyLinear(6), lambda: torch.jit.script(nn.BatchNorm1d(6))])
@pytest.mark.slow
def test_passes_of_our_own_leave_no_trace_in_the_model(tmp_path, first):
    def weights(*callbacks):
        torch.manual_seed(0)
        module = Module(nn.Sequential(first(), nn.Linear(6, 5)))
        saver = L.pytorch.callbacks.ModelCheckpoint(tmp_path, every_n_train_steps=5)
        fit(module, *callbacks, saver, num_sanity_val_steps=0, max_steps=6)
        return dict(module.state_dict())

    torch.testing.assert_close(weights(tc.ConformalCallback()), weights(), rtol=0, atol=0)


class Noisy(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + 0.01 * (random.random() + np.random.rand() + torch.rand(())), y


@pytest.mark.parametrize("own_data", [False, True])
@pytest.mark.parametrize("source", ["global", "shared generator", "persistent workers"])
@pytest.mark.slow
def test_training_is_bit_identical(tmp_path, own_data, source):
    def weights(with_callback):
        L.seed_everything(0, verbose=False)
        options = {
            "global": {},
            "shared generator": {"generator": torch.Generator().manual_seed(0)},
            "persistent workers": {"num_workers": 1, "persistent_workers": True},
        }[source]
        train, held_out, own = (DataLoader(Noisy(*d), 100, shuffle=True, **options) for d in (TRAIN, HELD_OUT, FRESH))
        callbacks = [L.pytorch.callbacks.ModelCheckpoint(tmp_path, every_n_train_steps=3)]
        if with_callback:
            callbacks.append(tc.ConformalCallback(score="aps", dataloader=own if own_data else None))
        module = Module()
        trainer(*callbacks, num_sanity_val_steps=0).fit(module, train, held_out)
        return dict(module.state_dict())

    torch.testing.assert_close(weights(True), weights(False), rtol=0, atol=0)


def test_an_exception_in_a_step_leaves_the_module_clean():
    class Crashes(Module):
        def validation_step(self, batch):
            raise KeyError("mine")

    module = Crashes()
    with pytest.raises(KeyError, match="mine"):
        fit(module, tc.ConformalCallback(), tc.ConformalCallback(0.2))
    assert not any("forward" in vars(part) or part._forward_pre_hooks for part in module.modules())
