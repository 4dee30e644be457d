"""Intervals and tests for a coverage, that count independent units and not rows."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import bdtr, betainc, betaincinv, logsumexp
from torch import Tensor

from ..._core.origin import Origin

# The shares of the largest safe stake that are bet. Small ones suit many units, and large ones few or alike units.
STAKES = 0.9 * 0.5 ** np.arange(10)[:, None]
GRID_STEPS = 24
# The spread of clusters is itself an estimate, so it is taken to be this many times as large.
SPREAD_MARGIN = 2.0


class Estimate(NamedTuple):
    n: int
    coverage: float
    lower: float
    upper: float
    p_value: float  # of a method that covers the target, and whose calibration may have been unlucky
    p_value_at: Callable[[float], float]  # of this very predictor covering at least so much


def estimate(
    covered: Tensor,
    origin: Origin,
    target: float,
    false_alarm: float,
    calibrated_on: float = math.inf,
    aim: float | None = None,
) -> Estimate:
    """Exact for any sample size: binomial for plain rows, and by betting for clusters and weights.

    The p-value allows for a threshold that is off by chance, having been `calibrated_on` so many samples to cover
    `aim` on average, or else the target.
    """
    aim = aim or target
    if origin.is_plain:
        n, hits = len(covered), int(covered.count_nonzero())
        lower = betaincinv(hits, n - hits + 1, false_alarm / 2) if hits else 0.0
        upper = betaincinv(hits + 1, n - hits, 1 - false_alarm / 2) if hits < n else 1.0
        exact = partial(bdtr, hits, n)
        p_value = _allowing_for_chance(exact, hits / n, target, aim, calibrated_on)
        return Estimate(n, hits / n, float(lower), float(upper), p_value, exact)

    share, relative = _by_unit(covered, origin)
    coverage = float(share @ relative / relative.sum())
    lower, upper = (_upper_end(values, relative, false_alarm / 2) for values in (1 - share, share))
    # Clusters that are each partly covered vary less than hits and misses do, and so does a threshold set on them.
    spread = min(1.0, SPREAD_MARGIN * max(share.var(), 1e-6) / max(coverage * (1 - coverage), 1e-6))

    def p_value_at(mean: float) -> float:
        return math.exp(-max(0.0, _log_wealth(share, relative, mean)))

    p_value = _allowing_for_chance(p_value_at, coverage, target, aim, calibrated_on / spread)
    return Estimate(len(share), coverage, 1 - lower, upper, p_value, p_value_at)


def fall(covered: Tensor, origin: Origin, expected: Tensor | None = None) -> tuple[float, float, float]:
    """The coverage before and after its likeliest fall along the order of the data, and the chance of such a fall.

    In a random order, the running sum of deviations from the mean, or from what is `expected` of each row, is about a
    Brownian bridge.
    """
    share, weight = _by_unit(covered, origin)
    number, units = origin.units()
    order = (number.bincount(origin.sample) / number.bincount()).argsort().numpy()  # by the mean place of each unit
    unexplained = share if expected is None else share - _by_unit(expected, origin)[0]
    share, weight, unexplained = share[order], weight[order], unexplained[order]
    deviation = weight * (unexplained - np.average(unexplained, weights=weight))
    cut = int(deviation.cumsum().argmax()) + 1
    if cut == units or not deviation.any():
        return 1.0, 1.0, 1.0
    before, after = (float(np.average(share[part], weights=weight[part])) for part in (slice(cut), slice(cut, None)))
    return before, after, math.exp(-2 * deviation[:cut].sum() ** 2 / (deviation @ deviation)) if after < before else 1.0


def holm(p_values: Sequence[float], false_alarm: float) -> list[bool]:
    """Which are significant, with at most that chance of any false alarm, however the rows overlap."""
    order = np.argsort(p_values)
    is_flagged = np.empty(len(order), dtype=bool)
    is_flagged[order] = np.logical_and.accumulate(
        np.array(p_values)[order] <= false_alarm / np.arange(len(order), 0, -1)
    )
    flags: list[bool] = is_flagged.tolist()
    return flags


def _by_unit(covered: Tensor, origin: Origin) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's covered share, and its weight over the heaviest's."""
    weight, number = origin.weights(), origin.units()[0]
    total = number.bincount(weight)
    return (number.bincount(weight * covered) / total).numpy(), (total / total.max()).numpy()


def _allowing_for_chance(
    p_value_at: Callable[[float], float], seen: float, target: float, aim: float, calibrated_on: float
) -> float:
    """The mean p-value over the true coverages that a correct calibration could have, which follow a Beta law."""
    if seen >= target or calibrated_on == math.inf:
        return float(p_value_at(target))
    # Each step of the grid counts at its lower end, which can only raise the result.
    edges = np.linspace(seen, target, GRID_STEPS)
    below = betainc(aim * (calibrated_on + 1), (1 - aim) * (calibrated_on + 1), edges)
    return float(below[0] + np.diff(below, append=1) @ [p_value_at(edge) for edge in edges])


def _log_wealth(share: np.ndarray, weight: np.ndarray, mean: float) -> float:
    """Bet on each unit that its share is below `mean` (Waudby-Smith and Ramdas, 2024).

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
