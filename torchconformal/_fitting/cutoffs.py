"""Find the lowest confidence at which answers can be accepted with a known error. `docs/algorithms.md` has the proof.

An answer is accepted if its confidence is above the cutoff, so an infinite cutoff accepts nothing.
"""

import math

import numpy as np
import torch
from scipy.special import bdtr
from torch import Tensor

from .._core.origin import Origin
from .._solvers.problem import TIE_SLACK
from .order_statistics import SUM_ROUNDING, order_statistic, rows_needed, tie_slack

CANDIDATES = 500
# The tests start at two places, which share delta. The first is near the strictest cutoff that could pass. The second
# lets them get past a few very confident errors. It lies halfway to the loosest that could, on a logarithmic scale.
FIRST_SHARE_OF_DELTA = 0.3
# The strictest candidate aims at this many times the fewest rows that could pass, since its count is random.
HEADROOM = 1.2
# Some rows are spent on planning the tests: sqrt(n) and this many more. Where right answers are rare, as in flagging a
# rare class, planning goes on until it has seen this many of them, or has used this share of the rows.
EXTRA_PLANNING_ROWS, PLANNING_RIGHT_ANSWERS, MAX_PLANNING_SHARE = 5, 15, 1 / 8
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
    n, strictest = len(confidence), math.ceil(HEADROOM * rows_needed(max_error, FIRST_SHARE_OF_DELTA * delta))
    least_planned = math.isqrt(n) + EXTRA_PLANNING_ROWS
    if n - least_planned <= strictest:  # too few to choose among cutoffs, so one test gets all rows
        accepted, wrong = _counts(confidence, is_wrong, np.array([-math.inf]))
        return -math.inf if bdtr(wrong[0], accepted[0], max_error) <= delta else math.inf

    until_enough_are_right = 1 + int(((~is_wrong).cumsum(0) < PLANNING_RIGHT_ANSWERS).sum())
    planned = max(least_planned, min(until_enough_are_right, int(MAX_PLANNING_SHARE * n), n - strictest))
    cutoffs, levels = _plan(confidence[:planned], is_wrong[:planned], strictest / (n - planned), max_error)
    accepted, wrong = _counts(confidence[planned:], is_wrong[planned:], cutoffs)
    has_passed, level = np.zeros(CANDIDATES, dtype=bool), 0.0
    for place, p_value in enumerate(bdtr(wrong, accepted, max_error)):
        # A test that passes hands its level on to the next. One that fails loses it.
        level += delta * levels[place]
        has_passed[place] = 0 < level >= p_value
        level *= has_passed[place]
    if not has_passed.any():
        return math.inf
    # The proof is for all that passed. Of those that accept the most, the middle one is clearest of any ties.
    loosest = cutoffs[has_passed & (accepted == accepted[has_passed].max())]
    return float(
        loosest[-1] if loosest[-1] == -math.inf else loosest[np.abs(loosest - loosest[[0, -1]].mean()).argmin()]
    )


def estimated_cutoff(confidence: Tensor, is_wrong: Tensor, max_error: float, rounding: float = 0.0) -> float:
    """The lowest at which the error stays within `max_error` even if one more accepted answer is wrong.

    `rounding` is the model's rounding error, as a share of bfloat16's.
    """
    cutoffs = _just_below(_with_ties(confidence.unique().flip(0), confidence, max_error, rounding))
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
    return float(_with_ties(confidence.new_tensor([least]), confidence, max_miss, rounding))


def _plan(confidence: Tensor, is_wrong: Tensor, least_share: float, max_error: float) -> tuple[np.ndarray, np.ndarray]:
    """Falling cutoffs that accept geometrically growing shares of the inputs, and the share of delta that each adds."""
    shares, falling = (
        np.geomspace(least_share, 1, CANDIDATES),
        confidence.clamp(-LARGEST, LARGEST).sort(descending=True),
    )
    quantiles = np.interp(shares * (len(confidence) + 1) - 1, np.arange(len(confidence)), falling.values.numpy())
    values = torch.from_numpy(quantiles)  # of so few rows, any may be a tie
    cutoffs = np.append(_just_below(values - _slack(values, confidence, 0.0))[:-1], -math.inf)

    # No cutoff can accept much more than all the right answers.
    most_share = min(1.0, (int((~is_wrong).sum()) + 1) / len(is_wrong) / (1 - max_error))
    levels = np.zeros(CANDIDATES)
    levels[0] = FIRST_SHARE_OF_DELTA
    levels[np.abs(shares - math.sqrt(least_share * most_share)).argmin()] += 1 - FIRST_SHARE_OF_DELTA
    return cutoffs, levels


def _with_ties(values: Tensor, confidence: Tensor, limit: float, rounding: float) -> Tensor:
    """Each value, or on a tie a little less, so that tied rows stay above it whatever their rounding errors."""
    ties, counts = confidence[confidence.isfinite()].unique(return_counts=True)
    ties, counts = ties[counts > 1], counts[counts > 1]
    if len(ties) == 0:
        return values
    is_heavy = counts >= HEAVY_TIE * limit * len(confidence)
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
