"""One head for many columns of scores: for all targets at once, or for more targets than can each have their own."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import warn
from .._randomness import Stream, generator
from .fit import fit_rule
from .options import FULL, ThresholdOptions
from .order_statistics import rows_needed
from .rules import Rule, round_up
from .sample import Sample
from .static import RuleFit, order_statistics

# Each column is put on a scale on which this quantile is 0, and the one that is asked for is 1.
LOW_QUANTILE = 0.01


@dataclass(eq=False)
class PooledRule(Rule):
    """B x H thresholds: the shared rule's, moved by each column's offset, and put back on that column's scale."""

    kind = "pooled"
    shared: Rule
    low: Tensor  # H
    unit: Tensor  # H
    offset: Tensor  # H

    def __post_init__(self) -> None:
        self.draws = self.shared.draws

    @property
    def width(self) -> int:
        return self.shared.width

    @property
    def is_infinite(self) -> bool:
        return self.shared.is_infinite

    def __call__(self, features: Tensor) -> Tensor:
        shared = self.shared(features)[:, None]
        # A negative offset must not take an easy input's threshold down to nothing.
        scaled = (shared + self.offset).maximum(shared.minimum(shared / 2))
        return round_up(self.low + self.unit * scaled)

    def is_unfamiliar(self, features: Tensor) -> Tensor | None:
        return self.shared.is_unfamiliar(features)


def fit_jointly(sample: Sample, scores: Tensor, options: ThresholdOptions) -> RuleFit:
    """Cover all columns of `scores` (n x H, NaN where missing) at once, through the largest of each row."""
    low, unit = _scales(scores, sample, options.alpha)
    sample = sample._replace(scores=((scores - low) / unit).nan_to_num(-torch.inf, torch.inf).amax(1))
    fit = fit_rule(sample, options)
    if fit.correction in ("order-statistic", *FULL) and not fit.rule.is_infinite:
        # These come with a proof, which needs rows that had no say in the scales.
        fit = fit_rule(sample.subset(sample.is_held_out), options)
    is_rare = (~scores.isnan()).sum(0) < rows_needed(options.alpha)
    if is_rare.any() and not fit.rule.is_infinite:
        warn(f"Too few calibration samples have {int(is_rare.sum())} of the targets. Their intervals are infinite.")
    return fit._replace(rule=PooledRule(fit.rule, low, unit, torch.zeros_like(low).masked_fill(is_rare, torch.inf)))


def fit_shared(sample: Sample, scores: Tensor, options: ThresholdOptions) -> RuleFit:
    """Cover each column. The head is fitted to one of each row, at random, and then each gets its own offset."""
    low, unit = _scales(scores, sample, options.alpha)
    scaled, is_present = (scores - low) / unit, ~scores.isnan()
    draw = torch.from_numpy(generator(options.seed, Stream.TARGETS).random((len(scores), 1)))
    count = is_present.cumsum(1, dtype=torch.int32)
    chosen = (count <= draw * count[:, -1:]).sum(1, keepdim=True)
    fit = fit_rule(sample._replace(scores=scaled.gather(1, chosen)[:, 0]), options)

    offset = torch.zeros_like(low)
    if not fit.rule.is_infinite:
        fitted = fit.rule(sample.features) if fit.fitted is None else fit.fitted
        is_half = fit.correction == "holdout"
        bare = sample._replace(features=sample.features[:, :0])
        for column, residual in enumerate((scaled - fitted[:, None]).T):
            rows = ~residual.isnan() & (sample.is_held_out if is_half else True)
            offset[column] = order_statistics(
                residual[rows], bare.subset(rows), options, is_half=is_half, keep_ties=True
            )
    return fit._replace(rule=PooledRule(fit.rule, low, unit, offset))


def _scales(scores: Tensor, sample: Sample, alpha: float) -> tuple[Tensor, Tensor]:
    """From the rows that are not held out."""
    rows = scores if sample.is_held_out.all() else scores[~sample.is_held_out]
    ordered, last = rows.sort(0).values, (~rows.isnan()).sum(0, keepdim=True).sub_(1).clamp_(min=0)  # NaN sorts last
    low, static, top = (ordered.gather(0, (level * last).long())[0] for level in (LOW_QUANTILE, 1 - alpha, 1))
    unit = torch.where(static > low, static - low, top - low)
    return low.nan_to_num(0), torch.where(unit > 0, unit, 1.0)
