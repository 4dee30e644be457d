"""Read a loader ourselves, as Lightning's validation would, without a trace on training."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch import nn
from torch.utils.data import DataLoader

from .._core.randomness import preserved_random_state
from .._running.batches.compare_calls import inputs_of, same_values, snapshot
from .._running.calibration_pass import check_setup, empty_loader_error
from .._running.model.copies import isolated_copy
from .._running.predictor_reader import Observations, PredictorReader
from .._running.reader import with_progress

TRANSFER_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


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


def read_all(trainer: Trainer, reader: PredictorReader, loader: Any, index: int, limit: int | None) -> Observations:
    model = isolated_copy(reader.model)
    is_quiet = not trainer.is_global_zero or trainer.progress_bar_callback is None
    with _own_batches(trainer, loader, index, limit) as batches:
        yield from reader.observations(reader.loop(model, with_progress(batches, "Calibrating", is_quiet)))


def try_one_batch(trainer: Trainer, reader: PredictorReader, loader: Any, index: int, is_own_pass: bool) -> None:
    """Raise what a real pass would, as far as one batch can tell."""
    if any(map(nn.parameter.is_lazy, reader.model.parameters())):
        return  # running it would draw its initial weights
    model = isolated_copy(reader.model)
    with reader.in_lockstep(), _own_batches(trainer, loader, index, limit=1) as batches:
        first = [reader.split(raw) for raw in batches]
        if not first and trainer.world_size == 1:
            raise empty_loader_error()
        for batch in first:
            try:
                output, layer_calls = reader.run(model, reader.copy_if_needed(batch.call))
            except Exception:
                if is_own_pass:
                    raise
                return  # the validation step may prepare the inputs first
            check_setup(reader.options, reader.observe(batch, output, layer_calls, 0))


@contextmanager
def _own_batches(trainer: Trainer, loader: Any, index: int, limit: int | None) -> Iterator[Iterator[Any]]:
    """Batches that have been through the precision plugin and the transfer hooks."""
    module = trainer.lightning_module
    with _raw_batches(trainer, loader, limit) as batches:
        prepared = (module._on_before_batch_transfer(batch, index) for batch in batches)
        yield (trainer.strategy.batch_to_device(batch, dataloader_idx=index) for batch in prepared)


def altering_hooks(trainer: Trainer, reader: PredictorReader, loader: Any, index: int) -> list[str]:
    """The transfer hooks that change the first batch's inputs or targets. The predictor runs none of them."""
    module = trainer.lightning_module
    owners = [owner for owner in (module, vars(trainer).get("datamodule")) if owner is not None]
    # Lightning's own versions belong to its class DataHooks. Any other is suspect until it has been tried.
    suspects = [
        hook
        for hook in TRANSFER_HOOKS
        if any(getattr(getattr(owner, hook), "__qualname__", "") != f"DataHooks.{hook}" for owner in owners)
    ]

    def contents(batch: Any) -> list[Any] | None:
        with suppress(Exception):  # a hook may be what makes the batch readable
            parts = reader.split(batch)
            return snapshot([*inputs_of(parts.call, reader.signature), parts.target.flatten().cpu().double()])
        return None

    if suspects and can_repeat(loader):
        with suppress(Exception), _raw_batches(trainer, loader, limit=1) as batches:
            batch = snapshot(next(batches))  # a list of batches must not be changed in place
            for hook in TRANSFER_HOOKS:
                device = [trainer.strategy.root_device] if hook == "transfer_batch_to_device" else []
                before = contents(batch)
                batch = module._call_batch_hook(hook, batch, *device, index)
                if hook in suspects and before is not None and same_values(before, contents(batch) or []):
                    suspects.remove(hook)
    return suspects


@contextmanager
def _raw_batches(trainer: Trainer, loader: Any, limit: int | None) -> Iterator[Iterator[Any]]:
    with ExitStack() as stack:
        stack.enter_context(preserved_random_state(trainer.strategy.root_device))
        stack.enter_context(_as_if_validating(trainer, trainer.lightning_module))
        if isinstance(loader, DataLoader):
            # If we started its persistent workers, Lightning would skip a random draw, and training would change.
            loader = copy.copy(loader)
            loader._iterator = None
            for generator in (loader.generator, getattr(loader.sampler, "generator", None)):
                if isinstance(generator, torch.Generator):
                    stack.callback(generator.set_state, generator.get_state())
        yield map(trainer.precision_plugin.convert_input, islice(loader, limit))


@contextmanager
def _as_if_validating(trainer: Trainer, module: LightningModule) -> Iterator[None]:
    """Transfer hooks look at these flags to decide whether to augment."""
    stage, was_training = trainer.state.stage, module.training
    trainer.validating, module.training = True, False
    try:
        yield
    finally:
        trainer.state.stage, module.training = stage, was_training
