"""A rule maps features (B x p) to thresholds: B, or B x C with a column for each class or target.

Whatever a rule cannot judge, such as NaN, gets an infinite threshold.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._core.storage.storable import Storable

# What a device that works in float32 adds, in rounding errors of the terms of the threshold.
FLOAT32_ROUNDING = 8 * torch.finfo(torch.float32).eps


@dataclass(eq=False)
class Rule(Storable, ABC):
    def __post_init__(self) -> None:
        self.draws: np.random.Generator | None = None  # of a rule whose thresholds are random

    @abstractmethod
    def __call__(self, features: Tensor) -> Tensor: ...

    @property
    @abstractmethod
    def width(self) -> int:
        """p, the number of features."""

    @property
    def is_infinite(self) -> bool:
        """Whether every threshold is."""
        return False

    def is_unfamiliar(self, features: Tensor) -> Tensor | None:
        """Which rows are unlike those of the calibration, if this rule can tell."""
        return None

    # For p-values. The features are float64, and on the CPU.

    def group_of(self, features: Tensor) -> Tensor | None:
        """Each row's group, if each group has an order statistic of its own."""
        return None

    def fitted_line(self, features: Tensor) -> Tensor:
        """B: the linear head alone, from which the calibration's residuals were taken."""
        raise NotImplementedError(f"A rule of the kind {self.kind!r} has no linear head.")

    def pooled(self, scores: Tensor) -> "tuple[Rule, Tensor] | None":
        """If one rule covers all columns of scores (B x H) at once: that rule, and the score that it sees (B x 1)."""
        return None


def round_up(threshold: Tensor) -> Tensor:
    """Allow for the rounding of a device that works in float32."""
    return threshold if threshold.dtype == torch.float64 else threshold * (1 + FLOAT32_ROUNDING * threshold.sign())


def as_columns(threshold: Tensor) -> Tensor:
    return threshold if threshold.ndim == 2 else threshold.unsqueeze(1)
