"""`features="auto"`: principal components and confidence, as many as the sample can carry."""

from dataclasses import dataclass

from torch import Tensor

from ._base import Extractor, FeatureMap, View
from ._confidence import Confidence, ConfidenceColumns
from ._penultimate import PCA, Projection, principal_directions

MAX_COMPONENTS = 32
ROWS_PER_COMPONENT = 200
# With fewer rows than this expected on the far side of the threshold, a fit is mostly noise.
MIN_MISSES = 10
# Whitening would blow up a component that bfloat16 rounding drowns, were the model served in it.
BFLOAT16_NOISE = 2**-7


def auto_features() -> tuple[FeatureMap, ...]:
    return AutoPCA(MAX_COMPONENTS), AutoConfidence()


@dataclass(frozen=True)
class AutoPCA(PCA):
    is_optional = True

    def prepare(self, pilot: View, seed: int) -> Extractor:
        return _BudgetedProjection(principal_directions(pilot.penultimate, self.dim, BFLOAT16_NOISE, seed), True)


@dataclass(frozen=True)
class AutoConfidence(Confidence):
    def prepare(self, pilot: View, seed: int) -> Extractor:
        return _BudgetedConfidence()


@dataclass(eq=False)
class NoColumns(Extractor):
    kind = "none"

    def reduce(self, view: View) -> Tensor:
        return view.penultimate[:, :0]

    def expand(self, reduced: Tensor) -> Tensor:
        return reduced[..., :0]


class _BudgetedProjection(Projection):
    def finish(self, reduced: Tensor, is_held_out: Tensor, alpha: float) -> Extractor:
        dim = 0 if _is_tiny(len(reduced), alpha) else len(reduced) // ROWS_PER_COMPONENT
        return Projection(self.directions[:, :dim].clone(), is_fitted=True)


class _BudgetedConfidence(ConfidenceColumns):
    def finish(self, reduced: Tensor, is_held_out: Tensor, alpha: float) -> Extractor:
        return NoColumns() if _is_tiny(len(reduced), alpha) else super().finish(reduced, is_held_out, alpha)


def _is_tiny(n: int, alpha: float) -> bool:
    return n < ROWS_PER_COMPONENT or n * min(alpha, 1 - alpha) < MIN_MISSES
