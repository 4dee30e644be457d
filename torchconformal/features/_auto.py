"""`features="auto"`: what suits the task, and as much of it as the sample can carry.

It is two maps, one on the penultimate features and one on the output. Their names and options are part of a
callback's key in checkpoints, so a new default changes only the extractors that they prepare.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from .._fitting.methods import method_of
from .._fitting.threshold_options import ThresholdOptions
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
# The shares of those sizes over which the features fade in. With delta they cost half of the sample, for the proof,
# and that loss is small only on a larger one.
RAMP, RAMP_WITH_DELTA, CLUSTER_RAMP, NO_RAMP = (0.4, 1.0), (2.0, 4.0), (0.8, 1.0), (1.0, 1.0)


class _Auto(FeatureMap):
    is_optional = grows_with_sample = True

    def trust(self, reduced: Tensor, census: Census, alpha: float) -> float:
        size, ramp = census.size_for(reduced), census.trust_ramp
        share = min(size / ROWS_PER_COMPONENT, size * min(alpha, 1 - alpha) / MIN_MISSES)
        cluster_ramp = CLUSTER_RAMP if ramp != NO_RAMP else NO_RAMP
        return min(_along(ramp, share), _along(cluster_ramp, census.size / MIN_CLUSTERS))


def _along(ramp: tuple[float, float], share: float) -> float:
    start, full = ramp
    return 1.0 if share >= full else 0.0 if share <= start else (share - start) / (full - start)


def samples_for_full_trust(alpha: float, delta: float | None) -> int:
    usual = max(ROWS_PER_COMPONENT, MIN_MISSES / min(alpha, 1 - alpha))
    return round(usual * (RAMP if delta is None else RAMP_WITH_DELTA)[1])


def trust_ramp(maps: Sequence[FeatureMap], options: ThresholdOptions) -> tuple[float, float]:
    """Features come in gradually, so that no one sample makes sets much larger. The user's own must not fade."""
    if method_of(options).is_published or not all(each.grows_with_sample for each in maps):
        return NO_RAMP
    return RAMP if options.delta is None else RAMP_WITH_DELTA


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
