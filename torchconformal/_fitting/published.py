"""The published methods, to the letter: the paper's corrections of the level, and the full method."""

import torch
from torch import Tensor

from .._rules.full import FullRule, with_indicators
from .._rules.linear import LinearRule
from .._solvers.whitening import Whitening
from .linear import fit_plain
from .order_statistics import order_statistics
from .plan import Plan
from .table import Fit, Table
from .threshold_options import FULL, ThresholdOptions

# The full method's proof needs the whole span of the features. So it drops only what float32 rounding explains,
# and answers a coarser precision with infinite thresholds.
FLOAT32_NOISE = 1e-5


def with_class_columns(table: Table) -> Table:
    """By class, each class gets an indicator column."""
    if table.label is None:
        return table
    return table._replace(features=with_indicators(table.features, table.label, table.classes))


def fit_published(table: Table, plan: Plan, options: ThresholdOptions, whitening: Whitening) -> Fit:
    """`whitening` is that of the table with its class columns."""
    # Infinite for a class too rare for any finite threshold to cover, and otherwise 0.
    rare_bias = order_statistics(torch.zeros(table.size, dtype=torch.float64), table, options)
    extended = with_class_columns(table)
    if plan.method in FULL:
        return _fit_full(extended, plan, rare_bias, options)
    rule = fit_plain(extended, plan.alpha, options, whitening).rule
    fitted = rule(extended.features)
    if table.label is not None:
        weight, offsets = rule.weight.split([rule.width - table.classes, table.classes])
        rule = LinearRule(weight.clone(), rule.bias + offsets + rare_bias, rule.ceiling)
    return Fit(rule, plan, table, fitted, whitening.rank)


def _fit_full(table: Table, plan: Plan, rare_bias: Tensor, options: ThresholdOptions) -> Fit:
    rule = FullRule(
        features=table.features.clone(),
        scores=table.scores.clone(),
        noise=table.noise(FLOAT32_NOISE),
        bias=rare_bias,
        alpha=options.alpha,
        seed=options.seed,
        randomized=options.correction == "full-randomized",
    )
    fitted = table.features.double() @ rule.plain_weight + rule.plain_bias
    return Fit(rule, plan, table, fitted, rule.simplex.rows.shape[1])
