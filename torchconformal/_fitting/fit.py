"""Fit one rule: choose a plan, fit the head as it says, and add the floors."""

import math

from torch import Tensor

from .._checks import warn
from .._rules.difficulty import COLUMNS
from .._rules.floored import Floor, FlooredRule
from .._rules.linear import CellRule, LinearRule
from .._solvers.whitening import Whitening
from .floors import FLOORS
from .linear import fit_cross_checked, whiten
from .order_statistics import order_statistic, order_statistic_by_cell, order_statistics, warn_of_rare
from .plan import Plan, Shape, choose_plan
from .published import fit_published, with_class_columns
from .table import Fit, LeftOut, Table
from .tails import fit_tails
from .threshold_options import FULL, ThresholdOptions


def fit_rule(table: Table, options: ThresholdOptions) -> Fit:
    """With the default options the plan is "loo", or "static" for under 200 rows, whose features are left constant."""
    _warn_of_infinite_scores(table.scores)
    shape, whitening = _measure(table, options)
    plan = choose_plan(options, shape)
    if plan.warning is not None:
        warn(plan.warning)

    if plan.method == "static" or whitening is None:
        fit = _fit_static(table, plan, options)
    elif plan.method == "cells":
        fit = _fit_cells(table, plan, options)
    elif plan.method in ("loo", "holdout"):
        fit = fit_cross_checked(table, plan, options, whitening)
    else:
        fit = fit_published(table, plan, options, whitening)

    if table.is_from_predictor:  # which gives it `roles`, as `fit_threshold` does not
        fit = _with_floors(fit, options)._replace(tails=fit_tails(fit, options))  # the tails are for p-values
        fit = fit._replace(left_out=_left_out(fit))
    # The features are let go, since each of many targets may have its own.
    return fit._replace(table=table._replace(features=table.features[:, :0].clone()), cross_check=None)


def _fit_static(table: Table, plan: Plan, options: ThresholdOptions) -> Fit:
    scores = table.scores.double()
    bias = order_statistics(scores, table, options, keep_ties=table.is_from_predictor)
    rule = LinearRule(scores.new_zeros(table.features.shape[1]), bias, ceiling=math.inf)
    rank = 1 if table.label is None else len(table.label.unique())
    return Fit(rule, plan, table, table.for_each_row(bias), rank)


def _fit_cells(table: Table, plan: Plan, options: ThresholdOptions) -> Fit:
    """On disjoint groups the quantile regression falls apart into one order statistic a group."""
    cell, cells = table.cells()
    thresholds, is_rare, needed = order_statistic_by_cell(
        table.scores.double(), table.origin, cell, cells, options.alpha, options.delta, table.is_from_predictor
    )
    is_present = cell.bincount(minlength=cells) > 0
    if table.numbered:  # which has warned of these, by their names
        is_rare &= ~table.numbered[0]
    warn_of_rare("groups (by column)", (is_rare & is_present).nonzero()[:, 0], needed)
    return Fit(CellRule(thresholds, bool(table.numbered)), plan, table, thresholds[cell], int(is_present.sum()))


def _with_floors(fit: Fit, options: ThresholdOptions) -> Fit:
    """The rule becomes a `FlooredRule`, which serves the largest of the head's threshold and each floor's."""
    if fit.plan.method == "cells":  # each group has a conformal threshold of its own
        return fit
    suitable = [each for each in FLOORS if not fit.rule.is_infinite and (fit.cross_check or not each.needs_cross_check)]
    floors: list[Floor] = [found for each in suitable if (found := each.fit(fit, options)) is not None]
    # A cross-checked head is wrapped even without floors, since the wrapper takes off the learner's columns.
    if not floors and fit.cross_check is None:
        return fit
    rule = FlooredRule(fit.rule, fit.rule.width - (COLUMNS if fit.difficulty else 0), fit.difficulty, floors)
    return fit._replace(rule=rule, raised=_raised(fit.table, fit.fitted, floors))


def _raised(table: Table, thresholds: Tensor, floors: list[Floor]) -> Tensor:
    design, raised = table.features.double(), thresholds
    for floor in floors:  # each row needs only its own class's threshold, of what may be thousands
        raised = raised.maximum(table.for_each_row(floor(design, thresholds[:, None])))
    return raised


def _left_out(fit: Fit) -> LeftOut | None:
    """An order statistic stays where it is if any row but the one that sets it is left out."""
    table, thresholds = fit.table, fit.fitted
    if fit.cross_check is not None:
        table, residual = fit.cross_check.table, fit.cross_check.left_out_residual
        own = fit.fitted[fit.table.is_held_out] if fit.plan.method == "holdout" else fit.fitted
        thresholds = own.where(~(residual.isfinite() & own.isfinite()), table.scores - residual)
    elif fit.plan.correction != "order-statistic":
        return None
    assert table.number is not None
    floors = fit.rule.floors if isinstance(fit.rule, FlooredRule) else []
    return LeftOut(table.number, _raised(table, thresholds, floors)[:, None])


def plan_for(table: Table, options: ThresholdOptions) -> Plan:
    return choose_plan(options, _measure(table, options)[0])


def _measure(table: Table, options: ThresholdOptions) -> tuple[Shape, Whitening | None]:
    """Whitening the features tells their rank. It is handed on, since the fit needs it too."""
    own = table.without_learners_columns()
    is_finite = order_statistic(table.scores.double(), table.origin, options.alpha, options.delta) < math.inf
    whitening = whiten(own) if is_finite else None
    offsets = sum(len(rare) - 1 for rare in table.numbered.values())
    varies = whitening is not None and whitening.rank + offsets > 1
    if is_finite and options.is_published and table.label is not None and (varies or options.correction in FULL):
        whitening = whiten(with_class_columns(own))
    shape = Shape(
        size=table.origin.effective_size(),
        has_finite_threshold=is_finite,
        columns=own.features.shape[1],
        varies=varies,
        rank=(whitening.rank if whitening else 1) + offsets + (COLUMNS if table.learns else 0),
        is_partition=is_finite and own.is_partition(),
        has_two_halves=bool(table.is_held_out.any() and not table.is_held_out.all()),
        by_class=table.label is not None,
        learns=table.learns,
    )
    return shape, whitening


def _warn_of_infinite_scores(scores: Tensor) -> None:
    count = int(scores.isposinf().count_nonzero())
    if count:
        warn(
            f"{count} of {len(scores)} calibration scores are infinite: the model gives the true label a logit of -inf "
            "or a probability of 0. Only a set of every label covers them. Check its mask, or let it return logits."
        )
