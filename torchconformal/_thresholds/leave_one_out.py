"""The shift that makes a fit cover `1 - alpha` of its own exact leave-one-out residuals."""

import torch
from torch import Tensor

from .._solvers.exact import Solution
from .._solvers.pinball import DUAL_TOLERANCE
from .._solvers.tilted import TiltedSimplex
from .problem import TIE_SLACK, Problem
from .ranks import conformal_rank


def leave_one_out_shift(problem: Problem, solution: Solution, alpha: float) -> float:
    """The conformal order statistic of the leave-one-out residuals, or 0 if that is not positive.

    Only rows with a positive dual have a positive one, and none is below the row's in-sample residual.
    So rows are refitted from the fit outward, until the rest cannot change the order statistic.
    """
    residual = torch.addmv(problem.targets, problem.design, solution.theta, alpha=-1)
    missed = (solution.dual > DUAL_TOLERANCE).nonzero()[:, 0]
    must_cover = conformal_rank(len(residual), alpha) - (len(residual) - len(missed))
    if must_cover <= 0:
        return 0.0

    lower_bound, order = residual[missed].sort()
    missed = missed[order]
    simplex = problem.simplex(alpha, solution)
    exact = residual.new_empty(0)
    needed = min(2 * must_cover + problem.design.shape[1] // 2, len(missed))
    while len(exact) < needed:
        rows = missed[len(exact) : needed]
        exact = torch.cat([exact, leave_one_out_residual(simplex, problem.design[rows], residual[rows])])
        shift = float(exact.kthvalue(must_cover).values)
        if shift < TIE_SLACK / 10:  # the rows that decide it are ties, which the slack covers already
            return 0.0
        needed = int(torch.searchsorted(lower_bound, shift))
    return shift * problem.scale.unit


def leave_one_out_residual(simplex: TiltedSimplex, rows: Tensor, residual: Tensor) -> Tensor:
    """For rows with a positive dual: above the fit, a tilt of `-quantile` cancels a row's loss exactly."""
    return residual - simplex.lift(rows, torch.full_like(residual, -simplex.quantile))
