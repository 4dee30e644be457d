"""Fit the linear head, and measure how far it falls short on rows that it has not seen."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._devices import solving
from .._solvers.minibatch import solve_minibatch
from .._solvers.whitening import Whitening, fit_whitening
from .leave_one_out import leave_one_out_growth, leave_one_out_shift
from .options import ThresholdOptions
from .order_statistics import order_statistic
from .problem import Problem
from .rules import LinearRule
from .sample import Sample

# An output is a linear function of the penultimate features, but for rounding. A fit that leaned on that
# difference would go wild in another precision.
BFLOAT16_NOISE = 2**-8
# Rows with clusters or weights are left out a fold at a time, not a row at a time.
FOLDS = 5


class Head(NamedTuple):
    rule: LinearRule
    rank: int
    slack: float  # the part of the bias that keeps tied scores in the set
    shift: float = 0.0  # the part that makes up for the fit's undercoverage

    def shifted(self, shift: float) -> Self:
        return self._replace(rule=LinearRule(self.rule.weight, self.rule.bias + shift, self.rule.ceiling), shift=shift)

    def residual(self, sample: Sample) -> Tensor:
        """Positive where the head misses."""
        return sample.scores.double() - sample.features.double() @ self.rule.weight - self.rule.bias


def whiten(sample: Sample) -> Whitening:
    return fit_whitening(sample.features, sample.noise(BFLOAT16_NOISE))


def fit_plain(sample: Sample, alpha: float, options: ThresholdOptions, whitening: Whitening | None = None) -> Head:
    """The quantile regression as it is. It covers its own rows, and new ones a little less."""
    problem = _pose(sample, whitening or whiten(sample), options.seed)
    with solving():
        if options.solver == "lp":
            theta = problem.solve(alpha).theta
        else:
            theta = solve_minibatch(problem.design, problem.targets, 1 - alpha, options.seed)
    return _head(problem, theta)


def fit_and_shift(
    sample: Sample, alpha: float, options: ThresholdOptions, whitening: Whitening, exact_for: Tensor | None
) -> tuple[Head, Tensor]:
    """A head that covers `1 - alpha` of the rows when each is left out, and their residuals when they are.

    Leaving out single rows is dear. So a residual is exact only where `exact_for` is true, and elsewhere has only
    the right sign. Without `exact_for`, the residuals are just those of the fit.
    """
    if not sample.sampling.is_plain:
        residual = _out_of_fold_residual(sample, alpha, options)
        shift = max(0.0, order_statistic(residual, sample.sampling, alpha))
        return fit_plain(sample, alpha, options, whitening).shifted(shift), residual - shift

    problem = _pose(sample, whitening, options.seed)
    with solving():
        solution = problem.solve(alpha)
        shift = leave_one_out_shift(problem, solution, alpha)
    head = _head(problem, solution.theta).shifted(shift)
    residual = head.residual(sample)
    if exact_for is None:
        return head, residual
    with solving():
        growth = leave_one_out_growth(problem, solution, alpha, exact_for | (residual <= 0))
    return head, residual + growth


def _out_of_fold_residual(sample: Sample, alpha: float, options: ThresholdOptions) -> Tensor:
    fold = sample.sampling.folds(sample.size, FOLDS, options.seed)
    residual = torch.empty(sample.size, dtype=torch.float64)
    for is_left_out in fold == fold.unique()[:, None]:
        head = fit_plain(sample.subset(~is_left_out), alpha, options)
        residual[is_left_out] = head.residual(sample.subset(is_left_out))
    return residual


def _pose(sample: Sample, whitening: Whitening, seed: int) -> Problem:
    weight = None if sample.sampling.is_plain else sample.sampling.weights(sample.size)
    return Problem.pose(whitening, sample.features, sample.scores, seed, weight)


def _head(problem: Problem, theta: Tensor) -> Head:
    return Head(LinearRule(*problem.affine(theta), problem.ceiling), problem.whitening.rank, problem.slack)
