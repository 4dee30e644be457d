"""Calibrate across processes: each sample counts once, and all ranks get one result or one error."""

import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from .._devices import State
from .._predictors.collector import Collector, empty_loader_error, pilot_of, reduce_in_blocks
from .._predictors.encoder import Encoder, Reduced
from .._predictors.fitted import Fitted, fit
from .._predictors.observer import Rows, concatenate, select
from .._predictors.options import Options

Result = TypeVar("Result")


class RanksDisagreeError(RuntimeError):
    """Their rows come from different weights or buffers, and so cannot be pooled."""


class Ranks:
    """The Trainer's processes. Every method is a collective: all ranks must call it, in the same order."""

    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size = rank, size

    def gather(self, work: Callable[[], Result]) -> list[Result]:
        """Every rank's result. If any rank fails, all raise, so that none is left waiting."""
        if self.size == 1:
            return [work()]
        cause = None
        try:
            outcome: tuple[Any, str | None] = work(), None
        except Exception as error:
            outcome, cause = (None, describe(error)), error
        outcomes: list[Any] = [None] * self.size
        dist.all_gather_object(outcomes, outcome)
        for rank, (_, failure) in enumerate(outcomes):
            if failure is not None:
                raise RuntimeError(f"On rank {rank}: {failure}") from cause
        return [result for result, _ in outcomes]

    def share(self, value: Result) -> list[Result]:
        return self.gather(lambda: value)

    def from_first(self, work: Callable[[], Result]) -> Result:
        results: list[Any] = self.gather(lambda: work() if self.rank == 0 else None)
        first: Result = results[0]
        return first

    def copy_buffers_from_first(self, model: nn.Module) -> None:
        """BatchNorm statistics drift apart between steps. Rank 0's are saved, and DDP would copy them next."""
        if self.size > 1:
            first = self.from_first(lambda: [buffer.cpu() for buffer in model.buffers()])
            for buffer, value in zip(model.buffers(), first, strict=True):
                buffer.detach().copy_(value)


class Shard:
    """One rank's rows from one pass over a loader. An error waits for the next collective, which all ranks reach."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.error: Exception | None = None
        self._parts: list[Rows] = []
        self._checksums: list[Tensor] = []

    def add(self, rows: Rows, first_input: Any) -> None:
        self._parts.append(rows)
        if self.ranks.size > 1:
            is_per_row = isinstance(first_input, Tensor) and first_input.shape[:1] == rows["target"].shape[:1]
            columns = [first_input, rows["target"]] if is_per_row else [rows["target"]]
            sums = [column.reshape(len(column), -1).sum(1, dtype=torch.float64).cpu() for column in columns]
            self._checksums.append(torch.stack(sums).sum(0).float())

    def own_rows(self, loader: Any) -> Rows | None:
        """This rank's rows, with their places in the whole data, and without what other ranks hold too."""
        rows: Rows = {}

        def digest() -> bytes:
            self.raise_error()
            if self._parts:
                rows.update(concatenate(self._parts))
            self._parts = []
            checksums = torch.cat(self._checksums).sort().values if self._checksums else torch.empty(0)
            return hashlib.sha256(checksums.numpy().tobytes()).digest()

        digests = self.ranks.gather(digest)
        if not rows:
            return None
        local = torch.arange(len(rows["target"]))
        sampler = _distributed_sampler(loader)
        if sampler is not None and self.ranks.size > 1:
            # The sampler deals the samples out in turn, and pads the last round with repeats.
            rows["position"] = local * sampler.num_replicas + sampler.rank
            return select(rows, rows["position"] < len(sampler.dataset))

        # Nobody sharded this loader for us, so ranks may hold different data or all the same.
        distinct = list(dict.fromkeys(digests))
        if digests.index(digests[self.ranks.rank]) != self.ranks.rank:
            return None
        return {**rows, "position": local * len(distinct) + distinct.index(digests[self.ranks.rank])}

    def raise_error(self) -> None:
        if self.error is not None:
            raise self.error


class CalibrationShard(Shard):
    """A single process reduces its rows as they come. Several must first agree how, so they keep theirs."""

    def __init__(self, ranks: Ranks, options: Options) -> None:
        super().__init__(ranks)
        self.options = options
        self._collector = Collector(options)

    def add(self, rows: Rows, first_input: Any) -> None:
        if self.ranks.size == 1:
            self._collector.add(rows)
        else:
            super().add(rows, first_input)

    def calibrate(self, loader: Any, layer: str | None, weights: str | None) -> tuple[Fitted, float]:
        """`weights` is None on a rank that saw no batch."""
        if self.ranks.size == 1:
            self.raise_error()
            return fit(*self._collector.finish(), layer, weights or "")

        rows = self.own_rows(loader)
        models = {model for model in self.ranks.share((layer, weights)) if model[1] is not None}
        if len(models) > 1:
            raise RanksDisagreeError("The ranks hold different weights. Calibrate on one device instead.")
        encoder = self._shared_encoder(rows)
        parts = self.ranks.gather(lambda: [] if rows is None else reduce_in_blocks(encoder, rows))
        state, coverage = self.ranks.from_first(lambda: _fit_state(encoder, parts, *models.pop()))
        return Fitted.from_state(state, self.options), coverage

    def _shared_encoder(self, rows: Rows | None) -> Encoder:
        pilots = [pilot for pilot in self.ranks.gather(lambda: rows and pilot_of(rows)) if pilot]
        if not pilots:
            raise empty_loader_error()

        def prepare() -> tuple[Any, State, list[State]]:
            pilot = concatenate(pilots)
            encoder = Encoder.prepare(self.options, select(pilot, pilot["position"].argsort()))
            return encoder.options.task, encoder.task.state, encoder.states

        task, output, states = self.ranks.from_first(prepare)
        return Encoder(self.options.for_task(task), output, states)


def describe(error: BaseException) -> str:
    return " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", [])])


def _fit_state(encoder: Encoder, parts: list[list[Reduced]], layer: str | None, weights: Any) -> tuple[State, float]:
    fitted, coverage = fit(encoder, [part for rank in parts for part in rank], layer, weights)
    return fitted.to_state(), coverage


def _distributed_sampler(loader: Any) -> Any:
    samplers = (getattr(loader, "sampler", None), getattr(getattr(loader, "batch_sampler", None), "sampler", None))
    return next((sampler for sampler in samplers if isinstance(sampler, DistributedSampler)), None)
