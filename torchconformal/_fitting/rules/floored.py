"""A predictor's threshold: the largest of a head and of some floors, which step in where the head cannot be trusted.

A floor only ever raises a threshold, so whatever is proved of the head holds for the result. `_fitting/floors.py`
has the floors.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.storage.storable import Storable
from ..difficulty.predicting import Difficulty
from .rule import Features, Head, Rule


@dataclass(eq=False)
class Floor(Storable, ABC):
    @abstractmethod
    def __call__(self, design: Tensor, fitted: Tensor) -> Tensor:
        """Least thresholds that broadcast to the head's (B x C), from those and its columns (B x d)."""

    @property
    def is_infinite(self) -> bool:
        return False

    def is_unfamiliar(self, design: Tensor) -> Tensor | None:
        """Which rows are unlike those of the calibration, if this floor can tell."""
        return None


@dataclass(eq=False)
class FlooredRule(Rule):
    kind = "floored"
    head: Head
    difficulty: Difficulty | None  # which adds columns for the head
    floors: list[Floor]

    def __post_init__(self) -> None:
        self.draws = self.head.draws

    @property
    def is_infinite(self) -> bool:
        return self.head.is_infinite or any(floor.is_infinite for floor in self.floors)

    def thresholds_for(self, features: Features) -> Tensor:
        design = head_columns(features, self.difficulty)
        threshold = fitted = self.head.as_columns(design)
        for floor in self.floors:
            threshold = threshold.maximum(floor(design, fitted))
        return threshold

    def is_unfamiliar(self, features: Features) -> Tensor | None:
        design = head_columns(features, self.difficulty)
        return next((flags for floor in self.floors if (flags := floor.is_unfamiliar(design)) is not None), None)

    def fitted_line(self, features: Features) -> Tensor:
        return self.head.fitted_line(Features(head_columns(features, self.difficulty)))


def head_columns(features: Features, difficulty: Difficulty | None) -> Tensor:
    return features.for_head if difficulty is None else torch.cat([features.for_head, difficulty(features)], dim=1)
