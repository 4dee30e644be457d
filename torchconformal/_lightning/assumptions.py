"""Which assumptions of a guarantee a Trainer can be seen to break."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

from lightning.pytorch import Trainer

from .._inputs.samplers import is_shuffled
from .._promises.assumptions import Assumption
from .loaders import flatten

# What a checkpoint may follow that comes from no held-out data.
TRAINING_FIGURES = re.compile("step$|epoch$|global_step$|train")
# Lightning adds this to the name of a figure, where there are several validation loaders.
LOADER_SUFFIX = re.compile(r"/dataloader_idx_(\d+)$")


def monitors_of(trainer: Trainer) -> list[tuple[str, Any]]:
    """Each figure that steers the run, with the callback or scheduler that follows it."""
    monitors = [(getattr(callback, "monitor", None), callback) for callback in vars(trainer)["callbacks"]]
    monitors += [(config.monitor, config.scheduler) for config in trainer.lr_scheduler_configs]
    return [(key, owner) for key, owner in monitors if isinstance(key, str)]


def failed_in_fit(trainer: Trainer, loader: Any, loaders_by_name: dict[str, Any]) -> Iterator[Assumption]:
    """For a calibration on `loader`. `loaders_by_name` has that of each of our callbacks, by its prefix in the logs."""
    if any(is_same_data(loader, each) for each in flatten(trainer.train_dataloader)):
        yield "training data"
    validating = {index for index, each in enumerate(flatten(trainer.val_dataloaders)) if is_same_data(loader, each)}
    if any(_is_measured_on(key, loader, validating, loaders_by_name) for key, _ in monitors_of(trainer)):
        yield "chosen"


def is_cut_short(loader: Any, limit: int | None) -> bool:
    """Whether `limit` batches leave some out, other than at random."""
    with suppress(TypeError):  # it may have no length
        return limit is not None and limit < len(loader) and not is_shuffled(loader)
    return not is_shuffled(loader)


def is_same_data(first: Any, second: Any) -> bool:
    """Samplers may take different parts of one data set, and are then told apart by their indices."""
    if first is second:
        return first is not None
    if (data := getattr(first, "dataset", None)) is None or data is not getattr(second, "dataset", None):
        return False
    ours, theirs = map(_indices, (first, second))
    return ours is None or theirs is None or not ours.isdisjoint(theirs)


def _indices(loader: Any) -> set[int] | None:
    """None if it reads the whole data set."""
    batches = getattr(loader, "batch_sampler", None)
    sampler = getattr(loader if batches is None else batches, "sampler", None)
    is_whole = hasattr(sampler, "data_source") or getattr(sampler, "dataset", None) is loader.dataset
    indices: Any = getattr(sampler, "indices", sampler)
    # Any other sampler may draw random numbers if it is read, so it is given the benefit of the doubt.
    return None if is_whole else set(map(int, indices)) if hasattr(indices, "__getitem__") else set()


def _is_measured_on(key: str, loader: Any, validating: Collection[int], loaders_by_name: dict[str, Any]) -> bool:
    """`validating` has the numbers of the validation loaders that read the same data."""
    if (prefix := key.rpartition("/")[0]) in loaders_by_name:
        return is_same_data(loader, loaders_by_name[prefix])
    if suffix := LOADER_SUFFIX.search(key):
        return int(suffix[1]) in validating
    return bool(validating) and not TRAINING_FIGURES.match(key)
