"""All of an online predictor's state: the trackers of each series, the waiting rows, and the tally."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..._calibration.conformalizer import Conformalizer
from ..._core.convert.identifiers import Keys
from ..._core.convert.tokens import are_unshifted, next_tokens
from ..._core.storage.storable import State
from ..._tasks.set_task import OnlineForm, OnlineTask
from .adapter import Adapter, MissCount, OnlineBatch
from .decisions import DecisionAdapter
from .intervals import AllTargets, EachTarget, Maps
from .labels import BestCandidate, LabelShares, OneLabel, SeveralLabels
from .series import AllSeries
from .sets import SetAdapter
from .status import RecentInputs, Tally
from .waiting import Contents, Row, Waiting

NO_TOKENS, NOTHING_GIVEN = np.empty(0, dtype=np.int64), np.empty(0, dtype=np.float32)
# About this many entries of a row's truth are remembered, to notice a correction.
REMEMBERED_ENTRIES = 256


ADAPTERS: dict[OnlineForm, type[SetAdapter[Any]]] = {
    "one label": OneLabel,
    "label shares": LabelShares,
    "several labels": SeveralLabels,
    "list": BestCandidate,
    "each target": EachTarget,
    "all targets": AllTargets,
    "map": Maps,
}


class OnlineState:
    """It takes no lock. A method that raises has changed nothing."""

    def __init__(self, conformalizer: Conformalizer, recenters: bool) -> None:
        self.adapter = BY_PROMISE[conformalizer.scorer.task.promise](conformalizer, recenters)
        self.series, self.waiting, self.tally = AllSeries(self.adapter.new_trackers), Waiting(), Tally()
        self.recent = RecentInputs(conformalizer.reference)
        self._numbers_as_text = False  # see `Keys.as_text`

    def serve(
        self, batch: OnlineBatch, ids: Keys | None, series: Keys | None, unfamiliar: Tensor | None
    ) -> tuple[Any, int]:
        """Also returns how many rows were dropped to make room, while some truth was expected for them."""
        samples = len(batch.calibrated)
        keys, names = None if ids is None else ids.for_each(samples), self.names_for(series, samples)
        if ids is not None:
            self.waiting.check_new(ids)
        rows = [self.serve_row(batch, at, names[at], keys and keys[at]) for at in range(samples)]
        sets = self.adapter.finish(batch)
        if not rows:
            return sets, 0
        is_unfamiliar = np.full(samples, math.nan) if unfamiliar is None else unfamiliar.cpu().numpy()
        sizes = self.adapter.set_sizes(sets)
        columns = sizes.cpu().numpy(), batch.threshold, batch.calibrated, is_unfamiliar
        self.tally.add_rows(*(each.reshape(samples, -1).mean(1, dtype=np.float64) for each in columns))
        # Padding, void pixels and dead sensors never get a truth. So a dropped row counts as lost only if it had none.
        return sets, sum(self.adapter.expects_all_truth or bool(row.is_open.all()) for row in self.waiting.add(rows))

    def update(self, targets: Tensor, ids: Keys | None) -> list[str]:
        """Returns warnings of any truth that could not be used."""
        if ids is None and targets.shape[:1] == (0,):  # the answer to an empty call, which is not remembered
            return []
        call = self.waiting.last_call() if ids is None else None
        ids = ids.as_text(self.waiting) if ids is not None and self._numbers_as_text else ids
        found, unknown = (
            self.waiting.find(ids) if ids is not None else (list[Row | None](call.rows if call else []), [])
        )
        if len(found) == 1 and (targets.ndim == 0 or len(targets) != 1):  # one row's truth, without a batch dimension
            targets = targets[None]
        if targets.ndim == 0 or len(targets) != len(found):
            what = "sample ids" if call is None else "rows of the last call. For other rows, pass their sample_ids"
            raise ValueError(f"The targets have shape {tuple(targets.shape)}, but there are {len(found)} {what}.")
        rows, corrected = [row for row in found if row is not None], 0
        if len(rows) < len(found):
            targets = targets[torch.tensor([row is not None for row in found], device="cpu")]
        for row, truth in zip(rows, self._truths_of(rows, targets), strict=True):
            corrected += _remember(row, truth)
            self.tally.add_misses(self.learn(row, truth), row)
        self.waiting.tidy(rows, ids)
        if call is not None:
            call.has_update = True
        return _unused_truth(corrected, [ids.name(unknown[0])] if ids and unknown else [], len(unknown))

    def forget(self, series: Keys) -> None:
        names = {name for name in self.names_for(series, len(series.numbers)) if name is not None}
        self.series.forget(names)
        self.waiting.drop_series(names)

    def names_for(self, series: Keys | None, samples: int) -> list[int | None]:
        if series is None:
            return [None] * samples
        return list((series.as_text(self.series) if self._numbers_as_text else series).for_each(samples))

    def serve_row(self, batch: OnlineBatch, sample: int, series: int | None, key: Any = None) -> Row:
        name, kept, is_unbounded = self.adapter.serve_row(self.series, series, batch, sample)
        tokens = NO_TOKENS if batch.tokens is None else batch.tokens[sample].numpy().copy()
        return Row(key, name, Contents(np.ones(batch.shape, dtype=bool), tokens, NOTHING_GIVEN, kept), is_unbounded)

    def truths(self, targets: Tensor, samples: int, shape: tuple[int, ...], tokens: Tensor | None) -> np.ndarray:
        if tokens is not None and are_unshifted(targets, tokens, may_be_shifted=True):
            targets = next_tokens(targets)
        truths: Tensor = self.adapter.task.read_truth(targets, (samples, *shape), self.adapter.layout)
        return truths.numpy()

    def _truths_of(self, rows: list[Row], targets: Tensor) -> list[np.ndarray]:
        if len({row.is_open.shape for row in rows}) == 1:
            tokens = [row.contents.tokens for row in rows]
            stacked = torch.from_numpy(np.stack(tokens)) if tokens[0].size else None
            return list(self.truths(targets, len(rows), rows[0].is_open.shape, stacked))
        if rows and not self.adapter.task.has_lists:
            raise ValueError("These rows were served in different shapes. Update those of each shape on their own.")
        return [self.truths(targets[at : at + 1], 1, row.is_open.shape, None)[0] for at, row in enumerate(rows)]

    def learn(self, row: Row, truth: np.ndarray) -> MissCount:
        is_open, tokens, given, kept = row.contents
        is_new = is_open & ~np.isnan(truth)
        if not np.count_nonzero(is_new):
            return MissCount(0, 0)
        count = self.adapter.learn(self.series.to_change(row.series), kept, truth, is_new)
        row.contents = Contents(is_open ^ is_new, tokens, given, count.kept or kept)
        return count._replace(misses=0) if row.is_unbounded else count

    def for_backtest(self) -> Self:
        """A copy with trackers of its own. Its waiting rows and its tally must not be used."""
        copied = copy.copy(self)
        copied.series = self.series.copy()
        return copied

    def snapshot(self) -> Callable[[], State]:
        """Quickly takes note of the state. The function that it returns does the slow work, and needs no lock."""
        series, waiting = self.series.copy(), self.waiting.snapshot()
        small = {
            "recenter": self.adapter.recenters,
            "numbers_as_text": self._numbers_as_text,
            "tally": self.tally.to_state(),
            "recent": self.recent.summaries,
        }
        return lambda: {**small, **series.to_state(), "waiting": waiting.to_state()}

    @classmethod
    def from_state(cls, conformalizer: Conformalizer, state: State) -> Self:
        restored = cls(conformalizer, state["recenter"])
        restored.series.restore(state)
        restored.waiting, restored.tally = Waiting.from_state(state["waiting"]), Tally.from_state(state["tally"])
        restored.recent.summaries = state["recent"]
        restored._numbers_as_text = state["numbers_as_text"]
        return restored


def _remember(row: Row, truth: np.ndarray) -> bool:
    """Keep a part of the truth, and say whether it differs from what was given before."""
    before = row.contents.given
    given = truth.ravel()[:: truth.size // REMEMBERED_ENTRIES | 1].clip(-1e38, 1e38).astype(np.float32)
    row.contents = row.contents._replace(given=np.where(np.isnan(before), given, before) if before.size else given)
    return bool(before.size and (abs(given - before) > 0).any())


def _unused_truth(corrected: int, first_unknown: list[str], unknown: int) -> list[str]:
    warnings = [
        f"{unknown} of the sample ids are unknown, the first being {name}, and their truth is left out. Their rows may "
        "have been dropped to make room. The others were learned from."
        for name in first_unknown
    ]
    if corrected:
        warnings.append(
            f"{corrected} of these rows have had another truth before. The first one stands, since learning cannot be "
            "undone. If labels are often corrected, pass NaN until they are final."
        )
    return warnings


def _set_adapter(conformalizer: Conformalizer, recenters: bool) -> Adapter:
    scorer, baseline = conformalizer.scorer, conformalizer.levels[0].baseline
    if not isinstance(scorer.task, OnlineTask):
        raise TypeError(f"A predictor for {scorer.task.name} cannot adapt online.")
    if scorer.options.method.solves_for_each_input:
        raise ValueError(
            "online() does not take the full corrections: they solve a linear program for each input, for a proof "
            "that drift undoes. Calibrate with correction='auto'."
        )
    if baseline is None:
        raise ValueError(
            "This calibration was stored by an earlier release, without the sizes of its errors, from which online() "
            "starts. Calibrate again: predictor.calibrate(loader).online()."
        )
    return ADAPTERS[scorer.task.online_form](conformalizer, baseline, recenters)


BY_PROMISE: dict[str, Callable[[Conformalizer, bool], Adapter]] = {
    "coverage": _set_adapter,
    "chances": _set_adapter,  # which refuses them
    "decisions": lambda conformalizer, recenters: DecisionAdapter(conformalizer),
}
