"""The interface between a task's results and the trackers, which know only numbers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._calibration.conformalizer import Conformalizer, ThresholdedRows
from ..._fitting.guarantees.calibration import Calibration
from ..._fitting.guarantees.claims import Claim
from .series import AllSeries, SeriesKey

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


class MissCount(NamedTuple):
    """How many of a sample's new labels were missed. For a sample with positions, the misses are a share."""

    misses: float
    labels: int
    kept: Kept | None = None  # what the row must keep from now on, if that has changed


class Placed(NamedTuple):
    """A row that has been served."""

    series: SeriesKey  # whose trackers will learn from it
    kept: Kept
    is_unbounded: bool = False  # it got an infinite threshold, in place of the one that it kept


class Adapter(ABC):
    pools_entries = False  # a sample can be missed in part, and each update of its truth counts as one label
    expects_all_truth = True  # if not, some of a sample's entries may never get any
    recenters = False

    def __init__(self, conformalizer: Conformalizer) -> None:
        self.task: Any = conformalizer.scorer.task  # one that has `read_truth`
        self.options, self.layout = conformalizer.scorer.options, conformalizer.readout.layout
        self.alpha = conformalizer.levels[0].alpha

    @abstractmethod
    def new_trackers(self) -> list[Any]:
        """Those of one series."""

    @abstractmethod
    def begin(self, thresholded: ThresholdedRows, tokens: Tensor | None) -> OnlineBatch: ...

    @abstractmethod
    def serve_row(self, series: AllSeries, name: int | None, batch: OnlineBatch, sample: int) -> Placed:
        """Set that sample's thresholds in the batch. `name` is that of its series."""

    @abstractmethod
    def finish(self, batch: OnlineBatch) -> Any:
        """The result, with a row for each position. Sets hold all that `learn` counts as covered."""

    @abstractmethod
    def set_sizes(self, sets: Any) -> Tensor: ...

    @abstractmethod
    def learn(self, trackers: list[Any], kept: Kept, truth: np.ndarray, is_new: np.ndarray) -> MissCount:
        """Take the entries of a sample's `truth` that are new."""

    @abstractmethod
    def claims(self, start: Calibration) -> tuple[Claim, ...]:
        """`start` is the calibration that it started from."""

    @abstractmethod
    def guarantee(self, start: Calibration) -> str: ...

    def status(self, tallied: Any) -> Any:
        """The public record, from the `OnlineStatus` that the tally gives."""
        return tallied
