"""A feature that is learned from the calibration scores. `_fitting/difficulty` does the learning."""

from dataclasses import dataclass

from ._base import Extractor, FeatureMap, Pilot
from ._penultimate import BFLOAT16_LEAST_SPREAD, Projection, principal_directions

COMPONENTS = 32


@dataclass(frozen=True)
class Learned(FeatureMap):
    """How hard an input is, as nearby calibration samples and a few small networks predict it.

    They read the other features, and principal components of the penultimate ones. If they find nothing that
    predicts the scores, they are dropped. The calibration keeps averages over several samples, and no single one.
    """

    uses_penultimate = is_optional = needs_cross_check = True

    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        if pilot.penultimate.shape[1] == 0:
            return HiddenConfidence()
        return HiddenProjection(principal_directions(pilot.penultimate, COMPONENTS, BFLOAT16_LEAST_SPREAD, seed), True)


@dataclass(eq=False)
class HiddenProjection(Projection):
    kind = "hidden-projection"
    feeds_learner = True


@dataclass(eq=False)
class HiddenConfidence(Extractor):
    """For a model with no layer to read."""

    kind = "hidden-confidence"
    feeds_learner = True
    reads = "confidence"
