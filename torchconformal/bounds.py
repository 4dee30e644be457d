"""How far coverage can stray, given the one calibration that you have.

Each bound holds with probability `1 - delta` over the draw of `n` independent rows. All but `beta` are
from Duchi, "A Few Observations on Sample-Conditional Coverage in Conformal Prediction". Upper ends, which
`two_sided=True` adds, assume that scores never tie and that the fit has no correction.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from scipy.special import betaincinv

from ._core.checks import check_choice, check_count, check_probability
from ._fitting.order_statistics import conformal_rank, rows_needed

__all__ = ["Bound", "bernstein", "beta", "group", "hoeffding", "samples_needed", "sharp_rate", "weighted"]


@dataclass(frozen=True)
class Bound:
    """Coverage lies in `[lower, upper]` with probability at least `1 - delta`."""

    lower: float
    """The least coverage."""
    upper: float
    """The most, which is 1 for a one-sided bound."""
    delta: float
    """The chance that the coverage lies outside."""

    @property
    def is_vacuous(self) -> bool:
        """Whether it allows any coverage from 0 to 1."""
        return self.lower == 0 and self.upper == 1

    def __str__(self) -> str:
        if self.is_vacuous:
            return "vacuous: at this sample size the bound says nothing about coverage"
        # Rounded outward, so that the words claim no more than the numbers.
        lower, upper = math.floor(1e4 * self.lower) / 1e4, math.ceil(1e4 * self.upper) / 1e4
        extent = f"at least {lower:.4f}" if self.upper == 1 else f"between {lower:.4f} and {upper:.4f}"
        return f"coverage is {extent} with probability {1 - self.delta:.15g}"


def beta(n: int, alpha: float = 0.1, delta: float = 0.05, *, two_sided: bool = False) -> Bound:
    """The exact bound for the static threshold, or for a holdout shift from `n` held-out rows.

    The score of rank `k = ceil((1 - alpha)(n + 1))` covers a Beta(k, n + 1 - k) share, or more with ties.

    Args:
        n: The number of independent calibration samples.
        alpha: The share of misses allowed: 0.1 asks for 90% coverage.
        delta: The chance that the bound fails.
        two_sided: Bound the coverage from above too. Each end gets half of `delta`, and scores must not tie.

    Returns:
        The bound.

    Examples:
        >>> import torchconformal as tc
        >>> print(tc.bounds.beta(1000, alpha=0.1, delta=0.05))
        coverage is at least 0.8840 with probability 0.95
    """
    tail = _tail(n, alpha, delta, two_sided)
    rank = conformal_rank(n, alpha)
    if rank > n:  # the threshold is infinite
        return Bound(1.0, 1.0, delta)
    lower, upper = betaincinv(rank, n + 1 - rank, [tail, 1 - tail])
    return _bound(lower, upper, delta, two_sided)


def hoeffding(n: int, alpha: float = 0.1, delta: float = 0.05, *, two_sided: bool = False) -> Bound:
    """Proposition 1 and its corollary, for the static threshold: `gamma = sqrt(log(1 / delta) / 2n)`.

    Args:
        n: The number of independent calibration samples.
        alpha: The share of misses allowed: 0.1 asks for 90% coverage.
        delta: The chance that the bound fails.
        two_sided: Bound the coverage from above too. Each end gets half of `delta`, and scores must not tie.

    Returns:
        The bound.
    """
    gamma = math.sqrt(-math.log(_tail(n, alpha, delta, two_sided)) / (2 * n))
    return _bound(1 - alpha - gamma, 1 - alpha + 1 / n + gamma, delta, two_sided)


def bernstein(n: int, alpha: float = 0.1, delta: float = 0.05, *, two_sided: bool = False) -> Bound:
    """Proposition 2, for the static threshold. It beats `hoeffding` where alpha is small.

    Args:
        n: The number of independent calibration samples.
        alpha: The share of misses allowed: 0.1 asks for 90% coverage.
        delta: The chance that the bound fails.
        two_sided: Bound the coverage from above too. Each end gets half of `delta`, and scores must not tie.

    Returns:
        The bound.
    """
    log_term = -math.log(_tail(n, alpha, delta, two_sided)) / n
    gamma = 4 * log_term / 3 + math.sqrt((4 * log_term / 3) ** 2 + 2 * alpha * (1 - alpha) * log_term)
    return _bound(1 - alpha - gamma, 1 - alpha + gamma, delta, two_sided)


def weighted(
    n: int,
    d: int,
    alpha: float = 0.1,
    delta: float = 0.05,
    *,
    radius: float,
    mean_weight: float,
    two_sided: bool = False,
) -> Bound:
    """Theorem 1, for a fitted threshold on `d` fixed features of norm at most `radius`.

    It bounds coverage under every nonnegative weight `w(x) = u . phi(x)` with `|u| <= 1` at once, for
    those whose mean is at least `mean_weight`.

    Args:
        n: The number of independent calibration samples.
        d: The number of features, with the intercept.
        alpha: The share of misses allowed: 0.1 asks for 90% coverage.
        delta: The chance that the bound fails.
        radius: The largest norm of the features.
        mean_weight: The least mean of a weight.
        two_sided: Bound the coverage from above too. Each end gets half of `delta`, and scores must not tie.

    Returns:
        The bound.
    """
    if not 0 < mean_weight <= radius:
        raise ValueError(f"mean_weight must be positive and at most radius, got {mean_weight} and {radius}.")
    deviation = _uniform_deviation(n, d, _tail(n, alpha, delta, two_sided)) * radius / mean_weight
    excess = 3 * deviation + d / n * radius / mean_weight
    return _bound(1 - alpha - (2 + alpha / math.sqrt(d)) * deviation, 1 - alpha + excess, delta, two_sided)


def group(n: int, groups: int, alpha: float = 0.1, delta: float = 0.05, *, share: float) -> Bound:
    """Theorem 1's corollary, for a fit on disjoint `groups`: all those with at least this `share` at once.

    Args:
        n: The number of independent calibration samples.
        groups: The number of groups.
        alpha: The share of misses allowed: 0.1 asks for 90% coverage.
        delta: The chance that the bound fails.
        share: The least share of the inputs that a group holds.

    Returns:
        The bound.
    """
    deviation = _uniform_deviation(n, groups, _tail(n, alpha, delta, two_sided=False))
    return _bound(1 - alpha - 4 * deviation / _checked_share(share), 1, delta, two_sided=False)


def sharp_rate(
    n: int, d: int, alpha: float = 0.1, delta: float = 0.05, *, share: float = 1.0, two_sided: bool = False
) -> float:
    """Theorem 2, or 3 if `two_sided`: the order of the coverage error under a weight in [0, 1] of mean `share`.

    The theorems multiply this by a constant that they do not name. It shows how the error scales, and
    guarantees nothing.

    Args:
        n: The number of independent calibration samples.
        d: The number of features, with the intercept.
        alpha: The share of misses allowed: 0.1 asks for 90% coverage.
        delta: The chance that the bound fails.
        share: The mean of the weight.
        two_sided: Use Theorem 3.

    Returns:
        The rate.
    """
    levels = 1 + math.log2(check_count("n", n))
    t = math.log((2 * levels + float(n) ** -check_count("d", d)) / _tail(n, alpha, delta, two_sided=False))
    complexity = (d * math.log(n) + t) / n
    return (math.sqrt(alpha * (1 if two_sided else _checked_share(share)) * complexity) + complexity) / _checked_share(
        share
    )


def samples_needed(
    tolerance: float,
    alpha: float = 0.1,
    delta: float = 0.05,
    *,
    bound: Literal["beta", "bernstein", "hoeffding"] | Callable[[int], Bound] = "beta",
) -> int:
    """The sample size from which on coverage is at least `1 - alpha - tolerance`, with probability `1 - delta`.

    Args:
        tolerance: How far below the target the coverage may be.
        alpha: The share of misses allowed: 0.1 asks for 90% coverage.
        delta: The chance that the bound fails.
        bound: The name of a bound, or a function of `n`, such as `lambda n: group(n, 4, share=0.25)`.

    Returns:
        The number of samples.

    Raises:
        ValueError: No number is enough.

    Examples:
        >>> import torchconformal as tc
        >>> tc.bounds.samples_needed(0.02, alpha=0.1, delta=0.05)
        650
    """
    floor = 1 - check_probability("alpha", alpha) - check_probability("tolerance", tolerance)
    check_probability("delta", delta)
    if floor <= 0:
        raise ValueError(f"A tolerance of {tolerance} allows any coverage. It must be below 1 - alpha.")
    if callable(bound):
        return _smallest(lambda n: bound(n).lower >= floor)
    check_choice("bound", bound, ("beta", "bernstein", "hoeffding"))
    if bound != "beta":
        return _smallest(lambda n: (hoeffding if bound == "hoeffding" else bernstein)(n, alpha, delta).lower >= floor)

    # Rounding the rank up makes the bound a sawtooth in n. Find where its lower envelope holds, and walk back.
    n = _smallest(lambda n: betaincinv((1 - alpha) * (n + 1), alpha * (n + 1), delta) >= floor)
    while n > rows_needed(alpha) and beta(n - 1, alpha, delta).lower >= floor:
        n -= 1
    return max(n, rows_needed(alpha))


def _tail(n: int, alpha: float, delta: float, two_sided: bool) -> float:
    """Check the arguments, and give each side its share of `delta`."""
    check_count("n", n)
    check_probability("alpha", alpha)
    return check_probability("delta", delta) / (2 if two_sided else 1)


def _uniform_deviation(n: int, d: int, tail: float) -> float:
    """The theorem needs `n >= d`, and says nothing below that."""
    if n < check_count("d", d):
        return math.inf
    return math.sqrt(d / n * math.log(n / d)) + math.sqrt(-math.log(tail) / n)


def _checked_share(share: float) -> float:
    if not 0 < share <= 1:
        raise ValueError(f"share must be above 0 and at most 1, got {share!r}.")
    return share


def _bound(lower: float, upper: float, delta: float, two_sided: bool) -> Bound:
    return Bound(max(0.0, float(lower)), min(1.0, float(upper)) if two_sided else 1.0, delta)


def _smallest(is_enough: Callable[[int], bool]) -> int:
    for exponent in range(62):
        if is_enough(2**exponent):
            start: int = 2**exponent // 2 + 1
            return start + bisect_left(range(start, 2**exponent + 1), True, key=is_enough)
    raise ValueError("No sample size meets this tolerance. Check that the bound uses the same alpha.")
