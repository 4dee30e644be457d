"""Which assumptions of a guarantee a Trainer can be seen to break."""

import re
from collections.abc import Mapping, Sized
from contextlib import suppress
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from .._calibration.conformalizer import Conformalizer
from .._calibration.observer import GRAPH_NODES
from .._fitting.guarantees.assumptions import Assumption
from .._running.batches.samplers import is_shuffled
from .._running.calibration_pass import Pass
from .datasets import share_samples
from .loaders import flatten
from .refusals import overrides

# What a checkpoint may follow that comes from no held-out data.
TRAINING_FIGURES = re.compile("step$|epoch$|global_step$|train")
# Lightning adds this to the name of a figure, where there are several validation loaders.
LOADER_SUFFIX = re.compile(r"/dataloader_idx_(\d+)$")
LATE_HOOKS = ("on_validation_epoch_end", "on_validation_end", "on_train_epoch_end", "on_train_end", "on_fit_end")


class DataUse:
    """What the last fit did with each of its loaders. Data that it has spent stays spent in later runs."""

    def __init__(self, index: int) -> None:
        self._index = index  # of the validation loader that the callback follows
        self._training: list[Any] = []
        self._choosing: list[Any] = []
        self.first_validated: Tensor | None = None  # the checksums of that loader's first batch
        self.last_of_fit: Conformalizer | None = None  # which knows its samples in any loader

    def failed_in(
        self, trainer: Trainer, finished: Pass, loader: Any, by_prefix: Mapping[str, Any]
    ) -> list[Assumption]:
        """For a pass over `loader`. `by_prefix` has the loader of each of our callbacks, by its prefix in the logs."""
        if trainer.state.fn == "fit":
            self._training, validation = flatten(trainer.train_dataloader), flatten(trainer.val_dataloaders)
            if self._index < len(validation) and _were_among(self.first_validated, finished.checksums):
                validation[self._index] = loader
            self._choosing = [each for key, _ in monitors_of(trainer) for each in _sources(key, validation, by_prefix)]
        # A graph's training nodes and held-out nodes come in one sample, and its masks keep them apart.
        is_graph = GRAPH_NODES in finished.reader.notes or _length(getattr(loader, "dataset", None)) == 1
        uses: dict[Assumption, list[Any]] = {
            "training data": [] if is_graph else self._training,
            "chosen": self._choosing,
        }
        return [name for name, loaders in uses.items() if any(share_samples(loader, each) for each in loaders)]


def monitors_of(trainer: Trainer) -> list[tuple[str, Any]]:
    """Each figure that steers the run, with the callback or scheduler that follows it."""
    callbacks = [each for each in vars(trainer)["callbacks"] if getattr(each, "save_top_k", None) != 0]
    monitors = [(getattr(callback, "monitor", None), callback) for callback in callbacks]
    monitors += [(each.monitor, each.scheduler) for each in trainer.lr_scheduler_configs if each.reduce_on_plateau]
    return [(key, owner) for key, owner in monitors if isinstance(key, str)]


def has_late_hooks(trainer: Trainer) -> bool:
    """Whether the user has a callback or a hook that runs between a calibration and its use."""
    packages = [type(each).__module__.partition(".")[0] for each in vars(trainer)["callbacks"]]
    has_lambdas = any(type(each).__name__ == "LambdaCallback" for each in vars(trainer)["callbacks"])
    has_callbacks = has_lambdas or not set(packages) <= {"lightning", "pytorch_lightning", "torchconformal"}
    return has_callbacks or any(overrides(trainer.lightning_module, hook, "ModelHooks") for hook in LATE_HOOKS)


def is_cut_short(loader: Any, limit: int | None, batches: int) -> bool:
    """Whether the `limit` ended a pass of so many `batches`, and left samples out other than at random."""
    if limit is None or is_shuffled(loader):
        return False
    return batches >= limit if (length := _length(loader)) is None else limit < length


def _sources(key: str, validation: list[Any], by_prefix: Mapping[str, Any]) -> list[Any]:
    """The loaders from which a monitored figure may come."""
    if (prefix := key.rpartition("/")[0]) in by_prefix:
        return [by_prefix[prefix]]
    if suffix := LOADER_SUFFIX.search(key):
        return validation[int(suffix[1]) :][:1]
    return [] if TRAINING_FIGURES.match(key) else validation


def _were_among(some: Tensor | None, checksums: Tensor | None) -> bool:
    """Whether most of `some` samples are there. Those that come often, as in discrete data, show nothing."""
    if some is None or checksums is None:
        return False
    values, counts = checksums.unique(return_counts=True)
    return 2 * int(torch.isin(some.unique(), values[counts == 1]).sum()) > len(some.unique())


def _length(items: Any) -> int | None:
    with suppress(TypeError):  # a loader of a stream has none
        return len(items) if isinstance(items, Sized) else None
    return None
