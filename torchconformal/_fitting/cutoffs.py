"""Find the lowest confidence at which answers can be accepted with a known error. `docs/algorithms.md` has the proof.

An answer is accepted if its confidence is above the cutoff, so an infinite cutoff accepts nothing.
"""

import math

import numpy as np
import torch
from scipy.special import nbdtrik
from torch import Tensor

from .._core.columns import select
from .._core.origin import Origin
from .._solvers.problem import TIE_SLACK
from .order_statistics import SUM_ROUNDING, order_statistic, rows_needed, tie_slack
from .sequences import Starts, binomial_p_values, passed_in_sequence, summed

# The tests start at two ranks, which share delta. The first is the lowest that could pass. The second lets them get
# past a few very confident errors. It lies halfway to the highest that could, on a logarithmic scale.
FIRST_SHARE_OF_DELTA = 0.3
# That highest rank depends on how rare right answers are. To find out, rows are set aside until this many of them are
# right, or they make up this share.
PLANNING_RIGHT_ANSWERS, MAX_PLANNING_SHARE = 3, 1 / 8
# The search for ties looks at this many rows fewer than the number of rows has binary digits: at 6 of 500, and 9 of
# 3,000. If it finds one, the square root of that number is set aside.
FEWER_THAN_BITS = 3
# Takes the place of an infinite confidence. It is finite in float32 too.
LARGEST = 1e37
# Two runs of a model in bfloat16 give confidences that differ by up to this share of their size and spread. That
# matters at a value which this share of the allowed mistakes have in common.
BFLOAT16_SLACK, HEAVY_TIE = 2**-5, 0.05
# No slack exceeds this share of its value, or of the spread. Densities differ by far less than their spread.
MAX_SLACK = 1 / 8


def proved_cutoff(confidence: Tensor, is_wrong: Tensor, max_error: float, delta: float) -> float:
    """With probability `1 - delta`, at most `max_error` of new accepted answers are wrong.

    The rows must be independent, and in a random order.
    """
    if len(confidence) == 0:
        return math.inf
    planned = _planned_rows(confidence, is_wrong, max_error, delta)
    starts = _starts(is_wrong[:planned], len(confidence) - planned, max_error, delta)
    falling, order = confidence[planned:].sort(descending=True, stable=True)  # so ties stay in their random order
    wrong = is_wrong[planned:][order].cumsum(0).numpy()
    p_values = binomial_p_values(wrong, np.arange(1, len(wrong) + 1), max_error)
    following = torch.cat([falling[1:], falling.new_tensor([-math.inf])])
    ends_tie = (falling > following).numpy()
    if values := _values_at_ties(starts, confidence[:planned], len(falling)):
        if not (falling == values[max(starts)]).any():
            # The earlier sequence could then reach the later start with no test of its own for the places between.
            starts = {max(starts): starts[max(starts)]}
        moved = {rank: int((falling >= value).sum()) for rank, value in values.items()}
        starts, is_tested = summed((moved[rank], starts[rank]) for rank in starts if moved[rank]), ends_tie
        for rank in sorted(each for each in values if moved[each]):
            falling[moved[rank] - 1] = values[rank]  # what a moved start proves begins below its value
    else:
        is_tested = ends_tie | (np.arange(len(falling)) < max(starts))
    has_passed = passed_in_sequence(np.where(is_tested, p_values, 0), starts)

    # If a rank has passed, the proof is for any cutoff between its confidence and the next. The middle is the safest
    # from rounding errors, unless it lies within the slack of a value that many rows share.
    cutoffs = _between(falling, following)[torch.from_numpy(has_passed & ends_tie)]
    cutoffs = cutoffs[below_ties(cutoffs, confidence, max_error, 0.0, heavy_only=True) == cutoffs]
    return float(cutoffs[-1]) if len(cutoffs) else math.inf


def estimated_cutoff(confidence: Tensor, is_wrong: Tensor, max_error: float, rounding: float = 0.0) -> float:
    """The lowest at which the error stays within `max_error` even if one more accepted answer is wrong.

    `rounding` is the model's rounding error, as a share of bfloat16's.
    """
    cutoffs = _just_below(below_ties(confidence.unique().flip(0), confidence, max_error, rounding))
    accepted, wrong = _counts(confidence, is_wrong, cutoffs)
    passed = cutoffs[1 + wrong <= max_error * (1 + accepted) * (1 + SUM_ROUNDING)]
    return float(passed[-1]) if len(passed) else math.inf


def cutoff_for(confidence: Tensor, is_wrong: Tensor, max_error: float, delta: float | None, rounding: float) -> float:
    if delta is None:
        return estimated_cutoff(confidence, is_wrong, max_error, rounding)
    return proved_cutoff(confidence, is_wrong, max_error, delta)


def least_accepted(confidence: Tensor, max_miss: float, delta: float | None, rounding: float) -> float:
    """For `max_miss`: split conformal prediction on the right answers, with minus their confidence as the score."""
    least = -order_statistic(-confidence, Origin(torch.arange(len(confidence))), max_miss, delta)
    return float(below_ties(confidence.new_tensor([least]), confidence, max_miss, rounding))


def _planned_rows(confidence: Tensor, is_wrong: Tensor, max_error: float, delta: float) -> int:
    """How many of the first rows are set aside to plan the tests. Whether a row is depends only on those before it."""
    n = len(confidence)
    if n <= 2 * rows_needed(max_error, FIRST_SHARE_OF_DELTA * delta):  # the two starts are close in any case
        return 0
    until_enough_are_right = 1 + int(((~is_wrong).cumsum(0) < PLANNING_RIGHT_ANSWERS).sum())
    first = confidence[: max(0, n.bit_length() - FEWER_THAN_BITS)]
    for_ties = len(first) if len(first.unique()) == len(first) else math.isqrt(n)
    return min(max(until_enough_are_right, for_ties), math.ceil(MAX_PLANNING_SHARE * n))


def _starts(is_wrong: Tensor, tested: int, max_error: float, delta: float) -> Starts:
    """The ranks at which the tests start, each with its level. `is_wrong` is of the planning rows."""
    first_level, second_level = FIRST_SHARE_OF_DELTA * delta, (1 - FIRST_SHARE_OF_DELTA) * delta
    first = rows_needed(max_error, first_level)
    # No cutoff can accept much more than all the right answers.
    most_share = min(1.0, (int((~is_wrong).sum()) + 0.5) / max(0.5, len(is_wrong)) / (1 - max_error))
    middle = math.sqrt(first * max(first, most_share * tested))

    # A start is worth most at a rank where one more error is first allowed. Those are negative binomial quantiles.
    errors = np.arange(math.ceil(max_error * middle) + 1)
    ranks = np.minimum(errors + 1 + np.ceil(nbdtrik(1 - second_level, errors + 1, max_error)), tested)
    second = int(ranks[np.abs(np.log(ranks / middle)).argmin()])
    return summed([(min(first, tested), first_level), (second, second_level)])


def _values_at_ties(starts: Starts, planning: Tensor, tested: int) -> dict[int, Tensor]:
    """The planning rows' confidence at each start, if they show that the later one lies in a large tie.

    A start there would count only some of the tied rows. The proof lets it move to the end of a value that was chosen
    without the tested rows, and not of one of their own.
    """
    ordered = planning.sort(descending=True).values
    values = {rank: ordered[(rank - 1) * len(planning) // tested] for rank in starts if len(planning)}
    return values if values and (planning == values[max(starts)]).sum() > 1 else {}


def _between(upper: Tensor, lower: Tensor) -> Tensor:
    """The middle, which is below `upper` even if the two are neighbouring numbers."""
    middle = upper.clamp(max=LARGEST) / 2 + lower / 2
    return middle.minimum(upper.nextafter(lower)).maximum(lower)


def below_ties(values: Tensor, confidence: Tensor, limit: float, rounding: float, heavy_only: bool = False) -> Tensor:
    """Each value, or on a tie a little less, so that tied rows stay above it whatever their rounding errors."""
    ties, counts = confidence[confidence.isfinite()].unique(return_counts=True)
    is_heavy = counts >= HEAVY_TIE * limit * len(confidence)
    ties, is_heavy = select((ties, is_heavy), (counts > 1) & (is_heavy | (not heavy_only)))
    if len(ties) == 0:
        return values
    slack = _slack(ties, confidence, rounding * is_heavy)
    # Each tie takes up a band around itself. A value goes to the bottom of the lowest band whose top is above it.
    tops, bottoms = (ties + slack).cummax(0).values, torch.cat([ties - slack, ties.new_tensor([math.inf])])
    return values.minimum(bottoms[torch.searchsorted(tops, values)])


def _slack(values: Tensor, confidence: Tensor, rounding: Tensor | float) -> Tensor:
    """By how much another run of the model may move these values."""
    spread = tie_slack(confidence, values) / TIE_SLACK
    slack = TIE_SLACK * spread + BFLOAT16_SLACK * rounding * (spread + values.abs())
    return slack.minimum(MAX_SLACK * spread.minimum(values.abs()))


def _just_below(values: Tensor) -> np.ndarray:
    return np.asarray(np.nextafter(values.clamp(-LARGEST, LARGEST).numpy(), -math.inf))


def _counts(confidence: Tensor, is_wrong: Tensor, cutoffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many rows each cutoff accepts, and how many of those are wrong."""
    falling, order = confidence.sort(descending=True)
    accepted = np.searchsorted(-falling.numpy(), -cutoffs)
    return accepted, np.append(0, is_wrong[order].cumsum(0).numpy())[accepted]
