"""Fit one rule: choose a plan, fit the head as it says, add the floors, and keep what p-values need."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.checks import warn
from .._core.origin import Origin
from .._solvers.whitening import Whitening
from .class_columns import with_class_columns
from .difficulty.predicting import COLUMNS
from .floors import FLOORS
from .linear import whiten
from .method import HeadFit, Plan, Shape
from .methods import method_of
from .methods.order_statistics import Static
from .order_statistics import SUM_ROUNDING, order_statistic, tie_slack
from .rules.floored import Floor, FlooredRule
from .rules.p_value_table import Tails
from .rules.rule import Rule
from .table import Table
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


class LeftOut(NamedTuple):
    """The thresholds, with their floors, that some rows would have got had they not been fitted."""

    rows: Tensor  # their numbers
    thresholds: Tensor  # a column for each of the rule's columns of scores


class Fit(NamedTuple):
    """A finished rule."""

    rule: Rule  # the head with its floors
    head: HeadFit
    in_sample_coverage: float
    tails: Tails | None = None  # for p-values
    left_out: LeftOut | None = None  # None for the published methods, which leave no row out


def fit_rule(table: Table, options: ThresholdOptions) -> Fit:
    """The rule that a predictor serves."""
    head = fit_head(table, options)
    floors = _fit_floors(head, options)
    coverage = _coverage(head.table, _raised(head.table, head.fitted, floors))
    # The features are dropped, since each of many targets may have its own.
    summary = head._replace(table=table.without_features(), cross_check=None)
    return Fit(_with_floors(head, floors), summary, coverage, fit_tails(head, options), _left_out(head, floors))


def fit_head(table: Table, options: ThresholdOptions) -> HeadFit:
    """By default the method is "loo". If the features are constant, as they are on little data, it is `Static`."""
    if not table.kind.has_ceiling:
        _warn_of_infinite_scores(table.scores)
    shape, whitening = _measure(table, options)
    plan = _choose_plan(options, shape)
    if plan.warning is not None:
        warn(plan.warning)
    return plan.method.fit(table, plan, options, whitening)


def without_floors(head: HeadFit) -> Fit:
    return Fit(head.rule, head, _coverage(head.table, head.fitted))


def _coverage(table: Table, thresholds: Tensor) -> float:
    is_covered = table.or_always_covered(table.scores.double() <= thresholds)
    return table.origin.mean(is_covered & table.scores.isfinite() if table.kind.has_ceiling else is_covered)


def _choose_plan(options: ThresholdOptions, shape: Shape) -> Plan:
    method = method_of(options)
    is_constant = not (shape.varies or shape.learns) and method.needs_features_to_vary(shape)
    return (
        Plan(Static(), options.alpha) if is_constant or not shape.has_finite_threshold else method.plan(options, shape)
    )


def _fit_floors(fit: HeadFit, options: ThresholdOptions) -> list[Floor]:
    if not fit.plan.method.takes_floors or fit.rule.is_infinite:
        return []
    suitable = [each for each in FLOORS if fit.cross_check or not each.needs_cross_check]
    return [found for each in suitable if (found := each.fit(fit, options)) is not None]


def _with_floors(fit: HeadFit, floors: list[Floor]) -> Rule:
    return FlooredRule(fit.rule, fit.difficulty, floors) if floors or fit.difficulty else fit.rule


def _raised(table: Table, thresholds: Tensor, floors: list[Floor]) -> Tensor:
    design, raised = table.features.double(), thresholds
    for floor in floors:  # each row needs only its own class's threshold, of what may be thousands
        raised = raised.maximum(table.for_each_row(floor(design, thresholds[:, None])))
    return raised


def _left_out(fit: HeadFit, floors: list[Floor]) -> LeftOut | None:
    if (left_out := fit.plan.method.left_out(fit)) is None:
        return None
    table, thresholds = left_out
    assert table.number is not None
    return LeftOut(table.number, _raised(table, thresholds, floors)[:, None])


def plan_for(table: Table, options: ThresholdOptions) -> Plan:
    return _choose_plan(options, _measure(table, options)[0])


def _measure(table: Table, options: ThresholdOptions) -> tuple[Shape, Whitening | None]:
    """Whitening the features tells their rank. It is handed on, since the fit needs it too."""
    is_finite = order_statistic(table.scores.double(), table.origin, options.alpha, options.delta) < math.inf
    whitening = whiten(table) if is_finite else None
    offsets = table.groups.extra_rank
    varies = whitening is not None and whitening.rank + offsets > 1
    method = method_of(options)
    if is_finite and method.needs_fixed_features and table.label is not None and (varies or method.covers_span):
        whitening = whiten(with_class_columns(table))
    shape = Shape(
        size=table.origin.effective_size(),
        has_finite_threshold=is_finite,
        columns=table.features.shape[1],
        varies=varies,
        rank=(whitening.rank if whitening else 1) + offsets + (COLUMNS if table.learns else 0),
        is_partition=is_finite and not table.kind.has_ceiling and table.groups.is_partition(table.features),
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
