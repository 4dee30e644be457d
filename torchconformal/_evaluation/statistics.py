"""Intervals and tests for a coverage, that count independent draws and not rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import bdtr, betaincinv, logsumexp
from torch import Tensor

from .._fitting.table import Origin

# The shares of the largest safe stake that are bet. Small ones suit many draws, and large ones few or alike draws.
STAKES = 0.9 * 0.5 ** np.arange(10)[:, None]


class Estimate(NamedTuple):
    n: int
    coverage: float
    lower: float
    upper: float
    p_value: float  # of a true coverage of at least the target


def estimate(covered: Tensor, origin: Origin, target: float, false_alarm: float) -> Estimate:
    """Exact for any sample size: binomial for plain rows, and by betting for clusters and weights."""
    if origin.is_plain:
        n, hits = len(covered), int(covered.count_nonzero())
        lower = betaincinv(hits, n - hits + 1, false_alarm / 2) if hits else 0.0
        upper = betaincinv(hits + 1, n - hits, 1 - false_alarm / 2) if hits < n else 1.0
        return Estimate(n, hits / n, float(lower), float(upper), float(bdtr(hits, n, target)))

    weight, (number, n) = origin.weights(), origin.draws()
    total = number.bincount(weight)
    share, relative = (number.bincount(weight * covered) / total).numpy(), (total / total.max()).numpy()
    lower, upper = (_upper_end(values, relative, false_alarm / 2) for values in (1 - share, share))
    p_value = min(1.0, np.exp(-max(0.0, _log_wealth(share, relative, target))))
    return Estimate(n, float(share @ relative / relative.sum()), 1 - lower, upper, float(p_value))


def holm(p_values: Sequence[float], false_alarm: float) -> list[bool]:
    """Which are significant, with at most that chance of any false alarm, however the rows overlap."""
    order = np.argsort(p_values)
    is_flagged = np.empty(len(order), dtype=bool)
    is_flagged[order] = np.logical_and.accumulate(
        np.array(p_values)[order] <= false_alarm / np.arange(len(order), 0, -1)
    )
    flags: list[bool] = is_flagged.tolist()
    return flags


def _log_wealth(share: np.ndarray, weight: np.ndarray, mean: float) -> float:
    """Bet on each draw that its share is below `mean` (Waudby-Smith and Ramdas, 2024).

    If the true mean is at least that, no bet wins on average, so a wealth of 20 has a chance of at most 1 / 20.
    """
    gains = np.log1p(STAKES * (weight * (mean - share) / (1 - mean)))
    return float(logsumexp(gains.sum(1)) - np.log(len(STAKES)))


def _upper_end(share: np.ndarray, weight: np.ndarray, chance: float) -> float:
    """The least mean that the bets rule out."""

    def excess(mean: float) -> float:
        return _log_wealth(share, weight, mean) + float(np.log(chance))

    highest = 1 - 1e-9
    return 1.0 if excess(highest) <= 0 else float(brentq(excess, 0.0, highest, xtol=1e-6))
