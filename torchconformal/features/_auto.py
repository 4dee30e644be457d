"""`features="auto"`: what suits the task, and as much of it as the sample can carry.

It is two maps, one on the penultimate features and one on the output. Their names and options are part of a
callback's key in checkpoints, so a new default changes only the extractors that they prepare.
"""

from dataclasses import dataclass

from torch import Tensor

from ._base import Census, Extractor, FeatureMap, Pilot, Source
from ._confidence import Confidence, ConfidenceColumns, QuickConfidenceColumns
from ._learned import HiddenProjection
from ._penultimate import BFLOAT16_NOISE, PCA, Projection, principal_directions

MAX_COMPONENTS = 32
ROWS_PER_COMPONENT = 200
# With fewer rows than this expected on the far side of the threshold, a fit is mostly noise.
MIN_MISSES = 10
# However many rows they have, fewer clusters than this cannot check a fit.
MIN_CLUSTERS = 50


def auto_features() -> tuple[FeatureMap, ...]:
    return AutoPCA(MAX_COMPONENTS), AutoConfidence()


@dataclass(frozen=True)
class AutoPCA(PCA):
    """Principal components: for the learner of difficulty where there is one, and otherwise for the head."""

    is_optional = True

    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        directions = principal_directions(pilot.penultimate, self.dim, BFLOAT16_NOISE, seed)
        if pilot.suits_learning:
            return _UnlessTiny(HiddenProjection(directions, is_fitted=True))
        return _UnlessTiny(_BudgetedProjection(directions, is_fitted=True))


@dataclass(frozen=True)
class AutoConfidence(Confidence):
    is_optional = True

    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        if pilot.has_quick_confidence:
            return _UnlessTiny(QuickConfidenceColumns())
        return _UnlessTiny(_WithoutHinges() if pilot.suits_learning else ConfidenceColumns())


@dataclass(eq=False)
class NoColumns(Extractor):
    kind = "none"
    reads = "penultimate"

    def reduce(self, values: Tensor) -> Tensor:
        return values[:, :0]

    def expand(self, reduced: Tensor) -> Tensor:
        return reduced[..., :0]


@dataclass(eq=False)
class _UnlessTiny(Extractor):
    extractor: Extractor

    @property
    def reads(self) -> Source:  # type: ignore[override]
        return self.extractor.reads

    def reduce(self, values: Tensor) -> Tensor:
        return self.extractor.reduce(values)

    def finish(self, reduced: Tensor, census: Census) -> Extractor:
        size = census.size_for(reduced)
        misses = size * max(min(alpha, 1 - alpha) for alpha in census.alphas)
        is_tiny = census.size < MIN_CLUSTERS or size < ROWS_PER_COMPONENT or misses < MIN_MISSES
        return NoColumns() if is_tiny else self.extractor.finish(reduced, census)


class _BudgetedProjection(Projection):
    def finish(self, reduced: Tensor, census: Census) -> Extractor:
        return Projection(self.directions[:, : census.size // ROWS_PER_COMPONENT].clone(), is_fitted=True)


class _WithoutHinges(ConfidenceColumns):
    """The learner bends the threshold where the scores ask for it, and hinges beside it only add noise."""

    def finish(self, reduced: Tensor, census: Census) -> Extractor:
        return ConfidenceColumns()
