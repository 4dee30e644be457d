"""The state of one target of one series, and how a label changes it. `docs/algorithms.md` derives the bound.

A threshold is a guess times a correction. The guess makes sets small, and the correction alone makes them cover.
Errors are in the calibration's own unit, so that no constant here depends on the data's scale.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import mul
from typing import NamedTuple, Self

import numpy as np

from .scales import FAR, Scale

STEP = 0.08
# The step is halved when labels come this many labels late. With a full step, late labels make thresholds swing.
LAG_TO_HALVE = 10
LAG_MEMORY = 1000
# A long run without misses lowers the threshold's logarithm by at most this. Without a limit, the saved-up credit
# would later be spent on a long run of misses.
MAX_CREDIT = 0.25
# If easy inputs are over-covered by this much while hard ones fall short by that much, stop lowering the shared
# threshold. See `_is_idle`.
IDLE_CREDIT, MAX_DEBT = 0.2, 0.25
# So that all figures stay finite, whatever comes. The largest correction takes the least guess past the largest error.
MAX_LOG_CORRECTION = 250.0
MAX_ERROR = 1e100

# The guess mixes the calibrated threshold, a constant, and averages of the errors over these many labels.
SPANS = (1, 10, 100)
FIRST_WEIGHTS = (0.7, 0.075, 0.075, 0.075, 0.075)
MIN_WEIGHT = 0.003
# Until a series has this many labels, it gets at least the calibrated threshold.
FIRST_LABELS = 50
# An outlier counts for no more than this many times the guess.
OUTLIER = 5.0
SLOPE_STEP = 0.25
# The mean error over its threshold, which is taken for errors on a new scale.
USUAL_MEAN = 0.5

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
    scales: list[Scale] = field(default_factory=lambda: [Scale()])  # for each target that it covers

    def copy(self) -> Self:
        """The other fields are replaced as they change, and so can be shared."""
        copied = copy.copy(self)
        copied.excess, copied.scales = list(self.excess), list(self.scales)
        return copied

    @property
    def step(self) -> float:
        return STEP / (1 + self.lag / LAG_TO_HALVE)

    def _count_label(self, labels_when_served: float, is_new: bool = True) -> None:
        """A later part of a label that has been counted adds only its lag."""
        lag, self.labels = self.labels - labels_when_served - (not is_new), self.labels + is_new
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
    usual_error: float = 0.0  # of a prediction: up to this size, the calibration has shown that one is no outlier
    offset: float = 0.0  # the mean error that the shift is not to follow

    def size(self, error: float) -> float:
        return max(self.sign * error, 0.0) if self.sign else abs(error)


# The place of the prediction's shift in `Served.flat`.
PREDICTION_SHIFT = 5 + 2 * len(SPANS)


class Served(NamedTuple):
    """What a row was served, and from what. A late label must be judged by this, and not by the present state."""

    threshold: float
    shift: float
    band: float
    labels: float
    calibrated: float
    averages: Numbers
    drifts: Numbers
    prediction_shift: float
    prediction_drifts: Numbers

    def flat(self) -> tuple[float, ...]:
        return *self[:5], *self.averages, *self.drifts, self.prediction_shift, *self.prediction_drifts

    @classmethod
    def of(cls, flat: list[float]) -> "Served":
        averages, drifts = flat[5 : 5 + len(SPANS)], flat[5 + len(SPANS) : PREDICTION_SHIFT]
        return cls._make((*flat[:5], averages, drifts, flat[PREDICTION_SHIFT], flat[PREDICTION_SHIFT + 1 :]))


@dataclass(slots=True)
class ErrorTracker(Tracker):
    """For rows with one error each. It guesses the size of the next one, and with `shift` its sign."""

    weights: Numbers = FIRST_WEIGHTS
    averages: Numbers = (1.0,) * len(SPANS)  # of the errors' sizes, scaled to be thresholds
    drifts: Numbers = (0.0,) * len(SPANS)  # averages of the signed errors
    slopes: Numbers = (0.0,) * len(SPANS)  # how much of each drift the shift follows
    largest_error: float = 0.0  # the shift stays within it, so that bounded errors give bounded sets
    # The prediction has a shift of its own. An interval's middle is not the mean where it is cut off or one-sided.
    prediction_drifts: Numbers = (0.0,) * len(SPANS)
    prediction_slopes: Numbers = (0.0,) * len(SPANS)

    def serve(self, calibrated: float, band: int, low: float = -math.inf, high: float = math.inf) -> Served:
        """The shift lies between `low` and `high`. An infinite threshold stays so."""
        level = self.scales[0].level
        calibrated = calibrated if calibrated == math.inf else min(max(calibrated, level), MAX_ERROR)
        guess = sum(map(mul, self.weights, (calibrated, max(1.0, level), *self.averages)))
        threshold = guess * math.exp(min(self.step * self.excess[band], MAX_LOG_CORRECTION))
        threshold = max(threshold, calibrated) if self.labels < FIRST_LABELS else threshold
        shift = min(max(sum(map(mul, self.slopes, self.drifts)), low, -self.largest_error), high, self.largest_error)
        moved = sum(map(mul, self.prediction_slopes, self.prediction_drifts))
        state = self.averages, self.drifts, moved, self.prediction_drifts
        return Served(threshold, shift, band, self.labels, calibrated, *state)

    def learn(self, served: Served, error: float, goal: Goal, prediction_error: float | None = None) -> bool:
        """Take a row's signed `error` from the interval's middle, and say whether it was a miss."""
        if served.threshold == math.inf:  # which cannot miss, and must not earn credit for the other rows
            return False
        is_miss = goal.size(error - served.shift) > served.threshold
        self._count_label(served.labels)
        self._add_excess(int(served.band), is_miss - goal.alpha)
        if math.isfinite(error):  # a label that the model has masked says nothing of the others' size
            self._improve_guess(served, _clipped(error, MAX_ERROR), goal, prediction_error)
        return is_miss

    def _improve_guess(self, served: Served, error: float, goal: Goal, prediction_error: float | None) -> None:
        scale = self.scales[0]
        size, usual = goal.size(error - served.shift), max(1.0, scale.level)
        guesses = served.calibrated, usual, *served.averages
        guess = sum(map(mul, self.weights, guesses))
        if error != 0 or not self._is_idle(int(served.band)):  # 0 is for a label that is in the set anyway
            self.weights = _reweighted(self.weights, guesses, guess, self.step * ((size > guess) - goal.alpha))

        # A wild input can have a wild guess, which must not let its error into the averages either.
        usual = max(usual, self.averages[-1])
        limit = OUTLIER * max(guess if guess < FAR * usual else usual, self.averages[-1])
        self.averages = _moved(self.averages, min(size, limit) / (USUAL_MEAN if scale.level else goal.mean))
        if goal.recenters:
            drift = _Drift(self.slopes, self.drifts, SLOPE_STEP * self.step)
            self.slopes, self.drifts = drift.after(served.drifts, served.shift, error - goal.offset, guess, limit)
            self.largest_error = max(self.largest_error, abs(error))
            # Clipping the large errors of lumpy demand would pull the prediction towards its many zeros.
            drift = _Drift(self.prediction_slopes, self.prediction_drifts, drift.step)
            self.prediction_slopes, self.prediction_drifts = drift.after(
                served.prediction_drifts,
                served.prediction_shift,
                error if prediction_error is None else _clipped(prediction_error, MAX_ERROR),
                max(guess, goal.usual_error / (2 * OUTLIER)),
                max(limit, goal.usual_error),
            )

        self.scales[0] = scale.after(size, max(guess, self.averages[-1]), goal.alpha, goal.size(error))
        if self.scales[0].level != scale.level:
            self.averages = (max(1.0, self.scales[0].level),) * len(SPANS)
            self.drifts = self.prediction_drifts = (0.0,) * len(SPANS)


class _Drift(NamedTuple):
    """Predicts the signed error from its recent averages, by normalised least mean squares."""

    slopes: Numbers
    drifts: Numbers
    step: float

    def after(self, served: Numbers, shift: float, error: float, noise: float, limit: float) -> tuple[Numbers, Numbers]:
        """The new slopes and drifts, from a row that was `served` those drifts and that `shift`."""
        unexplained = _clipped(error - sum(map(mul, self.slopes, served)), limit)
        pull = self.step * unexplained / (sum(map(mul, served, served)) + noise * noise)
        slopes = [slope + pull * drift for slope, drift in zip(self.slopes, served, strict=True)]
        return slopes, _moved(self.drifts, shift + _clipped(error - shift, limit))


@dataclass(slots=True)
class ShareTracker(Tracker):
    """For samples that miss a share of their positions or labels. It only scales the calibrated thresholds."""

    log_level: float = 0.0

    def serve(self, calibrated: np.ndarray, band: np.ndarray) -> np.ndarray:
        """The last axis of `calibrated` has the targets, if it covers several."""
        log_corrections = np.minimum(self.step * np.array(self.excess), MAX_LOG_CORRECTION)
        return np.asarray(np.maximum(calibrated, self._least()) * np.exp(self.log_level + log_corrections)[band])

    def follow_scale(self, target: int, size: float, threshold: float, alpha: float) -> None:
        """Take the size of a target's error, and the threshold that it was served."""
        size = min(size, MAX_ERROR)
        self.scales[target] = self.scales[target].after(size, threshold, alpha, size)

    def add_late_part(self, labels: float, is_miss: bool, band: int) -> None:
        """Take more of the truth of a sample that has been counted as covered."""
        self._count_label(labels, is_new=False)
        self._add_excess(band, is_miss)
        self.log_level = min(self.log_level + self.step * is_miss, MAX_LOG_LEVEL)

    def _least(self) -> np.ndarray:
        return np.array([max(MIN_POOLED_THRESHOLD, scale.level) for scale in self.scales])

    def learn(
        self, labels: float, is_miss: np.ndarray, band: np.ndarray, goal: Goal, is_bare: np.ndarray | bool = False
    ) -> None:
        """Take the entries of a sample that was served after `labels` labels. `is_bare` marks minimal sets.

        Entries with an infinite threshold must be left out, or their free hits would pay for the others' misses.
        """
        if len(band) == 0:
            return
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
