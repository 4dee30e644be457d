"""`features="auto"`, and the plain maps that it can come to. `_calibration/settings` chooses among those."""

from dataclasses import dataclass

from torch import Tensor

from ._base import DataSummary, Extractor, Pilot
from ._confidence import Confidence, ConfidenceColumns, QuickConfidenceColumns
from ._learned import HiddenProjection
from ._penultimate import BFLOAT16_LEAST_SPREAD, PCA, Projection, principal_directions

MAX_COMPONENTS = 32
ROWS_PER_COMPONENT = 200


# "auto" is these two maps, which are replaced before they are used. Their names and options are stored, and are part
# of a callback's key in checkpoints, so a new default must not change them.


@dataclass(frozen=True)
class AutoPCA(PCA):
    is_optional = True


@dataclass(frozen=True)
class AutoConfidence(Confidence):
    is_optional = True


class BudgetedPCA(PCA):
    """One principal component for every `ROWS_PER_COMPONENT` calibration samples, up to `dim`."""

    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        return _BudgetedProjection(principal_directions(pilot.penultimate, self.dim, BFLOAT16_LEAST_SPREAD, seed), True)


class LearnerPCA(PCA):
    """Principal components that go to the learner of difficulty, and not to the head."""

    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        return HiddenProjection(principal_directions(pilot.penultimate, self.dim, BFLOAT16_LEAST_SPREAD, seed), True)


class CheapConfidence(Confidence):
    """The task's measures of confidence that need no sort of all labels."""

    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        return QuickConfidenceColumns()


class UnbentConfidence(Confidence):
    """Without hinges. The learner of difficulty can bend the threshold itself, so they would only add noise."""

    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        return _WithoutHinges()


@dataclass(eq=False)
class NoColumns(Extractor):
    """Takes the place of an extractor for which there was too little data."""

    kind = "none"
    reads = "penultimate"

    def reduce(self, values: Tensor) -> Tensor:
        return values[:, :0]

    def expand(self, reduced: Tensor) -> Tensor:
        return reduced[..., :0]


class _BudgetedProjection(Projection):
    def finish(self, reduced: Tensor, data: DataSummary) -> Extractor:
        return Projection(self.directions[:, : data.size // ROWS_PER_COMPONENT].clone(), is_fitted=True)


class _WithoutHinges(ConfidenceColumns):
    def finish(self, reduced: Tensor, data: DataSummary) -> Extractor:
        return ConfidenceColumns()
