"""Fit the linear head, and shift it by how far it falls short on rows that are left out or held out."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._core.devices import solving
from .._solvers.minibatch import solve_minibatch
from .._solvers.problem import Problem, made_finite
from .._solvers.whitening import Whitening, fit_whitening
from .difficulty.learning import learn_difficulty, predicted_columns
from .difficulty.predicting import COLUMNS, GROWING_COLUMNS, Difficulty
from .leave_one_out import Refits
from .method import MIN_ROWS_PER_COLUMN, CrossCheck, HeadFit, Plan
from .order_statistics import is_too_small, order_statistic, order_statistic_by_cell, order_statistics, quantile_by_cell
from .rules.linear import LinearRule
from .table import Table
from .threshold_options import ThresholdOptions

# Leave-one-out costs about the fourth power of the rank. Above this one, "auto" holds out instead.
MAX_LOO_RANK = 160
# A model's output is a linear function of its penultimate features, up to rounding. A fit that used both could put
# huge weights on that rounding error, and would fail in another precision. So differences this small are ignored.
BFLOAT16_NOISE = 2**-8
# Rows with clusters, weights, copies or numbered groups are left out a fold at a time, not a row at a time.
FOLDS = 5
# A fit falls short in a group of m rows by about 1 / m. Above this size that is lost in the noise.
SMALL_GROUP = 200
# Under `by_class`, the classes' difficulty is capped at this quantile when the head is fitted. A harder class gets a
# constant floor of its own, and so does not enlarge every set.
USUAL_CLASSES = 0.9
BACKFITTING_ROUNDS = 3


class Line(NamedTuple):
    rule: LinearRule
    rank: int
    slack: float  # the part of the bias that keeps tied scores in the set
    shift: float = 0.0  # the part that makes up for the fit's undercoverage

    def shifted(self, shift: float) -> Self:
        return self._replace(rule=replace(self.rule, bias=self.rule.bias + shift), shift=shift)

    def residual(self, table: Table) -> Tensor:
        """Positive where the head misses."""
        return table.scores.double() - self.rule.linear_part(table.features.double()) - self.rule.bias


def fit_cross_checked(table: Table, plan: Plan, options: ThresholdOptions, whitening: Whitening) -> HeadFit:
    """For the plans "loo" and "holdout". `whitening` is that of the head's own features."""
    difficulty, table = _with_difficulty(table, plan, options)  # by default, only a regressor learns one
    whitening = whitening if difficulty is None else whiten(table)
    if plan.method.holds_out:
        line, checked, residual = _fit_holding_out(table, options)
        left_out = residual
    else:
        (line, residual, left_out), checked = _fit_leaving_out(table, whitening, options), table
    fitted, cross_check = line.rule(table.features), CrossCheck(checked, residual, whitening, left_out)
    return HeadFit(line.rule, plan, table, fitted, line.rank, line.shift, line.slack, difficulty, cross_check)


def suits_leave_one_out(options: ThresholdOptions, n: int, rank: int) -> bool:
    return options.solver == "lp" and rank <= MAX_LOO_RANK and rank * MIN_ROWS_PER_COLUMN <= n


def needs_constants(table: Table, options: ThresholdOptions) -> bool:
    """Whether a floor will bring the head to its coverage, overall or in each class.

    Under a ceiling it must: the head counts an infinite score as covered wherever its threshold is high enough.
    """
    return table.label is not None or options.floor is not None or table.kind.has_ceiling


def whiten(table: Table) -> Whitening:
    return fit_whitening(table.groups.for_regression(table.features), table.noise(BFLOAT16_NOISE))


def fit_plain(table: Table, alpha: float, options: ThresholdOptions, whitening: Whitening | None = None) -> Line:
    """Fit a quantile regression, shrunk towards a constant if the trust is below 1. It undercovers new rows a bit."""
    whitening = whitening or whiten(table)
    line = (_fit_with_offsets if table.groups.numbered else _solve)(table, alpha, options, whitening)
    if table.roles.trust == 1:
        return line
    scores, one_cell = made_finite(table.scores.double()), torch.zeros(table.size, dtype=torch.long)
    constant = quantile_by_cell(scores, table.origin.weights(), one_cell, 1, 1 - alpha)[0] + line.slack
    weight, bias = table.roles.trust * line.rule.weight, constant.lerp(line.rule.bias, table.roles.trust)
    return line._replace(rule=replace(line.rule, weight=weight, bias=bias))


def _fit_with_offsets(table: Table, alpha: float, options: ThresholdOptions, whitening: Whitening) -> Line:
    """An intercept for each numbered group, by backfitting: the line and the offsets are fitted in turn.

    That comes near the optimum, in time that grows with the rows and not with the groups.
    """
    offsets, features, weight = table.groups.zero_offsets(), table.features.double(), table.origin.weights()
    for _ in range(BACKFITTING_ROUNDS):
        remainder = table._replace(scores=table.scores - sum(offset(features) for offset in offsets))
        line = _solve(remainder, alpha, options, whitening)
        residual = made_finite(line.residual(remainder)) + line.slack
        for offset in offsets:
            number = features[:, offset.column].long()
            step = quantile_by_cell(residual, weight, number, len(offset.values), 1 - alpha)
            offset.values, residual = offset.values + step, residual - step[number]
    rank = line.rank + table.groups.extra_rank
    return line._replace(rule=replace(line.rule, offsets=offsets), rank=rank)


def _solve(table: Table, alpha: float, options: ThresholdOptions, whitening: Whitening) -> Line:
    problem = _pose(table, whitening, options.seed)
    with solving():
        if options.solver == "lp":
            theta = problem.solve(alpha).theta
        else:
            theta = solve_minibatch(problem.design, problem.targets, 1 - alpha, options.seed)
    return _line(problem, theta)


def _fit_leaving_out(table: Table, whitening: Whitening, options: ThresholdOptions) -> tuple[Line, Tensor, Tensor]:
    is_in_small_group = torch.zeros(table.size, dtype=torch.bool)
    for members in table.members(at_most=SMALL_GROUP).values():
        is_in_small_group[members] = True
    discount = _class_discount(table, options)  # zero, unless each class is to be covered
    line, own, left_out = _fit_and_shift(_discounted(table, discount), options, whitening, is_in_small_group)
    # Floors that correct for overfitting need the left-out residuals. `Widest`, which corrects a wrong shape, does not.
    for_floors = left_out if is_in_small_group.any() or needs_constants(table, options) else own
    return line, for_floors + discount, left_out + discount


def _fit_and_shift(
    table: Table, options: ThresholdOptions, whitening: Whitening, exact_for: Tensor | None = None
) -> tuple[Line, Tensor, Tensor]:
    """A head that is shifted to cover `1 - alpha` of the rows when each is left out, and two kinds of residuals.

    The first residuals are in-sample, since leaving out every row would be slow. The second are exact leave-one-out
    residuals for the rows in the mask `exact_for`, and have the right sign for all others. With clusters or weights,
    whole folds are left out, and both are out-of-fold residuals.
    """
    alpha = options.head_alpha
    if not table.origin.is_plain or table.origin.copies() or table.groups.numbered or table.roles.trust < 1:
        residual = _out_of_fold_residual(table, alpha, options)
        shift = max(0.0, order_statistic(residual, table.origin, alpha))
        return fit_plain(table, alpha, options, whitening).shifted(shift), residual - shift, residual - shift

    problem = _pose(table, whitening, options.seed)
    with solving():
        solution = problem.solve(alpha)
        refits = Refits(problem, solution, alpha)
        shift = refits.shift()
    line = _line(problem, solution.theta).shifted(shift)
    residual = line.residual(table)
    if exact_for is None:
        return line, residual, residual
    # Where no floor reads the residuals' sizes, a row need only be known to be missed.
    needs_sizes = exact_for.any() or table.kind.are_widths
    with solving():
        growth = refits.growth(exact_for | (residual <= 0), math.inf if needs_sizes else shift + 2 * problem.slack)
    return line, residual, residual + growth


def _fit_holding_out(table: Table, options: ThresholdOptions) -> tuple[Line, Table, Tensor]:
    """One half fits the head. The other sets either its shift or a constant floor. Both would void the proof."""
    fitting, held = table.subset(~table.is_held_out), table.subset(table.is_held_out)
    fitting = _discounted(fitting, _class_discount(fitting, options))
    whitening, size = whiten(fitting), fitting.origin.effective_size()
    is_enough = not is_too_small(fitting.origin, options.head_alpha, None)
    if needs_constants(table, options) and is_enough and suits_leave_one_out(options, size, whitening.rank):
        line = _fit_and_shift(fitting, options, whitening)[0]
    else:
        line = fit_plain(fitting, options.head_alpha, options, whitening)
    if not needs_constants(table, options):
        # The slack for ties is added to the residuals, so that the shift does not cancel it.
        shift = float(order_statistics(line.residual(held) + line.slack, held, options, is_half=True))
        if table.origin.copies():  # the held-out half has copies in the other, so the fit has seen it after all
            shift = max(shift, _fit_and_shift(fitting, options, whitening)[0].shift)
        line = line.shifted(shift)
    return line, held, line.residual(held).nan_to_num(-math.inf, math.inf, -math.inf)


def _with_difficulty(table: Table, plan: Plan, options: ThresholdOptions) -> tuple[Difficulty | None, Table]:
    """The learner, and the head's table with the learned columns. Held-out rows have no say in them."""
    for_head = table._replace(for_learner=None)
    if not table.learns:
        return None, for_head
    columns = table.features.shape[1]
    is_held = table.is_held_out if plan.method.holds_out else torch.zeros_like(table.is_held_out)
    if (learned := learn_difficulty(table.subset(~is_held), options.head_alpha, options.seed)) is None:
        return None, for_head
    difficulty, out_of_fold = learned
    design = torch.cat([table.features, table.features.new_empty(table.size, COLUMNS)], dim=1)
    design[~is_held, columns:] = out_of_fold
    design[is_held, columns:] = predicted_columns(difficulty, table, is_held.nonzero()[:, 0])
    for_head = for_head._replace(features=design)

    # If inputs repeat, an out-of-fold prediction is low exactly where the row's own fold scored high. A negative weight
    # would exploit that leak and fail on new rows, so a learned column that gets one is dropped.
    for _ in range(GROWING_COLUMNS):
        weight = fit_plain(for_head.subset(~is_held), options.head_alpha, options).rule.weight
        is_misused = weight[columns:][:GROWING_COLUMNS] < 0
        if not is_misused.any():
            break
        design[:, columns + is_misused.nonzero()[:, 0]] = 0
    return difficulty, for_head


def _class_discount(table: Table, options: ThresholdOptions) -> Tensor:
    """For each row, by how much its class's static threshold exceeds that of the usual classes."""
    scores = table.scores.double()
    if table.label is None:
        return torch.zeros_like(scores)
    static, *_ = order_statistic_by_cell(
        scores, table.origin, table.label, table.kind.classes, options.alpha, None, False
    )
    finite = static[static.isfinite()]
    usual = finite.quantile(USUAL_CLASSES, interpolation="lower") if len(finite) else 0.0
    discount = (static - usual).nan_to_num(0, 0).clamp(min=0)[table.label]
    return discount if table.is_always_covered is None else discount.masked_fill(table.is_always_covered, 0)


def _discounted(table: Table, discount: Tensor) -> Table:
    return table if table.label is None else table._replace(scores=table.scores - discount)


def _out_of_fold_residual(table: Table, alpha: float, options: ThresholdOptions) -> Tensor:
    fold = table.origin.folds(FOLDS, options.seed)
    residual = torch.empty(table.size, dtype=torch.float64)
    for is_left_out in fold == fold.unique()[:, None]:
        line = fit_plain(table.subset(~is_left_out), alpha, options)
        residual[is_left_out] = line.residual(table.subset(is_left_out))
    return residual


def _pose(table: Table, whitening: Whitening, seed: int) -> Problem:
    weight = None if table.origin.is_plain else table.origin.weights()
    return Problem.pose(whitening, table.features, table.scores, seed, weight)


def _line(problem: Problem, theta: Tensor) -> Line:
    return Line(LinearRule(*problem.affine(theta), problem.ceiling), problem.whitening.rank, problem.slack)
