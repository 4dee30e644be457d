"""Calibrate across processes, with each sample counted once."""

import hashlib
from typing import Any, Generic, Protocol, Self, TypeVar, cast

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from .._model.readout import Readout
from .._records import concatenate, select
from .._storage.format import StoredCalibration
from .._tasks.base import OutputForm
from ..features._base import Extractor
from .accumulator import RowAccumulator, empty_loader_error, pilot_of, reduce_in_blocks
from .encoder import RowEncoder
from .finished import FinishedCalibration
from .fitting import FitResult, fit_calibration
from .options import Options
from .ranks import Ranks
from .records import Observation, Origin


class RanksDisagreeError(RuntimeError):
    """Their rows come from different weights or buffers, and so cannot be pooled."""


class _Placed(Protocol):
    """Columns whose rows know their sample."""

    @property
    def origin(self) -> Origin: ...

    def at(self, position: Tensor) -> Self: ...


Part = TypeVar("Part", bound=_Placed)


class Shard(Generic[Part]):
    """One rank's rows from one pass over a loader. An error waits for the next collective, which all ranks reach."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.error: Exception | None = None
        self._parts: list[Any] = []
        self._checksums: list[Tensor] = []
        self._samples = 0

    def add(self, part: Part, observation: Observation, first_input: Any) -> None:
        """`part` was made from `observation`. That and the input tell whether another rank holds the same samples."""
        self._parts.append(part.at(part.origin.position + self._samples))
        self._samples += observation.samples
        if self.ranks.size > 1:
            checksum = observation.origin.position.bincount(observation.target.flatten(1).double().nansum(1))
            if isinstance(first_input, Tensor) and first_input.shape[:1] == checksum.shape:
                checksum += first_input.reshape(len(checksum), -1).sum(1, dtype=torch.float64).cpu()
            self._checksums.append(checksum.float())

    def own_rows(self, loader: Any) -> Part | None:
        """This rank's rows, with their places in the whole data, and without what other ranks hold too."""

        def digest() -> bytes:
            self.raise_error()
            self._parts = self._parts and [concatenate(self._parts)]
            checksums = torch.cat(self._checksums).sort().values if self._checksums else torch.empty(0)
            return hashlib.sha256(checksums.numpy().tobytes()).digest()

        digests = self.ranks.gather(digest)
        if not self._parts:
            return None
        rows, sampler = self._parts.pop(), _distributed_sampler(loader)
        if sampler is not None and self.ranks.size > 1:
            # The sampler deals the samples out in turn, and pads the last round with repeats.
            position = rows.origin.position * sampler.num_replicas + sampler.rank
            return cast(Part, select(rows.at(position), position < len(sampler.dataset)))

        # Nobody sharded this loader for us, so ranks may hold different data or all the same.
        distinct, own = list(dict.fromkeys(digests)), digests[self.ranks.rank]
        if digests.index(own) != self.ranks.rank:
            return None
        return cast(Part, rows.at(rows.origin.position * len(distinct) + distinct.index(own)))

    def raise_error(self) -> None:
        if self.error is not None:
            raise self.error


class CalibrationShard(Shard[Observation]):
    """A single process reduces its rows as they come. Several must first agree how, so they keep theirs."""

    def __init__(self, ranks: Ranks, options: Options) -> None:
        super().__init__(ranks)
        self.options = options
        self._accumulator = RowAccumulator(options)

    def add(self, part: Observation, observation: Observation, first_input: Any) -> None:
        if self.ranks.size == 1:
            self._accumulator.add(part)
        else:
            super().add(part, observation, first_input)

    def calibrate(self, loader: Any, readout: Readout | None, weights: str | None) -> FitResult:
        """`weights` is None on a rank that saw no batch."""
        if self.ranks.size == 1:
            self.raise_error()
            return fit_calibration(*self._accumulator.finish(), readout, weights or "")

        observation = self.own_rows(loader)
        models = {model for model in self.ranks.share((readout, weights)) if model[1] is not None}
        if len(models) > 1:
            raise RanksDisagreeError("The ranks hold different weights. Calibrate on one device instead.")
        encoder = self._shared_encoder(observation)
        blocks = self.ranks.gather(lambda: [] if observation is None else reduce_in_blocks(encoder, observation))

        def fit() -> tuple[StoredCalibration, float, str | None]:
            readout, weights = models.pop()
            result = fit_calibration(encoder, [block for rank in blocks for block in rank], readout, weights or "")
            return result.calibration.to_state(), result.in_sample_coverage, result.doubt

        state, coverage, doubt = self.ranks.from_first(fit)
        return FitResult(FinishedCalibration.from_state(state, self.options), coverage, doubt)

    def _shared_encoder(self, observation: Observation | None) -> RowEncoder:
        pilots = [pilot for pilot in self.ranks.gather(lambda: observation and pilot_of(observation)) if pilot]
        if not pilots:
            raise empty_loader_error()

        def prepare() -> tuple[str, OutputForm, tuple[Extractor, ...]]:
            """The options stay behind, since their functions may not pickle."""
            pilot = concatenate(pilots)
            encoder = RowEncoder.prepare(
                self.options, pilot_of(select(pilot, pilot.origin.position.argsort(stable=True)))
            )
            return encoder.task.name, encoder.task.form, encoder.extractors

        task, form, extractors = self.ranks.from_first(prepare)
        options = self.options.for_task(task)
        return RowEncoder(options, options.build_task(form), extractors)


def _distributed_sampler(loader: Any) -> Any:
    samplers = (getattr(loader, "sampler", None), getattr(getattr(loader, "batch_sampler", None), "sampler", None))
    return next((sampler for sampler in samplers if isinstance(sampler, DistributedSampler)), None)
