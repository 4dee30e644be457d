"""The state of one target of one series, and how a label changes it. `docs/algorithms.md` derives the bound.

A threshold is a guess times a correction. The guess makes sets small, and the correction alone makes them cover.
Errors are in the calibration's own unit, so that no constant here depends on the data's scale.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import mul
from typing import NamedTuple

import numpy as np

STEP = 0.08
# The step is halved when labels come this many labels late. With a full step, late labels make thresholds swing.
LAG_TO_HALVE = 10
LAG_MEMORY = 1000
# A quiet stretch can lower a threshold only by this much, in logarithms, or it would pay for a bad one later.
MAX_CREDIT = 0.25
# A band with this much credit holds the guess up, once another's correction is this large. See `_is_idle`.
IDLE_CREDIT, MAX_DEBT = 0.2, 0.25
# So that thresholds stay finite, whatever comes.
MAX_LOG_CORRECTION = 40.0
MAX_ERROR = 1e12

# The guess mixes the calibrated threshold, a constant, and averages of the errors over these many labels.
SPANS = (1, 10, 100)
FIRST_WEIGHTS = (0.7, 0.075, 0.075, 0.075, 0.075)
MIN_WEIGHT = 0.003
# Until a series has this many labels, it gets at least the calibrated threshold.
FIRST_LABELS = 50
# An outlier counts for no more than this many times the guess.
OUTLIER = 5.0
SLOPE_STEP = 0.25

MIN_POOLED_THRESHOLD = 0.05
MAX_LOG_LEVEL = 3.0

Numbers = Sequence[float]
"""Plain floats, which are far quicker than arrays this small."""


@dataclass(slots=True)
class Tracker:
    """The correction. Its fields, and those of its subclasses, are part of the file format."""

    excess: list[float]  # for each band, the misses beyond the share alpha
    labels: int = 0
    lag: float = 0.0  # the mean number of labels taken between serving a row and taking its own

    @property
    def step(self) -> float:
        return STEP / (1 + self.lag / LAG_TO_HALVE)

    def _count_label(self, labels_when_served: float) -> None:
        lag, self.labels = self.labels - labels_when_served, self.labels + 1
        self.lag += (lag - self.lag) / min(self.labels, LAG_MEMORY)

    def _is_idle(self, band: int) -> bool:
        """Whether a band covers more than it must, while another falls short.

        Its free hits must then not lower the guess. An accurate classifier's easy inputs keep their top label at any
        threshold, and would pull the hard ones' down without end.
        """
        return self.excess[band] * self.step <= -IDLE_CREDIT and max(self.excess) * self.step > MAX_DEBT

    def _add_excess(self, band: int, excess: float) -> None:
        self.excess[band] = max(self.excess[band] + excess, -MAX_CREDIT / self.step)


class Goal(NamedTuple):
    """What a tracker is told of its target."""

    alpha: float
    mean: float  # the calibration's mean error
    sign: int  # of the errors that count, or 0 for both
    recenters: bool
    by_class: bool = False  # the bands are the classes, and a sample counts once in each that it has

    def size(self, error: float) -> float:
        return max(self.sign * error, 0.0) if self.sign else abs(error)


class Served(NamedTuple):
    """What a row was served, and from what. A late label must be judged by this, and not by the present state."""

    threshold: float
    shift: float
    band: float
    labels: float
    calibrated: float
    averages: Numbers
    drifts: Numbers

    def flat(self) -> tuple[float, ...]:
        return *self[:5], *self.averages, *self.drifts

    @classmethod
    def of(cls, flat: list[float]) -> "Served":
        return cls._make((*flat[:5], flat[5 : 5 + len(SPANS)], flat[5 + len(SPANS) :]))


@dataclass(slots=True)
class ErrorTracker(Tracker):
    """For rows with one error each. It guesses the size of the next one, and with `shift` its sign."""

    weights: Numbers = FIRST_WEIGHTS
    averages: Numbers = (1.0,) * len(SPANS)  # of the errors' sizes, scaled to be thresholds
    drifts: Numbers = (0.0,) * len(SPANS)  # averages of the signed errors
    slopes: Numbers = (0.0,) * len(SPANS)  # how much of each drift the shift follows
    largest_error: float = 0.0  # the shift stays within it, so that bounded errors give bounded sets

    def serve(self, calibrated: float, band: int, low: float = -math.inf, high: float = math.inf) -> Served:
        """The shift lies between `low` and `high`. An infinite threshold stays so."""
        guess = sum(map(mul, self.weights, (calibrated, 1.0, *self.averages)))
        threshold = guess * math.exp(min(self.step * self.excess[band], MAX_LOG_CORRECTION))
        threshold = max(threshold, calibrated) if self.labels < FIRST_LABELS else threshold
        shift = sum(map(mul, self.slopes, self.drifts))
        shift = min(max(shift, low, -self.largest_error), high, self.largest_error)
        return Served(threshold, shift, band, self.labels, calibrated, self.averages, self.drifts)

    def learn(self, served: Served, error: float, goal: Goal) -> bool:
        """Take a row's signed `error`, and say whether it was a miss."""
        if served.threshold == math.inf:  # which cannot miss, and must not earn credit for the other rows
            return False
        is_miss = goal.size(error - served.shift) > served.threshold
        self._count_label(served.labels)
        self._add_excess(int(served.band), is_miss - goal.alpha)

        error = _clipped(error, MAX_ERROR)
        size, guesses = goal.size(error - served.shift), (served.calibrated, 1.0, *served.averages)
        guess = sum(map(mul, self.weights, guesses))
        if error != 0 or not self._is_idle(int(served.band)):  # 0 is for a label that is in the set anyway
            self.weights = _reweighted(self.weights, guesses, guess, self.step * ((size > guess) - goal.alpha))
        limit = OUTLIER * max(guess, self.averages[-1])
        self.averages = _moved(self.averages, min(size, limit) / goal.mean)
        if goal.recenters:
            self._recenter(served, error, guess, limit)
        return is_miss

    def _recenter(self, served: Served, error: float, guess: float, limit: float) -> None:
        """A step of normalised least mean squares, which predicts the error from the drifts."""
        drifts = served.drifts
        unexplained = _clipped(error - sum(map(mul, self.slopes, drifts)), limit)
        pull = SLOPE_STEP * self.step * unexplained / (sum(map(mul, drifts, drifts)) + guess * guess)
        self.slopes = [slope + pull * drift for slope, drift in zip(self.slopes, drifts, strict=True)]
        self.drifts = _moved(self.drifts, served.shift + _clipped(error - served.shift, limit))
        self.largest_error = max(self.largest_error, abs(error))


@dataclass(slots=True)
class ShareTracker(Tracker):
    """For samples that miss a share of their positions or labels. It only scales the calibrated thresholds."""

    log_level: float = 0.0

    def serve(self, calibrated: np.ndarray, band: np.ndarray) -> np.ndarray:
        log_corrections = np.minimum(self.step * np.array(self.excess), MAX_LOG_CORRECTION)
        return np.asarray(np.maximum(calibrated, MIN_POOLED_THRESHOLD) * np.exp(self.log_level + log_corrections)[band])

    def learn(
        self, labels: float, is_miss: np.ndarray, band: np.ndarray, goal: Goal, is_bare: np.ndarray | bool = False
    ) -> None:
        """Take the entries of a sample that was served after `labels` labels. A bare set could not be any smaller."""
        self._count_label(labels)
        counts, misses, pull = np.bincount(band), np.bincount(band, is_miss), float((is_miss - goal.alpha).sum())
        free_hits = np.bincount(band, is_bare & ~is_miss)
        for each in np.flatnonzero(counts).tolist():
            excess = misses.item(each) - goal.alpha * counts.item(each)
            self._add_excess(each, excess / (counts.item(each) if goal.by_class else len(band)))
            pull += goal.alpha * free_hits.item(each) * self._is_idle(each)
        # A rare class would be missed many times before its own labels could undo a lower level.
        lowest = 0.0 if goal.by_class else -MAX_LOG_LEVEL
        self.log_level = min(max(self.log_level + self.step * pull / len(band), lowest), MAX_LOG_LEVEL)


def _reweighted(weights: Numbers, guesses: Numbers, guess: float, pull: float) -> Numbers:
    """A step of exponentiated gradient descent on the pinball loss."""
    result = []
    for weight, each in zip(weights, guesses, strict=True):
        moved = weight * math.exp(pull * (each / guess if each < OUTLIER * guess else OUTLIER))
        result.append(moved if moved > MIN_WEIGHT else MIN_WEIGHT)
    return result


def _moved(averages: Numbers, value: float) -> Numbers:
    return [average + (value - average) / span for average, span in zip(averages, SPANS, strict=True)]


def _clipped(value: float, limit: float) -> float:
    return limit if value > limit else -limit if value < -limit else value  # far quicker than min and max
