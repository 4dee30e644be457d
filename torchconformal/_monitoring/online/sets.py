"""What the adapters of sets and intervals share: trackers in bands of difficulty, and the guarantee."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numpy as np
import torch

from ..._calibration.conformalizer import Conformalizer
from ..._core.convert.identifiers import key_of
from ..._fitting.guarantees.assumptions import FAILURES
from ..._fitting.guarantees.calibration import Calibration
from ..._fitting.guarantees.claims import Claim
from ..._fitting.guarantees.wording import ceiling_sentence
from ..._fitting.threshold_options import complement
from ..._tasks.results.one_sided import SIGNS
from ..._tasks.results.online_baseline import BANDS, Baseline
from ..._tasks.set_task import OnlineTask
from .adapter import Adapter, Kept, OnlineBatch, Placed
from .scales import Scale
from .series import AllSeries
from .trackers import Goal, Tracker

AnyTracker = TypeVar("AnyTracker", bound=Tracker)
# A group that calibration saw too seldom gets finite thresholds once its labels would allow this many misses.
MISSES_TO_WAIT_FOR = 2


class SetAdapter(Adapter, Generic[AnyTracker]):
    task: OnlineTask[Any, Any]
    tracker: type[AnyTracker]
    can_recenter = False
    pools_targets = False  # one tracker serves all targets of a sample

    def __init__(self, conformalizer: Conformalizer, baseline: Baseline, recenters: bool) -> None:
        super().__init__(conformalizer)
        self.baseline = baseline
        self.recenters = recenters = recenters and self.can_recenter
        self.unit, self.band_edges = baseline.unit.numpy(), baseline.band_edges.numpy()
        columns = [baseline.mean, *(0 * baseline.mean if each is None else each for each in baseline.for_shifts)]
        self.goals = [
            Goal(self.alpha, mean, SIGNS[self.task.side], recenters, self.task.by_class, *for_shifts)
            for mean, *for_shifts in torch.stack(columns, dim=1)[: 1 if self.pools_targets else None].tolist()
        ]

    def new_trackers(self) -> list[AnyTracker]:
        """Those of one series. By class, each class is a band."""
        bands = self.task.classes if self.task.by_class else BANDS
        return [self.tracker([0.0] * bands, scales=[Scale()] * (len(self.unit) // len(self.goals))) for _ in self.goals]

    def serve_row(self, series: AllSeries, name: int | None, batch: OnlineBatch, sample: int) -> Placed:
        if (group := _unknown_group(batch, sample)) is None:
            return Placed(name, self.serve(series.to_read(name), batch, sample))
        # Its trackers start from the calibration's unit, and practise on thresholds that are not served at first.
        trackers, batch.calibrated[sample] = series.to_read((name, group)), 1.0
        kept = self.serve(trackers, batch, sample)
        if is_unbounded := max(each.labels for each in trackers) * self.alpha < MISSES_TO_WAIT_FOR:
            batch.threshold[sample] = math.inf
        return Placed((name, group), kept, is_unbounded)

    @abstractmethod
    def serve(self, trackers: list[AnyTracker], batch: OnlineBatch, sample: int) -> Kept:
        """Set that sample's thresholds in the batch, and return what is needed to judge its truth later."""

    def claims(self, start: Calibration) -> tuple[Claim, ...]:
        """If the ceiling of `start` left it no claim, it serves whole lists."""
        ceiling = tuple(claim for claim in start.claims if claim.quantity == "ceiling")
        if ceiling == start.claims != ():
            return ceiling
        return Claim("long-run coverage", "overall", complement(self.alpha), is_proved=True), *ceiling

    def guarantee(self, start: Calibration) -> str:
        first, *ceiling = self.claims(start)
        if first.quantity == "ceiling":
            return f"{start.guarantee}\nLearning online does not change that."
        task, options = self.task, self.options
        statement = task.statement.format(share=f"at least {100 * (1 - self.alpha):g}%")
        edges = self.band_edges
        where = (
            "overall"
            if np.allclose(edges, edges[:, :1], 1e-4, 0)
            else f"overall and in each of five bands of difficulty, by the calibrated {task.hard_by}"
        )
        where = "for each true class" if task.by_class else where
        lines = [
            f"Proved for any sequence with bounded errors, however it drifts: in the long run, {statement}.",
            f"That holds in each series, {where}, among the rows whose truth comes.",
            "The extra misses along the way are at most a number that grows with the largest error and the longest "
            "delay of a label, and not with time.",
            *task.averaging,
            *map(ceiling_sentence, ceiling),
            *(["Truth that comes in several parts counts as one sample for each."] if self.pools_entries else []),
            "Not promised:",
            "- Any one stretch of time. After a sudden change, coverage falls until enough truth has come.",
            "- A series with few labels, which has had no long run.",
            "- Targets whose truth never comes." if self.pools_targets else "- Rows whose truth never comes.",
            "- Any single input, or your own groups. To keep the promise in a group, make it a series.",
        ]
        lines += [f"- {limit}" for limit in task.unbounded_errors]
        if options.selectors.weights is not None or options.selectors.clusters is not None:
            lines.append("- The calibration's weights or clusters: here every row counts the same.")
        if options.threshold.delta is not None or options.threshold.floor is not None:
            lines.append("- The calibration's delta or floor, which only set where it starts.")
        if FAILURES["other weights"].explanation in start.guarantee:  # as earlier formats have it too
            lines.append("The weights were cast or changed after calibration, so it may start far from the target.")
        return "\n".join(lines)

    def bands(self, hardness: np.ndarray, grid: Sequence[int]) -> np.ndarray:
        return by_sample((hardness[..., None] > self.band_edges).sum(2, dtype=np.uint8), grid)


def by_sample(rows: np.ndarray, grid: Sequence[int]) -> np.ndarray:
    """From a row for each position, to B x P x whatever a row has."""
    return rows.reshape(len(rows) // math.prod(grid), math.prod(grid), *rows.shape[1:])


def _unknown_group(batch: OnlineBatch, sample: int) -> int | None:
    """A key for the sample's groups, if it is because of those that its thresholds are infinite."""
    outputs, maps = batch.thresholded.outputs, batch.thresholded.conformalizer.scorer.options.maps
    if batch.calibrated[sample].flat[0] < math.inf or not np.isinf(batch.calibrated[sample]).all():
        return None
    row = sample * batch.calibrated.shape[1]
    groups = [
        each[row] for each, kind in zip(outputs.supplied, maps, strict=True) if kind.gives_groups and each is not None
    ]
    is_broken = bool(outputs.output[row].isnan().any() | outputs.output[row].isposinf().any())
    return None if is_broken or not groups else key_of([each.tolist() for each in groups])
