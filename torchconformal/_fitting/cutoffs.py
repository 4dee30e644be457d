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
# The tests start at two places, which share delta: near the strictest cutoff that could pass, and halfway from there
# to the loosest on a logarithmic scale. The second start lets the tests get past a few very confident errors.
STARTS = {0: 0.3, CANDIDATES // 2: 0.7}
# The strictest candidate aims at this many times the fewest rows that could pass, since its count is random.
HEADROOM = 1.2
# The candidates are quantiles of about sqrt(n) rows, and this many more. Those rows cannot be tested on.
EXTRA_PLANNING_ROWS = 5
# Takes the place of an infinite confidence. It is finite in float32 too.
LARGEST = 1e37


def proved_cutoff(confidence: Tensor, is_wrong: Tensor, max_error: float, delta: float) -> float:
    """With probability `1 - delta`, at most `max_error` of new accepted answers are wrong.

    The rows must be independent, and in a random order.
    """
    planned = math.isqrt(len(confidence)) + EXTRA_PLANNING_ROWS
    strictest = HEADROOM * rows_needed(max_error, STARTS[0] * delta)
    if len(confidence) - planned <= strictest:  # too few to choose among cutoffs, so one test gets all rows
        accepted, wrong = _counts(confidence, is_wrong, np.array([-math.inf]))
        return -math.inf if bdtr(wrong[0], accepted[0], max_error) <= delta else math.inf

    cutoffs = _candidates(confidence[:planned], strictest / (len(confidence) - planned))
    accepted, wrong = _counts(confidence[planned:], is_wrong[planned:], cutoffs)
    best, level = math.inf, 0.0
    for place, p_value in enumerate(bdtr(wrong, accepted, max_error)):
        # A test that passes hands its level on to the next. One that fails loses it.
        level += STARTS.get(place, 0.0) * delta
        best, level = (float(cutoffs[place]), level) if 0 < level >= p_value else (best, 0.0)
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


def _candidates(confidence: Tensor, least_share: float) -> np.ndarray:
    """Falling cutoffs that accept geometrically growing shares of the inputs. The last accepts all."""
    falling = confidence.clamp(-LARGEST, LARGEST).sort(descending=True).values
    ranks = np.geomspace(least_share, 1, CANDIDATES) * (len(falling) + 1) - 1
    cutoffs = _below_ties(confidence, np.interp(ranks, np.arange(len(falling)), falling.numpy()))
    cutoffs[-1] = -math.inf
    return cutoffs


def _below_ties(confidence: Tensor, values: np.ndarray) -> np.ndarray:
    """A little lower, so that rows which tie with a value stay above it, whatever their rounding errors."""
    finite = torch.from_numpy(values).clamp(-LARGEST, LARGEST)
    return np.asarray(np.nextafter((finite - tie_slack(confidence, finite)).numpy(), -math.inf))


def _counts(confidence: Tensor, is_wrong: Tensor, cutoffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many rows each cutoff accepts, and how many of those are wrong."""
    falling, order = confidence.sort(descending=True)
    accepted = np.searchsorted(-falling.numpy(), -cutoffs)
    return accepted, np.append(0, is_wrong[order].cumsum(0).numpy())[accepted]
