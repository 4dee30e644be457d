"""One quantile regression of scores on features, with the handling of ties."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._solvers.exact import Solution, solve_exact
from .._solvers.pinball import Scale, standardize, weighted
from .._solvers.tilted import TiltedSimplex
from .._solvers.whitening import Whitening

# Added to every fitted threshold, as a share of the scores' scale. It is a hundred times the solver's
# jitter, so that scores tied on the fit all stay in the set.
TIE_SLACK = 1e-5
# An infinite score stands in as one this many ranges beyond the finite ones: only its side matters.
INFINITY_STAND_IN = 10.0


class Problem(NamedTuple):
    whitening: Whitening
    design: Tensor  # n x d; with weights, each row and its target are scaled by theirs
    targets: Tensor  # n, the scores, standardised and jittered
    scale: Scale
    slack: float  # in the scores' units
    ceiling: float  # a threshold that reaches this covers the stand-in, and so must be infinite

    @classmethod
    def pose(
        cls, whitening: Whitening, features: Tensor, scores: Tensor, seed: int, weight: Tensor | None = None
    ) -> Self:
        finite = made_finite(scores.double())
        targets, scale = standardize(finite, seed)
        epsilon = torch.finfo(scores.dtype if scores.is_floating_point() else torch.float64).eps
        rounding = epsilon * (abs(scale.centre) + scale.spread)
        # Constant scores have no scale of their own to jitter by.
        scale = scale._replace(spread=scale.spread or rounding or epsilon)
        ceiling = float(finite.max()) if scores.isposinf().any() else torch.inf
        slack = max(TIE_SLACK * scale.unit, rounding)
        design = whitening.design(features)
        if weight is not None:
            design, targets = weighted(design, targets, weight)
        return cls(whitening, design, targets, scale, slack, ceiling)

    def solve(self, alpha: float) -> Solution:
        return solve_exact(self.design, self.targets, 1 - alpha)

    def simplex(self, alpha: float, solution: Solution) -> TiltedSimplex:
        return TiltedSimplex.at_optimum(self.design, self.targets, 1 - alpha, solution)

    def affine(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Weight and bias on raw features, in the scores' units, with the slack."""
        weight, bias = self.whitening.fold(theta * self.scale.unit)
        return weight, bias + self.scale.centre + self.slack


def made_finite(scores: Tensor) -> Tensor:
    is_finite = scores.isfinite()
    if is_finite.all():
        return scores
    lowest, highest = map(float, scores[is_finite].aminmax()) if is_finite.any() else (0.0, 0.0)
    margin = INFINITY_STAND_IN * (highest - lowest or 1.0)
    return scores.clamp(lowest - margin, highest + margin)
