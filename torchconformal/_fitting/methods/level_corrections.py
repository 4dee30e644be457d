"""Quantile regression as in the paper: uncorrected, or at a level that one of its two heuristics has adjusted."""

from abc import abstractmethod
from collections.abc import Iterator

from ..._solvers.whitening import Whitening
from ..class_columns import bias_of_rare_classes, with_class_columns
from ..linear import fit_plain
from ..method import HeadFit, Method, Plan, Shape
from ..rules.linear import LinearRule
from ..table import Table
from ..threshold_options import ThresholdOptions


class PlainRegression(Method):
    """One quantile regression, at the alpha that `plan` gives."""

    def fit(self, table: Table, plan: Plan, options: ThresholdOptions, whitening: Whitening | None) -> HeadFit:
        assert whitening is not None
        rare_bias, extended = bias_of_rare_classes(table, options), with_class_columns(table)
        rule = fit_plain(extended, plan.alpha, options, whitening).rule
        fitted = rule(extended.features)
        if table.label is not None:
            weight, offsets = rule.weight.split([rule.width - table.kind.classes, table.kind.classes])
            rule = LinearRule(weight.clone(), rule.bias + offsets + rare_bias, rule.ceiling)
        return HeadFit(rule, plan, table, fitted, whitening.rank)

    def samples_that_correct(self, group_size: int, fit: HeadFit, alpha: float) -> int:
        return group_size


class Uncorrected(PlainRegression):
    name = "none"
    takes_clusters = True

    def bias(self, fit: HeadFit) -> float:
        return max(0.0, fit.rank / max(1, fit.table.origin.effective_size()) * (0.5 - fit.plan.alpha))

    def remarks(self, fit: HeadFit, is_proved: bool) -> Iterator[str]:
        if bias := self.bias(fit):
            yield f"An uncorrected bias takes off roughly {100 * bias:.2g} points."


class AdjustedLevel(PlainRegression):
    @abstractmethod
    def level(self, alpha: float, ratio: float) -> float:
        """The alpha to fit at. `ratio` is the rank over the number of samples."""

    @abstractmethod
    def samples_needed(self, alpha: float, rank: int) -> float:
        """With no more than this many, the level is not between 0 and 1."""

    def plan(self, options: ThresholdOptions, shape: Shape) -> Plan:
        plan = super().plan(options, shape)
        needed = self.samples_needed(plan.alpha, shape.rank)
        if shape.size <= needed * (1 + 1e-9):  # at equality the level is 0, up to rounding
            raise ValueError(
                f"correction={self.name!r} needs more than {needed:.0f} samples for features of rank {shape.rank} at "
                f"alpha={plan.alpha:g}, and has {shape.size}. Use correction='loo' or 'holdout', fewer features, or "
                "more data."
            )
        return plan._replace(alpha=self.level(plan.alpha, shape.rank / shape.size))

    def remarks(self, fit: HeadFit, is_proved: bool) -> Iterator[str]:
        yield "The fit's bias is corrected only by a rule of thumb."


class Naive(AdjustedLevel):
    name = "naive"

    def level(self, alpha: float, ratio: float) -> float:
        return (1 + ratio) * alpha - ratio

    def samples_needed(self, alpha: float, rank: int) -> float:
        return rank * (1 - alpha) / alpha


class Scaling(AdjustedLevel):
    name = "scaling"

    def level(self, alpha: float, ratio: float) -> float:
        return (alpha - ratio / 2) / (1 - ratio)

    def samples_needed(self, alpha: float, rank: int) -> float:
        return rank / (2 * min(alpha, 1 - alpha))
