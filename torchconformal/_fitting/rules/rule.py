"""A rule maps the features of B rows to thresholds: B x C, with one column, or one for each class or target.

Whatever a rule cannot judge, such as NaN, gets an infinite threshold.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.storage.storable import Storable

# What a device that works in float32 adds, in rounding errors of the terms of the threshold.
FLOAT32_ROUNDING = 8 * torch.finfo(torch.float32).eps


class Features(NamedTuple):
    """Of B rows, in the type in which their device computes thresholds."""

    for_head: Tensor  # B x p
    for_learner: Tensor | None = None  # B x q: more, which only the learner of difficulty reads

    def whole(self) -> Tensor:
        """The learner's inputs: the head's columns, and then its own."""
        return self.for_head if self.for_learner is None else torch.cat([self.for_head, self.for_learner], dim=1)


@dataclass(eq=False)
class Rule(Storable, ABC):
    def __post_init__(self) -> None:
        self.draws: np.random.Generator | None = None  # of a rule whose thresholds are random

    @abstractmethod
    def thresholds_for(self, features: Features) -> Tensor: ...

    @property
    def is_infinite(self) -> bool:
        """Whether every threshold is."""
        return False

    def is_unfamiliar(self, features: Features) -> Tensor | None:
        """Which rows are unlike those of the calibration, if this rule can tell."""
        return None

    # For p-values. The features are float64, and on the CPU.

    def group_of(self, features: Features) -> Tensor | None:
        """Each row's group, if each group has an order statistic of its own."""
        return None

    def fitted_line(self, features: Features) -> Tensor:
        """B: the linear head alone, from which the calibration's residuals were taken."""
        raise NotImplementedError(f"A rule of the kind {self.kind!r} has no linear head.")

    def pooled(self, scores: Tensor) -> "tuple[Rule, Tensor] | None":
        """If one rule covers all columns of scores (B x H) at once: that rule, and the score that it sees (B x 1)."""
        return None


class RuleWithoutThreshold(Rule):
    """Its task applies it, in `refined`. Serving makes this stand-in infinite for rows that it cannot judge."""

    def thresholds_for(self, features: Features) -> Tensor:
        return features.for_head.new_zeros(features.for_head.shape[0], 1)


class Head(Rule):
    """A rule that is a function of one matrix, with no floors and no learner."""

    @abstractmethod
    def __call__(self, columns: Tensor) -> Tensor:
        """From B x p, to B thresholds, or B x K by class."""

    @property
    @abstractmethod
    def width(self) -> int:
        """p, the number of columns."""

    def as_columns(self, columns: Tensor) -> Tensor:
        """The same as B x 1 or B x K, for columns in their device's working type."""
        threshold = self(columns)
        return threshold if threshold.ndim == 2 else threshold.unsqueeze(1)

    def thresholds_for(self, features: Features) -> Tensor:
        return self.as_columns(features.for_head)


def round_up(threshold: Tensor) -> Tensor:
    """Allow for the rounding of a device that works in float32."""
    return threshold if threshold.dtype == torch.float64 else threshold * (1 + FLOAT32_ROUNDING * threshold.sign())
