"""Find the lowest confidence at which answers can be accepted with a known error. `docs/algorithms.md` has the proof.

An answer is accepted if its confidence is above the cutoff, so an infinite cutoff accepts nothing.
"""

import math

import numpy as np
import torch
from scipy.special import bdtr
from torch import Tensor

from .order_statistics import SUM_ROUNDING, rows_needed, tie_slack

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
    best, level = math.inf, 0.0
    for cutoff, fresh_level, p_value in zip(cutoffs, delta * levels, bdtr(wrong, accepted, max_error), strict=True):
        # A test that passes hands its level on to the next. One that fails loses it.
        level += fresh_level
        best, level = (float(cutoff), level) if 0 < level >= p_value else (best, 0.0)
    return best


def estimated_cutoff(confidence: Tensor, is_wrong: Tensor, max_error: float) -> float:
    """The lowest at which the error stays within `max_error` even if one more accepted answer is wrong."""
    cutoffs = _below_ties(confidence, confidence.unique().flip(0).numpy())
    accepted, wrong = _counts(confidence, is_wrong, cutoffs)
    passed = cutoffs[1 + wrong <= max_error * (1 + accepted) * (1 + SUM_ROUNDING)]
    return float(passed[-1]) if len(passed) else math.inf


def cutoff_for(confidence: Tensor, is_wrong: Tensor, max_error: float, delta: float | None) -> float:
    if delta is None:
        return estimated_cutoff(confidence, is_wrong, max_error)
    return proved_cutoff(confidence, is_wrong, max_error, delta)


def _plan(confidence: Tensor, is_wrong: Tensor, least_share: float, max_error: float) -> tuple[np.ndarray, np.ndarray]:
    """Falling cutoffs that accept geometrically growing shares of the inputs, and the share of delta that each adds."""
    shares, falling = (
        np.geomspace(least_share, 1, CANDIDATES),
        confidence.clamp(-LARGEST, LARGEST).sort(descending=True),
    )
    quantiles = np.interp(shares * (len(confidence) + 1) - 1, np.arange(len(confidence)), falling.values.numpy())
    cutoffs = np.append(_below_ties(confidence, quantiles)[:-1], -math.inf)

    # No cutoff can accept much more than all the right answers.
    most_share = min(1.0, (int((~is_wrong).sum()) + 1) / len(is_wrong) / (1 - max_error))
    levels = np.zeros(CANDIDATES)
    levels[0] = FIRST_SHARE_OF_DELTA
    levels[np.abs(shares - math.sqrt(least_share * most_share)).argmin()] += 1 - FIRST_SHARE_OF_DELTA
    return cutoffs, levels


def _below_ties(confidence: Tensor, values: np.ndarray) -> np.ndarray:
    """A little lower, so that rows which tie with a value stay above it, whatever their rounding errors."""
    finite = torch.from_numpy(values).clamp(-LARGEST, LARGEST)
    return np.asarray(np.nextafter((finite - tie_slack(confidence, finite)).numpy(), -math.inf))


def _counts(confidence: Tensor, is_wrong: Tensor, cutoffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many rows each cutoff accepts, and how many of those are wrong."""
    falling, order = confidence.sort(descending=True)
    accepted = np.searchsorted(-falling.numpy(), -cutoffs)
    return accepted, np.append(0, is_wrong[order].cumsum(0).numpy())[accepted]
