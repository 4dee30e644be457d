"""Fit a head whose coverage is checked on rows that it has not seen, by leaving them out or holding them out."""

import math

import torch
from torch import Tensor

from .._devices import CPU
from .._rules.difficulty import COLUMNS, GROWING_COLUMNS, Difficulty
from .._rules.floored import head_columns
from .._solvers.whitening import Whitening
from .difficulty import learn_difficulty
from .floors import needs_constants, small_groups
from .linear import Line, fit_and_shift, fit_plain, whiten
from .order_statistics import order_statistic_by_cell
from .plan import Plan, suits_leave_one_out
from .static import order_statistics
from .table import HeadFit, Table
from .threshold_options import ThresholdOptions

# By class, the head is fitted as if no class were harder than this share of the classes. Otherwise one class that
# the model neglects would enlarge every set, where a constant of its own covers it for less.
USUAL_CLASSES = 0.9
# The learner needs several kilobytes for each row that it reads.
HELD_ROWS_AT_ONCE = 4096


def fit_cross_checked(table: Table, plan: Plan, options: ThresholdOptions, whitening: Whitening) -> HeadFit:
    """`whitening` is that of the table without the learner's columns."""
    difficulty, own = (
        _with_difficulty(table, plan, options) if table.learns else (None, table.without_learners_columns())
    )
    if plan.method == "holdout":
        line, unseen, residual = _hold_out(own, options)
    else:
        (line, residual), unseen = _leave_out(own, whitening if difficulty is None else whiten(own), options), own
    return HeadFit(
        line.rule, own, line.rule(own.features), line.rank, line.shift, difficulty, (unseen, residual), line.slack
    )


def _with_difficulty(table: Table, plan: Plan, options: ThresholdOptions) -> tuple[Difficulty | None, Table]:
    """The learner, and the head's table with the learned columns. Held-out rows have no say in them."""
    own = table.without_learners_columns()
    columns = own.features.shape[1]
    is_held = table.is_held_out if plan.method == "holdout" else torch.zeros_like(table.is_held_out)
    learned = learn_difficulty(table.subset(~is_held), columns, options.head_alpha, options.seed)
    if learned is None:
        return None, own
    difficulty, out_of_fold = learned
    design = own.features.new_empty(table.size, columns + COLUMNS)
    design[~is_held] = torch.cat([own.features[~is_held], out_of_fold], dim=1)
    served = difficulty.on(CPU)
    for rows in is_held.nonzero()[:, 0].split(HELD_ROWS_AT_ONCE):
        design[rows] = head_columns(table.features[rows], columns, served)
    own = own._replace(features=design)

    # Among rows with equal inputs, the other folds look easy exactly where a row's own fold is hard. A negative
    # weight would use that to fit the calibration rows, and would then miss new ones.
    for _ in range(GROWING_COLUMNS):
        weight = fit_plain(own.subset(~is_held), options.head_alpha, options).rule.weight
        is_misused = weight[columns:][:GROWING_COLUMNS] < 0
        if not is_misused.any():
            break
        design[:, columns + is_misused.nonzero()[:, 0]] = 0
    return difficulty, own


def _leave_out(table: Table, whitening: Whitening, options: ThresholdOptions) -> tuple[Line, Tensor]:
    groups, exact_for = small_groups(table), None
    if groups or needs_constants(table, options):
        exact_for = torch.zeros(table.size, dtype=torch.bool)
        for members in groups.values():
            exact_for[members] = True
    discount = _class_discount(table, options)
    line, residual = fit_and_shift(_less(table, discount), options.head_alpha, options, whitening, exact_for)
    return line, residual + discount


def _hold_out(table: Table, options: ThresholdOptions) -> tuple[Line, Table, Tensor]:
    """One half fits the head. The other sets either its shift or its constants: the proof allows it only one use."""
    fitting, held = table.subset(~table.is_held_out), table.subset(table.is_held_out)
    fitting = _less(fitting, _class_discount(fitting, options))
    whitening, size = whiten(fitting), fitting.origin.effective_size()
    if needs_constants(table, options) and suits_leave_one_out(options, size, whitening.rank):
        line, _ = fit_and_shift(fitting, options.head_alpha, options, whitening, exact_for=None)
    else:
        line = fit_plain(fitting, options.head_alpha, options, whitening)
    if not needs_constants(table, options):
        # Taking the residuals from below the slack keeps it in the final threshold.
        shift = float(order_statistics(line.residual(held) + line.slack, held, options, is_half=True))
        if table.origin.copies():  # the held-out half has copies in the other, so the fit has seen it after all
            shift = max(shift, fit_and_shift(fitting, options.head_alpha, options, whitening, exact_for=None)[0].shift)
        line = line.shifted(shift)
    return line, held, line.residual(held).nan_to_num(-math.inf, math.inf, -math.inf)


def _class_discount(table: Table, options: ThresholdOptions) -> Tensor:
    """For each row, by how much its class's static threshold exceeds that of the usual classes."""
    scores = table.scores.double()
    if table.label is None:
        return torch.zeros_like(scores)
    static, *_ = order_statistic_by_cell(scores, table.origin, table.label, table.classes, options.alpha, None, False)
    finite = static[static.isfinite()]
    usual = finite.quantile(USUAL_CLASSES, interpolation="lower") if len(finite) else 0.0
    discount = (static - usual).nan_to_num(0, 0).clamp(min=0)[table.label]
    return discount if table.is_kept is None else discount.masked_fill(table.is_kept, 0)


def _less(table: Table, discount: Tensor) -> Table:
    return table if table.label is None else table._replace(scores=table.scores - discount)
