"""The shift that makes a fit cover `1 - alpha` of its own exact leave-one-out residuals."""

from functools import cached_property

import torch
from torch import Tensor

from .._solvers.exact import Solution
from .._solvers.pinball import DUAL_TOLERANCE
from .._solvers.problem import TIE_SLACK, Problem
from .._solvers.tilted import TiltedSimplex
from .order_statistics import conformal_rank

# A smaller shift is decided by tied rows, which the slack covers already.
NEGLIGIBLE_SHIFT = TIE_SLACK / 2


class Refits:
    """What each row's residual would be had the fit been made without it. No row is refitted twice."""

    def __init__(self, problem: Problem, solution: Solution, alpha: float) -> None:
        self._problem, self._solution, self._alpha = problem, solution, alpha
        self._in_sample = torch.addmv(problem.targets, problem.design, solution.theta, alpha=-1)
        # Only rows with a positive dual can have a positive one, and none is below the row's in-sample residual.
        self._is_missed = solution.dual > DUAL_TOLERANCE
        self._at_least, self._is_exact = self._in_sample.clone(), torch.zeros_like(self._is_missed)

    def shift(self) -> float:
        """The conformal order statistic of those residuals, or 0 if that is not positive.

        Rows are refitted from the fit outward, until the rest cannot change the order statistic.
        """
        missed = self._is_missed.nonzero()[:, 0]
        must_cover = conformal_rank(len(self._in_sample), self._alpha) - (len(self._in_sample) - len(missed))
        if not 0 < must_cover <= len(missed):  # none need be, or the rows are too few for any finite shift
            return 0.0 if must_cover <= 0 else torch.inf
        rows = missed[self._in_sample[missed].argsort()]
        is_untried = torch.ones_like(rows, dtype=torch.bool)
        batch_size = 2 * must_cover + self._problem.design.shape[1] // 2
        while True:
            is_exact, at_least = self._is_exact[rows], self._at_least[rows]
            shift = float(at_least.where(is_exact, torch.inf).kthvalue(must_cover).values)  # it can only fall
            if shift < NEGLIGIBLE_SHIFT:
                return 0.0
            is_undecided = ~is_exact & (at_least < shift)
            if not is_undecided.any():
                return shift * self._problem.scale.unit
            # A row of high leverage takes hundreds of pivots, and a quick try mostly shows that it is too far out.
            if len(batch := (is_undecided & is_untried).nonzero()[:batch_size, 0]):
                self._try_quickly(rows[batch])
                is_untried[batch] = False
            else:
                self._refit(rows[is_undecided][:batch_size])

    def growth(self, is_wanted: Tensor, enough: float = torch.inf) -> Tensor:
        """How much each wanted row's residual grows, in the scores' units. Above `enough`, a lower bound will do."""
        unit, basis = self._problem.scale.unit, self._solution.basis
        # Of many rows that are tied on the fit, the others hold it in place when one leaves.
        can_move_fit = self._in_sample * unit > self._problem.slack
        if basis is not None:
            can_move_fit[basis] = True
        grows = is_wanted & can_move_fit & self._is_missed
        if len(rows := (grows & ~self._is_exact & (self._at_least * unit <= enough)).nonzero()[:, 0]):
            self._refit(rows)
        return (self._at_least - self._in_sample).where(grows, 0) * unit

    @cached_property
    def _simplex(self) -> TiltedSimplex:
        return self._problem.simplex(self._alpha, self._solution)

    def _tilt(self, rows: Tensor) -> Tensor:
        """Above the fit a row's loss is linear, and this tilt cancels it exactly."""
        return self._in_sample.new_full(rows.shape, -self._simplex.quantile)

    def _refit(self, rows: Tensor) -> None:
        lift = self._simplex.lift(self._problem.design[rows], self._tilt(rows))
        self._at_least[rows], self._is_exact[rows] = self._in_sample[rows] - lift, True

    def _try_quickly(self, rows: Tensor) -> None:
        lift, least = self._simplex.quick_lift(self._problem.design[rows], self._tilt(rows))
        self._at_least[rows] = self._in_sample[rows] + least.where(lift.isnan(), -lift)
        self._is_exact[rows] = ~lift.isnan()
