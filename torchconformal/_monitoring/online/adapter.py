"""The interface between a task's sets and the trackers, which know only numbers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from ..._calibration.conformalizer import Conformalizer, ThresholdedRows
from ..._core.convert.identifiers import key_of
from ..._tasks.results.one_sided import SIGNS
from ..._tasks.results.online_baseline import BANDS, Baseline
from ..._tasks.results.types import Sets
from ..._tasks.set_task import OnlineTask
from .scales import Scale
from .trackers import Goal, Tracker

AnyTracker = TypeVar("AnyTracker", bound=Tracker)
Kept = tuple[np.ndarray, ...]
"""What is needed to judge a sample's label when it comes."""


@dataclass
class OnlineBatch:
    """The thresholds of B samples of P positions, which trackers revise one sample at a time."""

    thresholded: ThresholdedRows
    sets: Any  # as calibrated, with a row for each position
    shape: tuple[int, ...]  # of one sample's truth
    calibrated: np.ndarray  # B x P x T, in the trackers' unit
    band: np.ndarray  # B x P x T
    anchor: Any  # what errors are measured from: the intervals' middles, or the labels' scores
    tokens: Tensor | None  # a language model's inputs, by which labels that need shifting are known

    def __post_init__(self) -> None:
        self.threshold = self.calibrated.copy()
        self.shift, self.prediction_shift = np.zeros((2, *self.calibrated.shape))

    def unknown_group(self, sample: int) -> int | None:
        """A key for the sample's groups, if it is because of those that its thresholds are infinite."""
        outputs, maps = self.thresholded.outputs, self.thresholded.conformalizer.scorer.options.maps
        if self.calibrated[sample].flat[0] < math.inf or not np.isinf(self.calibrated[sample]).all():
            return None
        row = sample * self.calibrated.shape[1]
        groups = [
            each[row]
            for each, kind in zip(outputs.supplied, maps, strict=True)
            if kind.gives_groups and each is not None
        ]
        is_broken = bool(outputs.output[row].isnan().any() | outputs.output[row].isposinf().any())
        return None if is_broken or not groups else key_of([each.tolist() for each in groups])


class MissCount(NamedTuple):
    """How many of a sample's new labels were missed. For a sample with positions, the misses are a share."""

    misses: float
    labels: int
    kept: Kept | None = None  # what the row must keep from now on, if that has changed


class Adapter(ABC, Generic[AnyTracker]):
    tracker: type[AnyTracker]
    pools_entries = False  # a sample can be missed in part, and each update of its truth counts as one label
    expects_all_truth = True  # if not, some of a sample's entries may never get any
    can_recenter = False
    pools_targets = False  # one tracker serves all targets of a sample

    def __init__(self, conformalizer: Conformalizer, baseline: Baseline, recenters: bool) -> None:
        self.task, self.options = cast(OnlineTask[Any, Any], conformalizer.scorer.task), conformalizer.scorer.options
        self.layout = conformalizer.readout.layout
        self.alpha, self.baseline = conformalizer.levels[0].alpha, baseline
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

    @abstractmethod
    def begin(self, thresholded: ThresholdedRows, tokens: Tensor | None) -> OnlineBatch: ...

    @abstractmethod
    def serve(self, trackers: list[AnyTracker], batch: OnlineBatch, sample: int) -> Kept:
        """Set that sample's thresholds in the batch, and return what is needed to judge its truth later."""

    @abstractmethod
    def finish(self, batch: OnlineBatch) -> Sets:
        """The sets, with a row for each position. They hold all that `learn` counts as covered."""

    @abstractmethod
    def set_sizes(self, sets: Any) -> Tensor: ...

    @abstractmethod
    def learn(self, trackers: list[AnyTracker], kept: Kept, truth: np.ndarray, is_new: np.ndarray) -> MissCount:
        """Take the entries of a sample's `truth` that are new."""

    def bands(self, hardness: np.ndarray, grid: Sequence[int]) -> np.ndarray:
        return by_sample((hardness[..., None] > self.band_edges).sum(2, dtype=np.uint8), grid)


def by_sample(rows: np.ndarray, grid: Sequence[int]) -> np.ndarray:
    """From a row for each position, to B x P x whatever a row has."""
    return rows.reshape(len(rows) // math.prod(grid), math.prod(grid), *rows.shape[1:])
