"""LightningModules as users write them, and the reference that the callback must match."""

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchconformal as tc

from ..models import assert_same_sets, classifier, labelled


def data(n, seed):
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        return labelled(n)


TRAIN, HELD_OUT, FRESH = data(200, seed=1), data(451, seed=2), data(301, seed=3)


def loader(columns, **options):
    return DataLoader(TensorDataset(*columns), **{"batch_size": 50, **options})


class Steps:
    """Without a forward, and for either package's LightningModule."""

    def __init__(self, network=None):
        super().__init__()
        self.network = classifier(seed=1).train() if network is None else network

    def logits(self, x):
        return self.network(x)

    def loss(self, batch):
        return nn.functional.cross_entropy(self.logits(batch[0]), batch[1])

    def training_step(self, batch):
        return self.loss(batch)

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.loss(batch)
        # Epoch 1 is the best, and the last is not.
        self.log("val_loss", abs(self.current_epoch - 1.0), batch_size=1)

    def test_step(self, batch, batch_idx, dataloader_idx=0):
        self.loss(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.05)


class NoForward(Steps, L.LightningModule):
    pass


class Module(NoForward):
    def forward(self, x):
        return self.network(x)

    def logits(self, x):
        return self(x)


class Frozen(L.LightningModule):
    """Any network, which training leaves as it is."""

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


def trainer(*callbacks, package=L, **options):
    defaults = {
        "max_epochs": 3,
        "accelerator": "cpu",
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": any(isinstance(callback, L.pytorch.callbacks.Checkpoint) for callback in callbacks),
    }
    return package.Trainer(callbacks=list(callbacks), **{**defaults, **options})


def fit(module, *callbacks, held_out=None, **options):
    fitted = trainer(*callbacks, **options)
    fitted.fit(module, loader(TRAIN, shuffle=True), loader(HELD_OUT) if held_out is None else held_out)
    return fitted


def assert_calibrated_for(predictor, model, held_out=HELD_OUT, **options):
    """The same sets as a plain wrapper that is calibrated now, on the weights as they are."""
    reference = tc.ConformalClassifier(model, **options).calibrate([held_out])
    assert predictor.calibration.n == len(held_out[1])
    assert_same_sets(predictor(FRESH[0]), reference(FRESH[0]))


class Rescales(Module):
    def logits(self, x):
        return self(x / 2)


class Data(L.LightningDataModule):
    def train_dataloader(self):
        return loader(TRAIN)

    def val_dataloader(self):
        return loader(HELD_OUT)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return [batch[0] * (2 if self.trainer.training else 3), batch[1]]
