"""One head for many columns of scores: for all targets at once, or for more targets than can each have their own."""

import torch
from torch import Tensor

from .._core.checks import warn
from .._core.randomness import Stream, generator
from .fit import Fit, fit_rule, plan_for
from .order_statistics import order_statistics, rows_needed
from .rules.pooled import PooledRule
from .table import Table
from .threshold_options import ThresholdOptions

# Each column is put on a scale on which this quantile is 0, and the one that is asked for is 1.
LOW_QUANTILE = 0.01


def fit_jointly(table: Table, scores: Tensor, options: ThresholdOptions) -> Fit:
    """Cover all columns of `scores` (n x H, NaN where missing) at once, through the largest of each row."""
    low, unit = _scales(scores, table.is_held_out, options.alpha)
    table = table._replace(scores=_largest(scores, low, unit))
    # The scales are fitted to the half that is not held out, which makes its scores too small. So a method with a
    # proof gets only the other half, and any other method gets each half scaled by the other's quantiles.
    method = plan_for(table, options).method
    if method.has_proof and not method.holds_out:
        table = table.subset(table.is_held_out) if table.is_held_out.any() else table
    elif not method.holds_out:
        by_other_half = _largest(scores, *_scales(scores, ~table.is_held_out, options.alpha))
        table = table._replace(scores=table.scores.where(table.is_held_out, by_other_half))
    fit = fit_rule(table, options)
    is_rare = (~scores.isnan()).sum(0) < rows_needed(options.alpha)
    if is_rare.any() and not fit.rule.is_infinite:
        warn(f"Too few calibration samples have {int(is_rare.sum())} of the targets. Their intervals are infinite.")
    rule = PooledRule(fit.rule, low, unit, torch.zeros_like(low).masked_fill(is_rare, torch.inf))
    left_out = fit.left_out and fit.left_out._replace(thresholds=rule.spread(fit.left_out.thresholds))
    return fit._replace(rule=rule, left_out=left_out)


def fit_shared(table: Table, scores: Tensor, options: ThresholdOptions) -> Fit:
    """Cover each column. The head is fitted to one of each row, at random, and then each gets its own offset."""
    low, unit = _scales(scores, table.is_held_out, options.alpha)
    scaled, is_present = (scores - low) / unit, ~scores.isnan()
    draw = torch.from_numpy(generator(options.seed, Stream.TARGETS).random((len(scores), 1)))
    count = is_present.cumsum(1, dtype=torch.int32)
    chosen = (count <= draw * count[:, -1:]).sum(1, keepdim=True)
    fit = fit_rule(table._replace(scores=scaled.gather(1, chosen)[:, 0]), options)

    offset = torch.zeros_like(low)
    if not fit.rule.is_infinite:
        is_half = fit.head.plan.method.holds_out
        bare = table.without_features()
        for column, residual in enumerate((scaled - fit.head.fitted[:, None]).T):
            rows = ~residual.isnan() & (table.is_held_out if is_half else True)
            offset[column] = order_statistics(
                residual[rows], bare.subset(rows), options, is_half=is_half, keep_ties=True
            )
    return fit._replace(rule=PooledRule(fit.rule, low, unit, offset), tails=None, left_out=None)


def _largest(scores: Tensor, low: Tensor, unit: Tensor) -> Tensor:
    return ((scores - low) / unit).nan_to_num(-torch.inf, torch.inf).amax(1)


def _scales(scores: Tensor, is_held_out: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
    """From the rows that are not held out."""
    rows = scores if is_held_out.all() else scores[~is_held_out]
    ordered, last = rows.sort(0).values, (~rows.isnan()).sum(0, keepdim=True).sub_(1).clamp_(min=0)  # NaN sorts last
    low, static, top = (ordered.gather(0, (level * last).long())[0] for level in (LOW_QUANTILE, 1 - alpha, 1))
    unit = torch.where(static > low, static - low, top - low)
    return low.nan_to_num(0), torch.where(unit > 0, unit, 1.0)
