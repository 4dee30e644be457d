"""Full conformal prediction along the features (Gibbs, Cherian and Candès): a linear program for each new input."""

from collections.abc import Iterator

from ..._solvers.whitening import Whitening
from ..class_columns import bias_of_rare_classes, with_class_columns
from ..method import HeadFit, Method, Plan, Shape
from ..rules.full import FullRule
from ..table import Table
from ..threshold_options import ThresholdOptions

# The proof needs the whole span of the features. So the method drops only what float32 rounding explains, and answers
# a coarser precision with infinite thresholds.
FLOAT32_NOISE = 1e-5


class Full(Method):
    name = "full"
    needs_exact_solver = solves_for_each_input = has_proof = covers_span = True

    def needs_features_to_vary(self, shape: Shape) -> bool:
        """Even constant features have a span, and the method must answer for queries outside it."""
        return shape.columns == 0

    def fit(self, table: Table, plan: Plan, options: ThresholdOptions, whitening: Whitening | None) -> HeadFit:
        rare_bias, table = bias_of_rare_classes(table, options), with_class_columns(table)
        rule = FullRule(
            features=table.features.clone(),
            scores=table.scores.clone(),
            noise=table.noise(FLOAT32_NOISE),
            bias=rare_bias,
            alpha=options.alpha,
            seed=options.seed,
            randomized=self.covers_exactly,
        )
        fitted = table.features.double() @ rule.plain_weight + rule.plain_bias
        return HeadFit(rule, plan, table, fitted, rule.simplex.rows.shape[1])

    def proves_groups(self, fit: HeadFit) -> bool:
        return fit.rule.width > 0

    def remarks(self, fit: HeadFit, is_proved: bool) -> Iterator[str]:
        if not is_proved:
            yield "The proof needs fixed features, and these were fitted on the calibration inputs."
        elif self.covers_exactly:
            yield "It is no more than that, unless scores tie or sets are enlarged."


class FullRandomized(Full):
    name = "full-randomized"
    covers_exactly = True

    def needs_features_to_vary(self, shape: Shape) -> bool:
        """Its random draw makes the coverage exact even without features."""
        return False
