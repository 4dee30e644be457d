"""The shift that makes a fit cover `1 - alpha` of its own exact leave-one-out residuals."""

import torch

from .._solvers.exact import Solution
from .._solvers.pinball import DUAL_TOLERANCE
from .problem import TIE_SLACK, Problem
from .ranks import conformal_rank

# A smaller shift is decided by tied rows, which the slack covers already.
NEGLIGIBLE_SHIFT = TIE_SLACK / 2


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
    rows, simplex = missed[order], problem.simplex(alpha, solution)
    # Above the fit a row's loss is linear, and this tilt cancels it exactly.
    tilt = torch.full_like(lower_bound, -simplex.quantile)

    first = slice(2 * must_cover + problem.design.shape[1] // 2)
    exact = torch.full_like(lower_bound, torch.nan)
    exact[first] = lower_bound[first] - simplex.quick_lift(problem.design[rows[first]], tilt[first])
    while True:
        shift = float(exact.nan_to_num(torch.inf, torch.inf).kthvalue(must_cover).values)  # it can only fall
        if shift < NEGLIGIBLE_SHIFT:
            return 0.0
        undecided = (exact.isnan() & (lower_bound < shift)).nonzero()[:, 0]
        if len(undecided) == 0:
            return shift * problem.scale.unit
        batch = undecided[first]
        exact[batch] = lower_bound[batch] - simplex.lift(problem.design[rows[batch]], tilt[batch])
