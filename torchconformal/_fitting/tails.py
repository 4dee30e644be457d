"""Keep enough of the sorted scores for p-values, wherever the threshold is an order statistic of them."""

import math

import torch
from torch import Tensor

from .._core.origin import Origin
from .method import HeadFit
from .order_statistics import SUM_ROUNDING, order_statistic, tie_slack
from .rules.p_value_table import Tails
from .threshold_options import ThresholdOptions

# This many of the highest scores are all kept. Lower ones are thinned, which rounds a p-value up by about 0.1%.
EXACT_RANKS = 1000


def fit_tails(fit: HeadFit, options: ThresholdOptions) -> Tails | None:
    if (ranked := fit.plan.method.ranked(fit, options)) is None:
        return None
    statistic, values, table, cells = ranked
    alpha, delta = options.alpha, options.delta
    if delta and order_statistic(values, table.origin, alpha, delta) < order_statistic(values, table.origin, alpha):
        return None  # such a large delta gives smaller sets than p-values would

    part = torch.zeros(table.size, dtype=torch.long) if table.label is None else table.label
    count = 1 if table.label is None else table.kind.classes
    parts = table.origin.by_cell(*cells or (part, count))
    tails = [_tail(values[rows], origin, alpha, keep_ties=statistic != "residual") for rows, origin in parts]
    kept, p_above = (torch.cat(each) for each in zip(*tails, strict=True))
    return Tails(statistic, kept, p_above, torch.tensor([len(each) for each, _ in tails]))


def _tail(values: Tensor, origin: Origin, alpha: float, keep_ties: bool) -> tuple[Tensor, Tensor]:
    """As in `order_statistic`, a new row counts as the heaviest, and scores that several rows share get the slack."""
    if len(values) == 0:
        return values, values
    ordered, order = values.sort(descending=True)
    weight, new = origin.weights()[order], 1.0 if origin.heaviest is None else float(origin.heaviest.max())
    p_above = (new + weight.cumsum(0) - weight) / (new + weight.sum())
    if keep_ties:
        slack = tie_slack(values, ordered)
        is_near = ordered[:-1] - ordered[1:] <= slack[1:]
        is_tied = torch.cat([is_near, is_near.new_zeros(1)]) | torch.cat([is_near.new_zeros(1), is_near])
        ordered = torch.where(is_tied & ordered.isfinite(), ordered + slack, ordered).flip(0).cummax(0).values.flip(0)

    steps = math.ceil(EXACT_RANKS * math.log(max(1, len(values) / EXACT_RANKS)))
    sparse = (EXACT_RANKS * (torch.arange(steps + 1, dtype=torch.float64) / EXACT_RANKS).exp()).long()
    # The threshold itself is kept, so that rounding up takes no p-value past alpha.
    at_alpha = (p_above <= alpha * (1 + SUM_ROUNDING)).sum(0, keepdim=True) - 1
    ranks = torch.cat([torch.arange(EXACT_RANKS), sparse, at_alpha]).clamp(0, len(values) - 1).unique().flip(0)
    return ordered[ranks], p_above[ranks]
