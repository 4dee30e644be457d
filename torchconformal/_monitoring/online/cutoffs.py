"""A selector's cutoff under drift. Recent labels choose it, and a count of the excess errors can overrule it.

Only that count matters for the bound, which `docs/algorithms.md` proves.
"""

import copy
import math
import sys
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

# The cutoff comes from this many of the latest labels, or from more under a limit that would allow too few errors.
MIN_WINDOW, MAX_WINDOW, ERRORS_IN_WINDOW = 400, 20_000, 20
# It takes risks while the excess is within the sum of a constant, a factor on the root of the number of rows, and a
# factor on the longest delay.
ALLOWANCE, ALLOWANCE_PER_ROOT, ALLOWANCE_PER_DELAY = 3, 0.15, 1
# A debt of this many errors halves the rate that the cutoff aims at. Only accepted rows could pay it, so it is capped,
# and fades over this many windows.
HALVING_DEBT, MAX_DEBT, FADING_WINDOWS = 10, 40, 10
# Good times earn at most this many errors to spend later, and raise the aim by at most this factor.
MAX_CREDIT, MAX_RAISE = 10, 1.5
# Misses count as seen if rejected rows get labels at least this often, against accepted ones.
MIN_LABELLED_RATIO = 0.8


class Aim(NamedTuple):
    limit: float
    is_on_misses: bool


class Decided(NamedTuple):
    """What became of one row. A waiting row keeps it as an array."""

    confidence: float
    is_accepted: bool
    is_accepted_as_calibrated: bool
    number: int  # how many rows its tracker had served before


@dataclass
class CutoffTracker:
    """For one series, and one group or predicted class. The lists are a ring of the latest labels."""

    confidences: list[float]
    are_wrong: list[bool]
    are_accepted_as_calibrated: list[bool]
    written: int = 0  # into the ring, since it was last emptied
    excess: float = 0.0  # the errors or misses, less the limit's share of the rows that they are counted among
    debt: float = 0.0  # the same, but it fades. It sets the rate that the cutoff aims at.
    served: int = 0
    accepted: int = 0
    labelled: int = 0
    accepted_and_labelled: int = 0
    longest_delay: int = 0  # in rows served
    last_label: int = 0  # how many rows had been served when it came
    cutoff: float = math.nan  # the least confidence that is accepted, or NaN if it must be found again
    keeps_calibration: bool = True  # what the calibration accepts is accepted too

    @classmethod
    def untrained(cls, limit: float) -> Self:
        size = min(max(MIN_WINDOW, round(ERRORS_IN_WINDOW / limit)), MAX_WINDOW)
        return cls([0.0] * size, [False] * size, [False] * size)

    def copy(self) -> Self:
        return type(self)(*map(copy.copy, vars(self).values()))

    @property
    def is_overdrawn(self) -> bool:
        """While it is, each decision is the one that cannot add to the excess."""
        for_delay = ALLOWANCE_PER_DELAY * self.longest_delay
        return self.excess > ALLOWANCE + ALLOWANCE_PER_ROOT * math.sqrt(self.served) + for_delay

    def decide(self, aim: Aim, confidence: float, is_accepted_as_calibrated: bool) -> Decided:
        if math.isnan(self.cutoff):
            self.cutoff, self.keeps_calibration = self._for_misses(aim) if aim.is_on_misses else self._for_errors(aim)
        is_shut = self.cutoff == math.inf and not self.keeps_calibration
        if is_shut and self.served - self.last_label > len(self.confidences) + 2 * self.longest_delay:
            # If only accepted rows get labels, no more will come. So it starts again from the calibration.
            self.written, self.debt, self.keeps_calibration = 0, 0.0, True
        if math.isnan(confidence):
            is_accepted = False
        elif self.is_overdrawn:
            is_accepted = aim.is_on_misses
        else:
            is_above = self.cutoff < math.inf and confidence >= self.cutoff
            is_accepted = is_above or (self.keeps_calibration and is_accepted_as_calibrated)
        self.served, self.accepted = self.served + 1, self.accepted + is_accepted
        return Decided(confidence, is_accepted, is_accepted_as_calibrated, self.served - 1)

    def learn(self, aim: Aim, row: Decided, is_right: bool) -> tuple[bool, bool]:
        """Returns whether the row was an error or a miss, and whether it is among those that the limit is for."""
        has_answer = not math.isnan(row.confidence)
        is_counted = is_right if aim.is_on_misses else row.is_accepted
        is_loss = is_counted and not (row.is_accepted and is_right)
        step = (is_loss - aim.limit * is_counted) * has_answer  # no cutoff could have accepted NaN
        faded = self.debt * (1 - 1 / (FADING_WINDOWS * len(self.confidences)))
        self.excess, self.debt = max(-MAX_CREDIT, self.excess + step), min(max(-MAX_CREDIT, faded + step), MAX_DEBT)
        self.labelled, self.accepted_and_labelled = self.labelled + 1, self.accepted_and_labelled + row.is_accepted
        self.longest_delay, self.last_label = max(self.longest_delay, self.served - row.number), self.served
        if has_answer and (is_right or not aim.is_on_misses):
            place, self.written = self.written % len(self.confidences), self.written + 1
            self.confidences[place], self.are_wrong[place] = row.confidence, not is_right
            self.are_accepted_as_calibrated[place] = row.is_accepted_as_calibrated
        self.cutoff = math.nan
        return is_loss, is_counted

    def _rate(self, aim: Aim) -> float:
        return aim.limit * min(MAX_RAISE, 0.5 ** (self.debt / HALVING_DEBT))

    def _window(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return (
            np.array(self.confidences[: self.written], dtype=float),
            np.array(self.are_wrong[: self.written], dtype=bool),
            np.array(self.are_accepted_as_calibrated[: self.written], dtype=bool),
        )

    def _for_errors(self, aim: Aim) -> tuple[float, bool]:
        """The lowest cutoff whose smoothed error rate is low enough, and whether the calibration's still does well."""
        rate, (confidence, is_wrong, as_calibrated) = self._rate(aim), self._window()
        order = np.argsort(-confidence)
        falling, accepted = confidence[order], 1 + np.arange(len(order))
        ends_a_tie = falling != np.append(falling[1:], math.nan)
        passing = falling[ends_a_tie & (is_wrong[order].cumsum() + 1 <= rate * (accepted + 1))]
        keeps_calibration = is_wrong[as_calibrated].sum() <= rate * as_calibrated.sum()
        return float(passing.min(initial=math.inf)), bool(keeps_calibration)

    def _for_misses(self, aim: Aim) -> tuple[float, bool]:
        """A low quantile of the right answers' confidences, and whether it may not be stricter than the calibration."""
        rate, (confidence, _, as_calibrated) = self._rate(aim), self._window()
        if (rank := min(math.floor(rate * (len(confidence) + 1)), len(confidence))) == 0:
            return math.inf if as_calibrated.all() else -math.inf, True
        # If rejected rows get fewer labels, the misses go unseen, and the quantile would creep up without end.
        rejected, their_labels = self.served - self.accepted, self.labelled - self.accepted_and_labelled
        are_misses_seen = their_labels * self.accepted > MIN_LABELLED_RATIO * rejected * self.accepted_and_labelled
        return min(float(np.sort(confidence)[rank - 1]), sys.float_info.max), not are_misses_seen
