"""A selector's rule."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ..._core.devices import widen
from ..difficulty.predicting import Difficulty
from .linear import CellRule, LinearRule
from .rule import Rule, as_columns


@dataclass(eq=False)
class DecisionRule(Rule):
    """B x (1 + C): each row's learned difficulty, or 0, and then its cutoff, or one for each of C predicted classes."""

    kind = "decisions"

    cutoffs: Rule  # of the first columns of the features, which are those of the groups
    difficulty: Difficulty | None = None  # of all columns

    @property
    def width(self) -> int:
        return self.cutoffs.width

    @property
    def by_cell(self) -> Tensor:
        """The cutoff of each group, of each predicted class, or of all inputs."""
        return self.cutoffs.thresholds if isinstance(self.cutoffs, CellRule) else cast(LinearRule, self.cutoffs).bias

    def __call__(self, features: Tensor) -> Tensor:
        cutoffs = as_columns(self.cutoffs(features[:, : self.width]))
        if self.difficulty is None:
            return torch.cat([torch.zeros_like(cutoffs[:, :1]), cutoffs], dim=1)
        return torch.cat([expected_error(self.difficulty(widen(features)))[:, None], cutoffs], dim=1)


def expected_error(columns: Tensor) -> Tensor:
    """On an arbitrary scale: the geometric mean of what the networks and the nearby calibration rows predict."""
    return (columns[:, 0] * columns[:, 1]).sqrt()
