"""Which order statistic gives the coverage asked for."""

import math
from bisect import bisect_left
from fractions import Fraction

import numpy as np
from scipy.special import betainc
from torch import Tensor

from .._checks import warn
from .._solvers.pinball import robust_scale
from .problem import TIE_SLACK, made_finite


def conformal_rank(n: int, alpha: float, delta: float | None = None) -> int:
    """The smallest rank among n scores that covers `1 - alpha`; above n if none does.

    Given the sample, rank k covers at least a Beta(k, n + 1 - k) share. Without `delta` the mean of that
    must reach `1 - alpha`; with it, the share must do so with probability `1 - delta`.
    """
    if delta is None:
        return math.ceil((1 - _as_typed(alpha)) * (n + 1))
    ranks = range(1, n + 1)
    return 1 + bisect_left(ranks, True, key=lambda rank: betainc(rank, n + 1 - rank, 1 - alpha) <= delta)


def rows_needed(alpha: float, delta: float | None = None) -> int:
    """The smallest sample that has such a rank."""
    if delta is None:
        return math.ceil(1 / _as_typed(alpha)) - 1
    estimate = max(1, math.floor(math.log(delta) / math.log1p(-alpha)))
    return next(n for n in range(estimate, estimate + 3) if conformal_rank(n, alpha, delta) <= n)


def order_statistic(scores: Tensor, alpha: float, delta: float | None = None, keep_ties: bool = False) -> float:
    """The score of the conformal rank.

    With `keep_ties`, a score that several rows share gets the slack. Another batch size moves a model's outputs
    by a rounding error, which would otherwise put all such rows outside the set at once.
    """
    rank = conformal_rank(len(scores), alpha, delta)
    if rank > len(scores):
        return math.inf
    threshold = float(np.partition(scores.numpy(), rank - 1)[rank - 1])
    if not keep_ties:
        return threshold
    slack = TIE_SLACK * (robust_scale(made_finite(scores)).spread or abs(threshold))
    return threshold + slack if ((scores - threshold).abs() <= slack).sum() > 1 else threshold


def order_statistic_by_cell(
    scores: Tensor, cell: Tensor, cells: int, alpha: float, delta: float | None, keep_ties: bool
) -> Tensor:
    """For each of `cells` disjoint cells. With `delta`, the coverage holds in all of them at once."""
    counts = cell.bincount(minlength=cells)
    parts, delta = scores[cell.argsort()].split(counts.tolist()), delta_per_cell(delta, counts)
    return scores.new_tensor([order_statistic(part, alpha, delta, keep_ties) for part in parts])


def delta_per_cell(delta: float | None, counts: Tensor) -> float | None:
    """An empty cell gets an infinite threshold and cannot fail, so it takes no share."""
    return None if delta is None else delta / max(1, int(counts.count_nonzero()))


def warn_of_rare(what: str, rare: Tensor, needed: int) -> None:
    if len(rare):
        listed = ", ".join(map(str, rare[:10].tolist())) + (f" and {len(rare) - 10} more" if len(rare) > 10 else "")
        outcome = "They are always in the set" if what == "classes" else "Their thresholds are infinite"
        warn(
            f"Too few calibration samples in {what} {listed}: each needs {needed}. {outcome}. Calibrate on "
            "more data, merge them, or raise alpha."
        )


def _as_typed(alpha: float) -> Fraction:
    """The fraction that the user meant: 7/10 for 0.7, whose nearest float would move a ceiling."""
    return Fraction(alpha).limit_denominator(10**12) or Fraction(alpha)
