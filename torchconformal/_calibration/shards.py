"""Calibrate across processes, with each sample counted once."""

import hashlib
from typing import Any, Generic

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from .._records import Columns, concatenate, select
from .._storage.format import StoredCalibration
from .._tasks.base import OutputForm
from ..features._base import Extractor
from .accumulator import RowAccumulator, empty_loader_error, pilot_of, reduce_in_blocks
from .encoder import RowEncoder
from .finished import FinishedCalibration
from .fitting import fit_calibration
from .options import Options
from .ranks import Ranks
from .records import Observation


class RanksDisagreeError(RuntimeError):
    """Their rows come from different weights or buffers, and so cannot be pooled."""


class Shard(Generic[Columns]):
    """One rank's rows from one pass over a loader. An error waits for the next collective, which all ranks reach."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.error: Exception | None = None
        self._parts: list[Columns] = []
        self._checksums: list[Tensor] = []
        self._count = 0

    def add(self, part: Columns, first_input: Any, target: Tensor) -> None:
        """The input and the target serve only to tell whether another rank holds the same samples."""
        self._parts.append(part)
        self._count += len(target)
        if self.ranks.size > 1:
            is_per_row = isinstance(first_input, Tensor) and first_input.shape[:1] == target.shape[:1]
            columns = [first_input, target] if is_per_row else [target]
            sums = [column.reshape(len(column), -1).sum(1, dtype=torch.float64).cpu() for column in columns]
            self._checksums.append(torch.stack(sums).sum(0).float())

    def own_rows(self, loader: Any) -> tuple[Columns, Tensor] | None:
        """This rank's rows without what other ranks hold too, and their places in the whole data."""

        def digest() -> bytes:
            self.raise_error()
            self._parts = self._parts and [concatenate(self._parts)]
            checksums = torch.cat(self._checksums).sort().values if self._checksums else torch.empty(0)
            return hashlib.sha256(checksums.numpy().tobytes()).digest()

        digests = self.ranks.gather(digest)
        if not self._parts:
            return None
        rows, local = self._parts.pop(), torch.arange(self._count)
        sampler = _distributed_sampler(loader)
        if sampler is not None and self.ranks.size > 1:
            # The sampler deals the samples out in turn, and pads the last round with repeats.
            position = local * sampler.num_replicas + sampler.rank
            is_original = position < len(sampler.dataset)
            return select(rows, is_original), position[is_original]

        # Nobody sharded this loader for us, so ranks may hold different data or all the same.
        distinct = list(dict.fromkeys(digests))
        if digests.index(digests[self.ranks.rank]) != self.ranks.rank:
            return None
        return rows, local * len(distinct) + distinct.index(digests[self.ranks.rank])

    def raise_error(self) -> None:
        if self.error is not None:
            raise self.error


class CalibrationShard(Shard[Observation]):
    """A single process reduces its rows as they come. Several must first agree how, so they keep theirs."""

    def __init__(self, ranks: Ranks, options: Options) -> None:
        super().__init__(ranks)
        self.options = options
        self._accumulator = RowAccumulator(options)

    def add(self, part: Observation, first_input: Any, target: Tensor) -> None:
        if self.ranks.size == 1:
            self._accumulator.add(part)
        else:
            super().add(part, first_input, target)

    def calibrate(self, loader: Any, layer: str | None, weights: str | None) -> tuple[FinishedCalibration, float]:
        """`weights` is None on a rank that saw no batch."""
        if self.ranks.size == 1:
            self.raise_error()
            return fit_calibration(*self._accumulator.finish(), layer, weights or "")

        own = self.own_rows(loader)
        observation = None if own is None else own[0]._replace(position=own[1])
        models = {model for model in self.ranks.share((layer, weights)) if model[1] is not None}
        if len(models) > 1:
            raise RanksDisagreeError("The ranks hold different weights. Calibrate on one device instead.")
        encoder = self._shared_encoder(observation)
        blocks = self.ranks.gather(lambda: [] if observation is None else reduce_in_blocks(encoder, observation))

        def fit() -> tuple[StoredCalibration, float]:
            layer, weights = models.pop()
            finished, coverage = fit_calibration(encoder, [b for rank in blocks for b in rank], layer, weights or "")
            return finished.to_state(), coverage

        state, coverage = self.ranks.from_first(fit)
        return FinishedCalibration.from_state(state, self.options), coverage

    def _shared_encoder(self, observation: Observation | None) -> RowEncoder:
        pilots = [pilot for pilot in self.ranks.gather(lambda: observation and pilot_of(observation)) if pilot]
        if not pilots:
            raise empty_loader_error()

        def prepare() -> tuple[str, OutputForm, tuple[Extractor, ...]]:
            """The options stay behind, since their functions may not pickle."""
            pilot = concatenate(pilots)
            encoder = RowEncoder.prepare(self.options, select(pilot, pilot.position.argsort()))
            return encoder.task.name, encoder.task.form, encoder.extractors

        task, form, extractors = self.ranks.from_first(prepare)
        options = self.options.for_task(task)
        return RowEncoder(options, options.build_task(form), extractors)


def _distributed_sampler(loader: Any) -> Any:
    samplers = (getattr(loader, "sampler", None), getattr(getattr(loader, "batch_sampler", None), "sampler", None))
    return next((sampler for sampler in samplers if isinstance(sampler, DistributedSampler)), None)
