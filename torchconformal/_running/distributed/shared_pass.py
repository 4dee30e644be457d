"""The plain pass, shared by several ranks: they agree on one scorer, each reduces its rows, and rank 0 fits."""

import sys
import time
from collections.abc import Generator, Iterable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._calibration.collected import FitResult
from ..._calibration.conformalizer import Conformalizer
from ..._calibration.observation import Observation
from ..._calibration.scorer import Block, Scorer
from ..._calibration.settings.options import Options
from ..._core.convert.identifiers import remember_names, remembered_names
from ..._core.devices import as_current_device, coarsest, cpu_by_default
from ..._core.outputs.outputs import Outputs, without_padding
from ..._core.storage.format import StoredCalibration
from ..calibration_pass import PILOT_ELEMENTS, Pass
from ..model.moves import device_of
from ..predictor_reader import Observations
from .agreement import agree
from .lockstep import LockstepReader
from .ranks import Ranks, RanksDisagreeError
from .shards import Order, Shard

# A rank that holds two pilots' worth of rows pauses for the scorer. It does so only once and for this long, because
# the others may be unable to go on until it joins a collective of the next step.
PATIENCE_SECONDS = 10.0
POLL_SECONDS = 0.005


class Reduced(NamedTuple):
    """What a rank sends for the fit."""

    blocks: list[Block]
    probe: list[tuple[Tensor, Observation]]
    overviews: list[tuple[Tensor, Observation]]


def calibrate_together(
    ranks: Ranks, model: nn.Module, options: Options, layer: str | None, loader: Iterable[Any] | Outputs
) -> FitResult:
    with as_current_device(device_of(model)):
        reader = LockstepReader(ranks, model, options, layer)
        loader = without_padding(loader) if isinstance(loader, Outputs) else loader
        shared = SharedPass(reader, Shard(ranks, loader))
        shared.add_all(reader.observations(reader.outputs_from(loader, "Calibrating")))
        shared.note_weights()
        return shared.finish()


class SharedPass(Pass):
    """`finish` is a collective, and for a sharded model so are `add_all` and `note_weights`."""

    def __init__(self, reader: LockstepReader, shard: Shard) -> None:
        super().__init__(reader, shard)
        self._shard, self._ranks = shard, shard.ranks
        self._agreeing: Generator[None, None, tuple[Scorer, Order]] | None = None
        self._early_order = Order([], [])  # as far as it was known when the ranks agreed
        self._patience = PATIENCE_SECONDS

    def add_all(self, observations: Observations) -> None:
        with self.reader.in_lockstep(self._while_idle):
            super().add_all(observations)

    def finish(self) -> FitResult:
        """Rank 0 fits, and every rank gets its result."""
        self._while_idle(self._shard.mailbox.timeout)
        if self._scorer is None and not self._shard.has_failed():
            self._shard.fail(TimeoutError("Another rank sent no rows in time. Raise the process group's timeout."))
        order = self._shard.final_order()
        reader = self.reader
        reports = self._ranks.share((reader.readout, reader.fingerprint, reader.precision, reader.notes))
        readouts, prints, precisions, notes = (_distinct(list(field)) for field in zip(*reports, strict=True))
        reader.notes = dict.fromkeys(note for each in notes for note in each)
        if len(readouts) > 1 or len(prints) > 1:
            raise RanksDisagreeError(
                "The ranks hold different weights, or their models' outputs differ in form. Load the same weights on "
                "every rank, or calibrate on one device."
            )
        reader.fingerprint = prints.pop()
        if any(each.gives_groups for each in reader.options.maps):  # rank 0 stores the names of groups it never saw
            for names in self._ranks.share(remembered_names()):
                remember_names(names)

        def fit(by_rank: list[Reduced]) -> tuple[StoredCalibration, dict[str, float], str | None]:
            self._probe.parts = [part for own in by_rank for part in own.probe]
            self._overviews.parts = [part for own in by_rank for part in own.overviews]
            blocks = [block for own in by_rank for block in own.blocks]
            result = self._fit(blocks, readouts.pop(), coarsest(list(precisions)))
            is_learned = any(each.is_learned for each in result.conformalizer.scorer.extractors)
            if is_learned and order.turns != self._early_order.turns:
                result = result._replace(conformalizer=result.conformalizer.doubting("regrouped"))
            # As stored, since the options' functions may not pickle.
            return result.conformalizer.to_state(), result.figures, result.sanity_warning

        state, figures, sanity_warning = self._ranks.combine(self._final_rows(order), fit)
        return FitResult(Conformalizer.from_state(state, self.reader.options), figures, sanity_warning)

    def _prepare_scorer(self) -> None:
        seconds = self._patience if self._waiting_cost >= 2 * PILOT_ELEMENTS else 0.0
        self._patience -= seconds
        self._agree(seconds, is_last=False)

    def _while_idle(self, seconds: float = 0.0) -> None:
        """This rank has read its last batch. The others need to hear from it before they can reduce theirs."""
        with self._shard.deferring_errors(), cpu_by_default():
            self._agree(seconds, is_last=True)
            self._reduce_waiting()

    def _agree(self, seconds: float, is_last: bool) -> None:
        if self._agreeing is None:
            holding, mailbox = self._shard.holding(), self._shard.mailbox
            holding = holding if is_last else holding._replace(samples=sys.maxsize)
            self._agreeing = agree(mailbox, holding, list(self._waiting), self.reader.options, self._prepare_on)
        deadline = time.monotonic() + seconds
        while self._scorer is None and not self._shard.has_failed():
            try:
                next(self._agreeing)
            except StopIteration as done:
                self._scorer, self._early_order = done.value
                return
            if time.monotonic() >= deadline:
                return
            time.sleep(POLL_SECONDS)

    def _reduce_waiting(self) -> None:
        """A row's random draws depend on its place in the whole data, which the agreement has shown."""
        if self._scorer is not None:
            place = partial(self._early_order.place, self._ranks.rank)
            self._waiting = [each.at(place(each.origin.sample)) for each in self._waiting]
        super()._reduce_waiting()

    def _final_rows(self, order: Order) -> Reduced:
        """This rank's rows, renumbered now that each shard's length is known. Empty if another rank has the same."""
        rank, blocks, self._blocks = self._ranks.rank, self._blocks, []
        early = self._early_order.place(rank, torch.arange(self._shard.samples, device="cpu"))

        def placed(rows: Any) -> Any:
            sample = order.place(rank, torch.searchsorted(early, rows.origin.sample))
            return rows._replace(origin=rows.origin._replace(sample=sample))

        if not order.counts(rank):
            return Reduced([], [], [])
        probe, overviews = (
            [(keys, placed(rows)) for keys, rows in each.parts] for each in (self._probe, self._overviews)
        )
        return Reduced([block._replace(rows=placed(block.rows)) for block in blocks], probe, overviews)


def _distinct(values: list[Any]) -> list[Any]:
    return [value for place, value in enumerate(values) if value is not None and value not in values[:place]]
