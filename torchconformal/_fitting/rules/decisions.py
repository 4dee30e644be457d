"""A selector's rule."""

from dataclasses import dataclass
from typing import cast

from torch import Tensor

from ..difficulty.predicting import Difficulty
from .linear import CellRule, LinearRule
from .rule import Features, Head, Rule


@dataclass(eq=False)
class DecisionRule(Rule):
    """Its thresholds are each row's cutoff, or one for each predicted class. It may also have learned a confidence."""

    kind = "decisions"

    cutoffs: Head  # of the head's first columns, which are those of the groups
    difficulty: Difficulty | None = None

    @property
    def by_cell(self) -> Tensor:
        """The cutoff of each group, of each predicted class, or of all inputs."""
        return self.cutoffs.thresholds if isinstance(self.cutoffs, CellRule) else cast(LinearRule, self.cutoffs).bias

    def thresholds_for(self, features: Features) -> Tensor:
        return self.cutoffs.as_columns(features.for_head[:, : self.cutoffs.width])

    def expected_error(self, features: Features) -> Tensor | None:
        return None if self.difficulty is None else expected_error(self.difficulty(features))


def expected_error(columns: Tensor) -> Tensor:
    """On an arbitrary scale: the geometric mean of what the networks and the nearby calibration rows predict."""
    return (columns[:, 0] * columns[:, 1]).sqrt()
