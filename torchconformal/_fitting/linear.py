"""Fit the linear head, and measure how far it falls short on rows that it has not seen."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._devices import solving
from .._rules.linear import LinearRule
from .._solvers.minibatch import solve_minibatch
from .._solvers.problem import Problem
from .._solvers.whitening import Whitening, fit_whitening
from .leave_one_out import leave_one_out_growth, leave_one_out_shift
from .order_statistics import order_statistic
from .table import Table
from .threshold_options import ThresholdOptions

# An output is a linear function of the penultimate features, but for rounding. A fit that leaned on that
# difference would go wild in another precision.
BFLOAT16_NOISE = 2**-8
# Rows with clusters, weights or copies are left out a fold at a time, not a row at a time.
FOLDS = 5


class Line(NamedTuple):
    rule: LinearRule
    rank: int
    slack: float  # the part of the bias that keeps tied scores in the set
    shift: float = 0.0  # the part that makes up for the fit's undercoverage

    def shifted(self, shift: float) -> Self:
        return self._replace(rule=LinearRule(self.rule.weight, self.rule.bias + shift, self.rule.ceiling), shift=shift)

    def residual(self, table: Table) -> Tensor:
        """Positive where the head misses."""
        return table.scores.double() - table.features.double() @ self.rule.weight - self.rule.bias


def whiten(table: Table) -> Whitening:
    return fit_whitening(table.features, table.noise(BFLOAT16_NOISE))


def fit_plain(table: Table, alpha: float, options: ThresholdOptions, whitening: Whitening | None = None) -> Line:
    """The quantile regression as it is. It covers its own rows, and new ones a little less."""
    problem = _pose(table, whitening or whiten(table), options.seed)
    with solving():
        if options.solver == "lp":
            theta = problem.solve(alpha).theta
        else:
            theta = solve_minibatch(problem.design, problem.targets, 1 - alpha, options.seed)
    return _line(problem, theta)


def fit_and_shift(
    table: Table, alpha: float, options: ThresholdOptions, whitening: Whitening, exact_for: Tensor | None
) -> tuple[Line, Tensor]:
    """A head that covers `1 - alpha` of the rows when each is left out, and their residuals when they are.

    Leaving out single rows is dear. So a residual is exact only where `exact_for` is true, and elsewhere has only
    the right sign. Without `exact_for`, the residuals are just those of the fit.
    """
    if not table.origin.is_plain or table.origin.copies():
        residual = _out_of_fold_residual(table, alpha, options)
        shift = max(0.0, order_statistic(residual, table.origin, alpha))
        return fit_plain(table, alpha, options, whitening).shifted(shift), residual - shift

    problem = _pose(table, whitening, options.seed)
    with solving():
        solution = problem.solve(alpha)
        shift = leave_one_out_shift(problem, solution, alpha)
    line = _line(problem, solution.theta).shifted(shift)
    residual = line.residual(table)
    if exact_for is None:
        return line, residual
    with solving():
        growth = leave_one_out_growth(problem, solution, alpha, exact_for | (residual <= 0))
    return line, residual + growth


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
