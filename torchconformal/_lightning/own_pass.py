"""Read a loader ourselves, in the Trainer's precision and on its ranks."""

from typing import Any

from lightning.pytorch import Trainer
from torch import nn

from .._calibration.passes import check_setup, empty_loader_error
from .._calibration.reader import BatchReader, Observations, with_progress
from .._model.copies import isolated_copy
from .loaders import own_batches


def read_all(trainer: Trainer, reader: BatchReader, loader: Any, index: int, limit: int | None) -> Observations:
    copy = isolated_copy(reader.model)
    is_quiet = not trainer.is_global_zero or trainer.progress_bar_callback is None
    with own_batches(trainer, loader, index, limit) as batches:
        for number, batch in enumerate(map(reader.split, with_progress(batches, "Calibrating", is_quiet))):
            yield reader.observe(copy, batch, *reader.run(copy, batch.call), number), batch


def try_one_batch(trainer: Trainer, reader: BatchReader, loader: Any, index: int, is_own_pass: bool) -> None:
    """Raise what a real pass would, as far as one batch can tell."""
    if any(map(nn.parameter.is_lazy, reader.model.parameters())):
        return  # running it would draw its initial weights
    copy = isolated_copy(reader.model)
    with reader.keeping_step(), own_batches(trainer, loader, index, limit=1) as batches:
        first = [reader.split(raw) for raw in batches]
        if not first and trainer.world_size == 1:
            raise empty_loader_error()
        for batch in first:
            try:
                output, layer_calls = reader.run(copy, batch.call)
            except Exception:
                if is_own_pass:
                    raise
                return  # the validation step may prepare the inputs first
            check_setup(reader.options, reader.observe(copy, batch, output, layer_calls, 0))
