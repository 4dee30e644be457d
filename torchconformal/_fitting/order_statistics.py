"""Which order statistic gives the coverage asked for."""

import math
from bisect import bisect_left
from fractions import Fraction
from functools import lru_cache

import numpy as np
import torch
from scipy.special import bdtr, betainc, rel_entr
from torch import Tensor

from .._core.checks import warn
from .._core.convert.identifiers import name_of
from .._core.origin import Origin
from .._core.text_tables import first_few, printable
from .._solvers.pinball import robust_scale
from .._solvers.problem import TIE_SLACK, made_finite
from .table import Table
from .threshold_options import ThresholdOptions

# A sum of weights that falls short of its goal by no more than this share has reached it, but for rounding.
SUM_ROUNDING = 1e-11
# The risk that `delta` allows is searched for among this many fractions of alpha.
RISK_STEPS = 2**20


def conformal_rank(n: int, alpha: float, delta: float | None = None) -> int:
    """The smallest rank among n scores that covers `1 - alpha`; above n if none does.

    Given the data, rank k covers at least a Beta(k, n + 1 - k) share. Without `delta` the mean of that
    must reach `1 - alpha`; with it, the share must do so with probability `1 - delta`.
    """
    if delta is None:
        return math.ceil((1 - _as_typed(alpha)) * (n + 1))
    ranks = range(1, n + 1)
    return 1 + bisect_left(ranks, True, key=lambda rank: betainc(rank, n + 1 - rank, 1 - alpha) <= delta)


def rows_needed(alpha: float, delta: float | None = None) -> int:
    """The fewest rows that have such a rank."""
    if delta is None:
        return math.ceil(1 / _as_typed(alpha)) - 1
    estimate = max(1, math.floor(math.log(delta) / math.log1p(-alpha)))
    return next(n for n in range(estimate, estimate + 3) if conformal_rank(n, alpha, delta) <= n)


def order_statistic(
    scores: Tensor, origin: Origin, alpha: float, delta: float | None = None, keep_ties: bool = False
) -> float:
    """The least score that covers `1 - alpha` of a new unit; infinite if the rows are too few for any.

    With `keep_ties`, a score that several rows share gets the slack. Another batch size moves a model's outputs
    by a rounding error, which would otherwise put all such rows outside the set at once.
    """
    if origin.is_plain:
        rank = conformal_rank(len(scores), alpha, delta)
        threshold = math.inf if rank > len(scores) else float(np.partition(scores.numpy(), rank - 1)[rank - 1])
    else:
        threshold = _weighted_order_statistic(scores, origin, alpha, delta)
    if not keep_ties or math.isinf(threshold):
        return threshold
    slack = float(tie_slack(scores, scores.new_tensor(threshold)))
    return threshold + slack if ((scores - threshold).abs() <= slack).sum() > 1 else threshold


def order_statistics(
    values: Tensor, table: Table, options: ThresholdOptions, *, is_half: bool = False, keep_ties: bool = False
) -> Tensor:
    """Of a value for each row: one order statistic, or one a class. Warns where there are too few rows."""
    alpha, delta, parts = options.alpha, options.delta, 2 if is_half else 1
    if table.label is not None:
        thresholds, is_rare, needed = order_statistic_by_cell(
            values, table.origin, table.label, table.kind.classes, alpha, delta, keep_ties
        )
        warn_of_rare("classes", is_rare.nonzero()[:, 0], parts * needed)
        return thresholds
    threshold = order_statistic(values, table.origin, alpha, delta, keep_ties)
    if threshold == math.inf and is_too_small(table.origin, alpha, delta):
        unit = "clusters" if table.origin.has_dependent_rows else "samples"
        evenly = "" if table.origin.importance is None else ", and more with uneven weights"
        warn(
            f"Too few calibration {unit} for this coverage: {parts * rows_needed(alpha, delta)} are needed{evenly}. "
            "The threshold is infinite, so every set holds every label. Calibrate on more data, or raise alpha."
        )
    return torch.tensor(threshold, dtype=torch.float64)


def tie_slack(scores: Tensor, at: Tensor) -> Tensor:
    """How near to each value of `at` a score counts as equal."""
    usable = scores[scores > -math.inf]
    spread = robust_scale(made_finite(usable)).spread if len(usable) else 0.0
    return TIE_SLACK * (torch.full_like(at, spread) if spread else at.abs())


def order_statistic_by_cell(
    scores: Tensor, origin: Origin, cell: Tensor, cells: int, alpha: float, delta: float | None, keep_ties: bool
) -> tuple[Tensor, Tensor, int]:
    """For each of `cells` disjoint cells. With `delta`, the coverage holds in all of them at once.

    Also returns which cells have too few units for a finite threshold, and how many they would need.
    """
    # An empty cell gets an infinite threshold and cannot fail, so it takes no share of delta.
    delta, parts = None if delta is None else delta / max(1, len(cell.unique())), origin.by_cell(cell, cells)
    thresholds = [order_statistic(scores[rows], part, alpha, delta, keep_ties) for rows, part in parts]
    is_rare = [is_too_small(part, alpha, delta) for _, part in parts]
    return scores.new_tensor(thresholds), torch.tensor(is_rare), rows_needed(alpha, delta)


def quantile_by_cell(values: Tensor, weight: Tensor, cell: Tensor, cells: int, level: float) -> Tensor:
    """The plain weighted quantile of each cell's values, or 0 for an empty cell."""
    by_value = values.argsort()
    order = by_value[cell[by_value].argsort(stable=True)]
    counts, totals = cell.bincount(minlength=cells), cell.bincount(weight, minlength=cells)
    reached = torch.searchsorted(weight[order].cumsum(0), totals.cumsum(0) - (1 - level) * totals)
    return values[order[reached.minimum(counts.cumsum(0) - 1)]].where(counts > 0, 0)


def is_too_small(origin: Origin, alpha: float, delta: float | None) -> bool:
    """Whether even finite scores would give an infinite threshold."""
    return order_statistic(torch.zeros(origin.size, dtype=torch.float64), origin, alpha, delta) == math.inf


def _weighted_order_statistic(scores: Tensor, origin: Origin, alpha: float, delta: float | None) -> float:
    """Conformal risk control (Angelopoulos et al., 2024): the new unit counts as missed, and as the heaviest."""
    if len(scores) == 0:
        return math.inf
    weight, units = origin.weights(), origin.units()[1]
    total = float(weight.sum())
    if delta is None:
        needed = (1 - alpha) * (total + (1.0 if origin.heaviest is None else float(origin.heaviest.max())))
    else:
        needed = total * (1 - _tolerable_risk(units, alpha, delta))
    ordered, order = scores.sort()
    index = int(torch.searchsorted(weight[order].cumsum(0), needed * (1 - SUM_ROUNDING)))
    return float(ordered[index]) if index < len(scores) else math.inf


def _tolerable_risk(units: int, alpha: float, delta: float) -> float:
    """The largest mean of `units` losses in [0, 1] that a true mean above alpha gives with chance `delta` at most.

    It uses the better of Hoeffding's and Bentkus's bounds (Bates et al., 2021). It is negative if none is small enough.
    """

    def is_too_likely(step: int) -> bool:
        risk = alpha * step / RISK_STEPS
        hoeffding = math.exp(-units * (rel_entr(risk, alpha) + rel_entr(1 - risk, 1 - alpha)))
        return bool(min(hoeffding, math.e * bdtr(math.ceil(units * risk), units, alpha)) > delta)

    return alpha * (bisect_left(range(RISK_STEPS), True, key=is_too_likely) - 1) / RISK_STEPS


def warn_of_rare(what: str, rare: Tensor, needed: int) -> None:
    if len(rare):
        listed = printable(first_few(list(map(name_of, rare.tolist()))))
        outcome = "They are always in the set" if what == "classes" else "Their thresholds are infinite"
        warn(
            f"Too few calibration samples in {what} {listed}: each needs {needed}. {outcome}. Calibrate on "
            "more data, merge them, or raise alpha."
        )


@lru_cache  # each of thousands of classes asks
def _as_typed(alpha: float) -> Fraction:
    """The fraction that the user meant: 7/10 for 0.7, whose nearest float would move a ceiling."""
    return Fraction(alpha).limit_denominator(10**12) or Fraction(alpha)
