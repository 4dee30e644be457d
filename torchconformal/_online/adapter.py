"""The interface between a task's sets and the trackers, which know only numbers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from .._calibration.baseline import BANDS, Baseline
from .._calibration.conformalizer import Conformalizer, Proposal
from .._tasks.results import Sets
from .._tasks.sides import SIGNS
from .trackers import Goal, Tracker

AnyTracker = TypeVar("AnyTracker", bound=Tracker)
Kept = tuple[np.ndarray, ...]
"""What is needed to judge a sample's label when it comes."""


@dataclass
class Draft:
    """The thresholds of B samples of P positions, which trackers revise one sample at a time."""

    proposal: Proposal
    sets: Any  # as calibrated, with a row for each position
    shape: tuple[int, ...]  # of one sample's truth
    calibrated: np.ndarray  # B x P x T, in the trackers' unit
    band: np.ndarray  # B x P x T
    anchor: Any  # what errors are measured from: the intervals' middles, or the labels' scores
    tokens: Tensor | None  # a language model's inputs, by which labels that need shifting are known

    def __post_init__(self) -> None:
        self.threshold, self.shift = self.calibrated.copy(), np.zeros_like(self.calibrated)


class Lesson(NamedTuple):
    """What some of a sample's truth showed."""

    misses: float
    labels: int


class Adapter(ABC, Generic[AnyTracker]):
    tracker: type[AnyTracker]
    pools_entries = False  # a sample's miss is a share, and some of its entries may have no truth at all

    def __init__(self, conformalizer: Conformalizer, baseline: Baseline, recenters: bool) -> None:
        self.task, self.options = conformalizer.encoder.task, conformalizer.encoder.options
        self.layout = conformalizer.readout.layout
        self.alpha, self.baseline, self.recenters = conformalizer.levels[0].alpha, baseline, recenters
        self.unit, self.band_edges, options = baseline.unit.numpy(), baseline.band_edges.numpy(), self.task.options
        means = baseline.mean.tolist()[:1] if options.joint else baseline.mean.tolist()
        self.goals = [Goal(self.alpha, mean, SIGNS[options.side], recenters, options.by_class) for mean in means]

    def new_trackers(self) -> list[AnyTracker]:
        """Those of one series. By class, each class is a band."""
        return [self.tracker([0.0] * (self.task.classes if self.task.options.by_class else BANDS)) for _ in self.goals]

    @abstractmethod
    def draft(self, proposal: Proposal, tokens: Tensor | None) -> Draft: ...

    @abstractmethod
    def serve(self, trackers: list[AnyTracker], draft: Draft, sample: int) -> Kept:
        """Revise that sample's part of the draft."""

    @abstractmethod
    def finish(self, draft: Draft) -> Sets:
        """With a row for each position. They hold all that `learn` counts as covered."""

    @abstractmethod
    def truths(self, targets: Tensor, samples: int, shape: tuple[int, ...]) -> np.ndarray:
        """Check the targets, and return them as samples x `shape`, with NaN for "not yet"."""

    @abstractmethod
    def learn(self, trackers: list[AnyTracker], kept: Kept, truth: np.ndarray, is_new: np.ndarray) -> Lesson:
        """Take the entries of a sample's `truth` that are new."""

    def bands(self, hardness: np.ndarray, grid: Sequence[int]) -> np.ndarray:
        return by_sample((hardness[..., None] > self.band_edges).sum(2, dtype=np.uint8), grid)


def by_sample(rows: np.ndarray, grid: Sequence[int]) -> np.ndarray:
    """From a row for each position, to B x P x whatever a row has."""
    return rows.reshape(len(rows) // math.prod(grid), math.prod(grid), *rows.shape[1:])
