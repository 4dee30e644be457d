"""The one rule that keeps the calibration rows, and solves a problem for each input."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..._core.devices import is_building_graph, place, solving
from ..._core.randomness import Stream, fresh_uniform, generator
from ..._solvers.problem import Problem
from ..._solvers.whitening import fit_whitening
from .rule import Head

# Where the optimum is flat, as when (1 - alpha)(n + 1) is whole, a tilt just short of the quantile picks
# its lowest point, which is the threshold. This costs a share of 1e-7 of alpha.
TILT_MARGIN = 1e-7
# Queries whose class indicators are built at once.
BY_CLASS_ELEMENTS = 2**22


@dataclass(eq=False)
class FullRule(Head):
    """The full conformal threshold of Gibbs, Cherian and Candes: one tilted LP a query, on the CPU."""

    kind = "full"
    features: Tensor  # of the calibration rows; by class, the last K columns are class indicators
    scores: Tensor
    noise: Tensor  # how far each column may be off
    bias: Tensor  # 0; by class K entries, infinite for the classes that are always in the set
    alpha: float
    seed: int
    randomized: bool

    def __post_init__(self) -> None:
        with solving():
            problem = Problem.pose(fit_whitening(self.features, self.noise), self.features, self.scores, self.seed)
            solution = problem.solve(self.alpha)
            self.simplex = problem.simplex(self.alpha, solution)
        self.whitening, self.unit, self.ceiling = problem.whitening, problem.scale.unit, problem.ceiling
        self.plain_weight, self.plain_bias = problem.affine(solution.theta)  # the fit without any query
        self.draws = generator(self.seed, Stream.DUAL_LEVELS) if self.randomized else None

    @property
    def width(self) -> int:
        return self.features.shape[1] - (len(self.bias) if self.bias.ndim else 0)

    def on(self, device: torch.device) -> Self:
        return self

    def __call__(self, features: Tensor) -> Tensor:
        if is_building_graph():
            raise RuntimeError(
                "correction='full' and 'full-randomized' solve a linear program for each input, which cannot "
                "be exported or compiled. Calibrate with correction='loo' or 'holdout' instead."
            )
        with solving():
            queries = features.detach().cpu().double()
            tilt = self._tilts(queries)
            threshold = self._by_class(queries, tilt) if self.bias.ndim else self._thresholds(queries, tilt)
        return place(threshold.clone(), features.device)

    def _tilts(self, queries: Tensor) -> Tensor:
        quantile = self.simplex.quantile
        if self.draws is None:
            return queries.new_full((len(queries),), quantile * (1 - TILT_MARGIN))
        return quantile - fresh_uniform(self.draws, queries @ self.plain_weight[: self.width] / self.unit)

    def _thresholds(self, queries: Tensor, tilt: Tensor) -> Tensor:
        design = self.whitening.design(queries)
        fitted = queries @ self.plain_weight + self.plain_bias
        known = (fitted.isfinite() & ~self.whitening.outside_span(queries, design)).nonzero()[:, 0]
        threshold = fitted[known].add_(self.simplex.lift(design[known], tilt[known]), alpha=self.unit)
        return torch.full_like(fitted, torch.inf).index_copy_(
            0, known, threshold.masked_fill_(threshold >= self.ceiling, torch.inf)
        )

    def _by_class(self, queries: Tensor, tilt: Tensor) -> Tensor:
        classes = len(self.bias)
        asked = self.bias.isfinite().nonzero()[:, 0]
        threshold = queries.new_full((len(queries), classes), torch.inf)
        chunk = max(1, BY_CLASS_ELEMENTS // (classes * len(self.plain_weight)))
        for rows in torch.arange(len(queries)).split(chunk):
            row, label = rows.repeat_interleave(len(asked)), asked.repeat(len(rows))
            threshold[row, label] = self._thresholds(with_indicators(queries[row], label, classes), tilt[row])
        return threshold


def with_indicators(features: Tensor, label: Tensor, classes: int) -> Tensor:
    indicators = torch.zeros(len(label), classes, dtype=torch.float64).scatter_(1, label[:, None], 1)
    return torch.cat([features.double(), indicators], dim=1)
