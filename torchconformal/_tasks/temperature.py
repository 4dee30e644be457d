"""Turn a ranker's scores, which may be on any scale, into log-probabilities."""

import math

from scipy.optimize import minimize_scalar
from torch import Tensor

# The search looks this many powers of e to either side of the usual gap between a list's two best scores.
SEARCH_RANGE = 4.0
# A right candidate counts as at least this likely, so that one wrong label cannot flatten all probabilities.
LEAST_PROBABILITY = 1e-4
# How far a softmax in half precision may sum from 1.
SUM_TOLERANCE = 0.02


def are_probabilities(scores: Tensor) -> bool:
    """Whether they come from a softmax. A list may have lost its least likely candidates since."""
    listed = scores.masked_fill(scores == -math.inf, 0)
    return len(scores) > 0 and bool((listed >= 0).all()) and abs(float(listed.sum(1).max()) - 1) < SUM_TOLERANCE


def logarithms(probabilities: Tensor) -> Tensor:
    """A probability of 0 stays finite, since minus infinity marks padding."""
    return probabilities.clamp(min=1e-30).log().masked_fill(probabilities == -math.inf, -math.inf)


def surprise(scores: Tensor, temperature: float) -> Tensor:
    """Minus the log of each candidate's softmax probability. It is infinite for padding, even in an empty list."""
    best = scores.amax(1, keepdim=True)
    behind = (best.masked_fill(best == -math.inf, 0) - scores) / temperature
    return behind + (-behind).exp().sum(1, keepdim=True).clamp(min=1).log()


def fit_temperature(scores: Tensor, is_right: Tensor) -> float:
    """The one under which the best right candidates are likeliest. It scales with the scores."""
    gaps = -scores.topk(2, dim=1).values.diff()[:, 0]
    gaps = gaps[(gaps > 0) & gaps.isfinite()]
    unit, has_right = float(gaps.median()) if len(gaps) else 1.0, is_right.any(1)
    if not has_right.any():
        return unit
    scores, is_wrong = scores[has_right], ~is_right[has_right]

    def loss(log_ratio: float) -> float:
        of_best_right = surprise(scores, unit * math.exp(log_ratio)).masked_fill(is_wrong, math.inf).amin(1)
        return float(-((-of_best_right).exp() + LEAST_PROBABILITY).log().mean())

    return unit * math.exp(minimize_scalar(loss, bounds=(-SEARCH_RANGE, SEARCH_RANGE), method="bounded").x)
