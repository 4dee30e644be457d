"""`features="auto"`: what suits the task, and as much of it as the sample can carry.

It is two maps, one on the penultimate features and one on the output. Their names and options are part of a
callback's key in checkpoints, so a new default changes only the extractors that they prepare.
"""

from dataclasses import dataclass

from torch import Tensor

from ._base import Census, Extractor, FeatureMap, Pilot
from ._confidence import Confidence, ConfidenceColumns, QuickConfidenceColumns
from ._learned import HiddenProjection
from ._penultimate import BFLOAT16_LEAST_SPREAD, PCA, Projection, principal_directions

MAX_COMPONENTS = 32
ROWS_PER_COMPONENT = 200
# With fewer rows than this expected on the far side of the threshold, a fit is mostly noise.
MIN_MISSES = 10
# However many rows they have, fewer clusters than this cannot check a fit.
MIN_CLUSTERS = 50


class _Auto(FeatureMap):
    is_optional = True

    def suits(self, reduced: Tensor, census: Census, alpha: float) -> bool:
        size = census.size_for(reduced)
        return census.size >= MIN_CLUSTERS and size >= ROWS_PER_COMPONENT and size * min(alpha, 1 - alpha) >= MIN_MISSES


@dataclass(frozen=True)
class AutoPCA(_Auto, PCA):
    """Principal components: for the learner of difficulty where there is one, and otherwise for the head."""

    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        directions = principal_directions(pilot.penultimate, self.dim, BFLOAT16_LEAST_SPREAD, seed)
        return (HiddenProjection if pilot.suits_learning else _BudgetedProjection)(directions, is_fitted=True)


@dataclass(frozen=True)
class AutoConfidence(_Auto, Confidence):
    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        if pilot.has_quick_confidence:
            return QuickConfidenceColumns()
        return _WithoutHinges() if pilot.suits_learning else ConfidenceColumns()


@dataclass(eq=False)
class NoColumns(Extractor):
    kind = "none"
    reads = "penultimate"

    def reduce(self, values: Tensor) -> Tensor:
        return values[:, :0]

    def expand(self, reduced: Tensor) -> Tensor:
        return reduced[..., :0]


class _BudgetedProjection(Projection):
    def finish(self, reduced: Tensor, census: Census) -> Extractor:
        return Projection(self.directions[:, : census.size // ROWS_PER_COMPONENT].clone(), is_fitted=True)


class _WithoutHinges(ConfidenceColumns):
    """The learner bends the threshold where the scores ask for it, and hinges beside it only add noise."""

    def finish(self, reduced: Tensor, census: Census) -> Extractor:
        return ConfidenceColumns()
