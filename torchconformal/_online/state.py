"""All of an online predictor's state: the trackers of each series, the waiting rows, and the tally."""

import math
from dataclasses import fields
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._calibration.conformalizer import Conformalizer
from .._fitting.threshold_options import FULL
from .._inputs.families import are_unshifted, shifted
from .._inputs.identifiers import Keys
from .._storable import State
from .._tasks.results import Intervals, Sets
from .._tasks.sides import widths
from .adapter import Adapter, Draft, Lesson
from .intervals import AllTargets, EachTarget, Maps
from .labels import OneLabel, SeveralLabels
from .status import Tally
from .waiting import Row, Waiting

NO_TOKENS = np.empty(0, dtype=np.int64)


class OnlineState:
    """It takes no lock. A method that raises has changed nothing."""

    def __init__(self, conformalizer: Conformalizer, recenters: bool) -> None:
        self.adapter = _adapter_for(conformalizer, recenters)
        self.trackers: dict[int | None, list[Any]] = {}
        self.waiting, self.tally = Waiting(), Tally()

    def serve(self, draft: Draft, ids: Keys | None, series: Keys | None, unfamiliar: Tensor | None) -> tuple[Sets, int]:
        """Also returns how many rows were dropped to make room, while some truth was expected for them."""
        samples = len(draft.calibrated)
        keys, names = (None if each is None else each.for_each(samples) for each in (ids, series))
        if ids is not None:
            self.waiting.check_new(ids)
        rows = [self.serve_row(draft, at, names and names[at], keys and keys[at]) for at in range(samples)]
        sets = self.adapter.finish(draft)
        if not rows:
            return sets, 0
        is_unfamiliar = np.full(samples, math.nan) if unfamiliar is None else unfamiliar.cpu().numpy()
        sizes = widths(sets, self.adapter.task.options.side) if isinstance(sets, Intervals) else sets.sizes()
        columns = sizes.cpu().numpy(), draft.threshold, draft.calibrated, is_unfamiliar
        self.tally.add_rows(*(each.reshape(samples, -1).mean(1, dtype=np.float64) for each in columns))
        # Padding and void pixels never get a truth, so a sample that has had some is no loss.
        return sets, sum(not self.adapter.pools_entries or bool(row.is_open.all()) for row in self.waiting.add(rows))

    def update(self, targets: Tensor, ids: Keys | None) -> None:
        call = self.waiting.last_call() if ids is None else None
        found = self.waiting.find(ids) if ids is not None else call.rows if call else []
        if len(found) == 1 and (targets.ndim == 0 or len(targets) != 1):  # one row's truth, without a batch dimension
            targets = targets[None]
        if targets.ndim == 0 or len(targets) != len(found):
            what = "sample ids" if call is None else "rows of the last call. For other rows, pass their sample_ids"
            raise ValueError(f"The targets have shape {tuple(targets.shape)}, but there are {len(found)} {what}.")
        rows = [row for row in found if row is not None]
        if len({row.is_open.shape for row in rows}) > 1:
            raise ValueError("These rows were served in different shapes. Update those of each shape on their own.")
        if len(rows) < len(found):
            targets = targets[torch.tensor([row is not None for row in found], device="cpu")]
        if rows:
            tokens = torch.from_numpy(np.stack([row.tokens for row in rows])) if rows[0].tokens.size else None
            for row, truth in zip(rows, self.truths(targets, len(rows), rows[0].is_open.shape, tokens), strict=True):
                self.tally.add_lesson(self.learn(row, truth))
        self.waiting.tidy(rows, ids)
        if call is not None:
            call.has_update = True

    def serve_row(self, draft: Draft, sample: int, series: Any, key: Any = None) -> Row:
        if series not in self.trackers:
            self.trackers[series] = self.adapter.new_trackers()
        kept = self.adapter.serve(self.trackers[series], draft, sample)
        tokens = NO_TOKENS if draft.tokens is None else draft.tokens[sample].numpy().copy()
        return Row(key, series, np.ones(draft.shape, dtype=bool), tokens, kept)

    def truths(self, targets: Tensor, samples: int, shape: tuple[int, ...], tokens: Tensor | None) -> np.ndarray:
        if tokens is not None and are_unshifted(targets, tokens, may_be_shifted=True):
            targets = shifted(targets)
        return self.adapter.truths(targets, samples, shape)

    def learn(self, row: Row, truth: np.ndarray) -> Lesson:
        is_new = row.is_open & ~np.isnan(truth)
        if not np.count_nonzero(is_new):
            return Lesson(0, 0)
        row.is_open ^= is_new
        return self.adapter.learn(self.trackers[row.series], row.kept, truth, is_new)

    def to_state(self) -> State:
        trackers = [tracker for each in self.trackers.values() for tracker in each]
        names = [field.name for field in fields(trackers[0])] if trackers else []
        return {
            "recenter": self.adapter.recenters,
            "series": list(self.trackers),
            "trackers": {
                name: torch.from_numpy(np.array([getattr(each, name) for each in trackers])) for name in names
            },
            "waiting": self.waiting.to_state(),
            "tally": self.tally.to_state(),
        }

    @classmethod
    def from_state(cls, conformalizer: Conformalizer, state: State) -> Self:
        restored = cls(conformalizer, state["recenter"])
        restored.trackers = {series: restored.adapter.new_trackers() for series in state["series"]}
        trackers = [tracker for each in restored.trackers.values() for tracker in each]
        for field in fields(trackers[0]) if trackers else ():
            for tracker, value in zip(trackers, state["trackers"][field.name].tolist(), strict=True):
                setattr(tracker, field.name, value)
        restored.waiting, restored.tally = Waiting.from_state(state["waiting"]), Tally.from_state(state["tally"])
        return restored


def _adapter_for(conformalizer: Conformalizer, recenters: bool) -> Adapter[Any]:
    task, baseline = conformalizer.encoder.task, conformalizer.levels[0].baseline
    if conformalizer.encoder.options.threshold.correction in FULL:
        raise ValueError(
            "online() does not take the full corrections: they solve a linear program for each input, for a proof "
            "that drift undoes. Calibrate with correction='auto'."
        )
    if baseline is None:
        raise ValueError(
            "This calibration was stored by an earlier release, without the sizes of its errors, from which online() "
            "starts. Calibrate again: predictor.calibrate(loader).online()."
        )
    has_positions = conformalizer.readout.layout is not None
    kind: type[Adapter[Any]] = Maps if has_positions else AllTargets if task.options.joint else EachTarget
    if task.classes:
        kind = SeveralLabels if has_positions or task.has_several_scores_a_row or task.options.by_class else OneLabel
    return kind(conformalizer, baseline, recenters and not task.classes)
