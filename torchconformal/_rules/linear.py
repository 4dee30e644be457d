"""Rules that are linear in the features."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._devices import widen
from .base import FLOAT32_ROUNDING, Rule, round_up


@dataclass(eq=False)
class LinearRule(Rule):
    """`features @ weight + bias`. By class, the bias has K entries. From `ceiling` up, it is infinite."""

    kind = "linear"
    weight: Tensor
    bias: Tensor
    ceiling: float

    @property
    def width(self) -> int:
        return len(self.weight)

    @property
    def is_infinite(self) -> bool:
        return bool(self.bias.isposinf().all())

    def __call__(self, features: Tensor) -> Tensor:
        features = widen(features)
        value = (features * self.weight).sum(1)
        if value.dtype != torch.float64:
            value = value + FLOAT32_ROUNDING * (features * self.weight).abs().sum(1)
        value = value.nan_to_num(math.inf, math.inf, math.inf)
        threshold = (value[:, None] if self.bias.ndim else value) + round_up(self.bias)
        return threshold if self.ceiling == math.inf else threshold.masked_fill(threshold >= self.ceiling, math.inf)


@dataclass(eq=False)
class CellRule(Rule):
    """A threshold for each of p disjoint indicator columns, and a last one for rows in none."""

    kind = "cells"
    thresholds: Tensor

    @property
    def width(self) -> int:
        return len(self.thresholds) - 1

    @property
    def is_infinite(self) -> bool:
        return bool(self.thresholds.isposinf().all())

    def __call__(self, features: Tensor) -> Tensor:
        cell, is_in_one_cell = cell_of(widen(features))
        return torch.where(is_in_one_cell, round_up(self.thresholds)[cell], torch.inf)


def cell_of(features: Tensor) -> tuple[Tensor, Tensor]:
    """The column of each row's single one (p if it has none), and whether the row is of that form."""
    indicators = torch.cat([features, 1 - features.sum(1, keepdim=True)], dim=1)
    return indicators.argmax(1), ((indicators == 0) | (indicators == 1)).all(1)
