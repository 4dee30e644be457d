"""Iterate a loader as Lightning's validation would, without a trace on training."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader

from .._randomness import preserved_random_state


def flatten(loaders: Any) -> list[Any]:
    """The loaders in the order of their `dataloader_idx`."""
    if loaders is None:
        return []
    combined = loaders if hasattr(loaders, "flattened") else CombinedLoader(loaders, "sequential")
    return list(combined.flattened) if combined._mode == "sequential" else [combined]


def validation_loaders(trainer: Trainer) -> list[Any]:
    """Also before Lightning has asked for them, as with `check_val_every_n_epoch` above 1."""
    source = trainer.fit_loop.epoch_loop.val_loop._data_source
    if trainer.val_dataloaders is None and trainer.state.fn == "fit" and source.is_defined():
        with preserved_random_state(trainer.strategy.root_device):
            return flatten(source.dataloader())
    return flatten(trainer.val_dataloaders)


def validation_limit(trainer: Trainer, loader: Any) -> int | None:
    """How many batches validation takes of this loader; None for all."""
    limit = trainer.limit_val_batches
    if isinstance(limit, int):
        return limit
    return None if limit == 1 else max(1, int(limit * len(loader)))


def can_repeat(loader: Any) -> bool:
    """Whether a pass of our own leaves the loader whole. (A CombinedLoader is its own iterator.)"""
    return not isinstance(loader, Iterator) and not hasattr(loader, "flattened")


@contextmanager
def own_batches(trainer: Trainer, loader: Any, index: int, limit: int | None) -> Iterator[Iterator[Any]]:
    """Batches that have been through the precision plugin and the transfer hooks."""
    module = trainer.lightning_module
    with ExitStack() as stack:
        stack.enter_context(preserved_random_state(trainer.strategy.root_device))
        stack.enter_context(_as_if_validating(trainer, module))
        if isinstance(loader, DataLoader):
            # Starting its persistent workers for Lightning would spare Lightning a random draw later.
            loader = copy.copy(loader)
            loader._iterator = None
            for generator in (loader.generator, getattr(loader.sampler, "generator", None)):
                if isinstance(generator, torch.Generator):
                    stack.callback(generator.set_state, generator.get_state())
        yield (_transfer(trainer, module, batch, index) for batch in islice(loader, limit))


def _transfer(trainer: Trainer, module: LightningModule, batch: Any, index: int) -> Any:
    batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch), index)
    return trainer.strategy.batch_to_device(batch, dataloader_idx=index)


@contextmanager
def _as_if_validating(trainer: Trainer, module: LightningModule) -> Iterator[None]:
    """Transfer hooks look at these flags to decide whether to augment."""
    stage, was_training = trainer.state.stage, module.training
    trainer.validating, module.training = True, False
    try:
        yield
    finally:
        trainer.state.stage, module.training = stage, was_training
