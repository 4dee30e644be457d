"""The shift that makes a fit cover `1 - alpha` of its own exact leave-one-out residuals."""

import torch
from torch import Tensor

from .._solvers.exact import Solution
from .._solvers.pinball import DUAL_TOLERANCE
from .._solvers.problem import TIE_SLACK, Problem
from .order_statistics import conformal_rank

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
    if not 0 < must_cover <= len(missed):  # none need be, or the rows are too few for any finite shift
        return 0.0 if must_cover <= 0 else torch.inf

    in_sample, order = residual[missed].sort()
    rows, simplex = missed[order], problem.simplex(alpha, solution)
    # Above the fit a row's loss is linear, and this tilt cancels it exactly.
    tilt = torch.full_like(in_sample, -simplex.quantile)
    exact, at_least = torch.full_like(in_sample, torch.nan), in_sample.clone()
    is_untried = torch.ones_like(rows, dtype=torch.bool)
    batch_size = 2 * must_cover + problem.design.shape[1] // 2

    while True:
        shift = float(exact.nan_to_num(torch.inf, torch.inf).kthvalue(must_cover).values)  # it can only fall
        if shift < NEGLIGIBLE_SHIFT:
            return 0.0
        is_undecided = exact.isnan() & (at_least < shift)
        if not is_undecided.any():
            return shift * problem.scale.unit
        # A row of high leverage takes hundreds of pivots, and a quick try mostly shows that it is too far out.
        if len(batch := (is_undecided & is_untried).nonzero()[:batch_size, 0]):
            lift, least = simplex.quick_lift(problem.design[rows[batch]], tilt[batch])
            at_least[batch], is_untried[batch] = in_sample[batch] + least, False
        else:
            batch = is_undecided.nonzero()[:batch_size, 0]
            lift = simplex.lift(problem.design[rows[batch]], tilt[batch])
        exact[batch] = in_sample[batch] - lift


def leave_one_out_growth(problem: Problem, solution: Solution, alpha: float, is_wanted: Tensor) -> Tensor:
    """How much the residual of each wanted row grows if the fit is made without it, in the scores' units."""
    residual = torch.addmv(problem.targets, problem.design, solution.theta, alpha=-1) * problem.scale.unit
    # Of many rows that are tied on the fit, the others hold it in place when one leaves.
    can_move_fit = residual > problem.slack
    if solution.basis is not None:
        can_move_fit[solution.basis] = True
    rows = (is_wanted & can_move_fit & (solution.dual > DUAL_TOLERANCE)).nonzero()[:, 0]
    growth = torch.zeros_like(residual)
    if len(rows):
        simplex = problem.simplex(alpha, solution)
        growth[rows] = -simplex.lift(problem.design[rows], torch.full_like(growth[rows], -simplex.quantile))
    return growth * problem.scale.unit
