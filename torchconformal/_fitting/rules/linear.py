"""Rules that are linear in the features."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..._core.devices import widen
from ..._core.storage.storable import Storable
from .rule import FLOAT32_ROUNDING, Features, Head, round_up


@dataclass(eq=False)
class ByGroup(Storable):
    """A value for each of many disjoint groups. They share one column of the features, which holds their numbers."""

    kind = "by-group"
    column: int
    values: Tensor

    def __call__(self, features: Tensor) -> Tensor:
        return self.values[features[:, self.column].long()]


@dataclass(eq=False)
class LinearRule(Head):
    """`features @ weight + bias`. By class, the bias has K entries. From `ceiling` up, it is infinite.

    A column of group numbers has no weight, and an entry in `offsets` instead. With no weights at all, it is a
    constant, whatever the features.
    """

    kind = "linear"
    weight: Tensor
    bias: Tensor
    ceiling: float
    offsets: list[ByGroup] = field(default_factory=list)

    @property
    def width(self) -> int:
        return len(self.weight)

    @property
    def is_infinite(self) -> bool:
        return bool(self.bias.isposinf().all())

    def __post_init__(self) -> None:
        super().__post_init__()
        self._column = self.weight[:, None]

    def __call__(self, columns: Tensor) -> Tensor:
        threshold = self.as_columns(widen(columns))
        return threshold if self.bias.ndim else threshold[:, 0]

    def as_columns(self, columns: Tensor) -> Tensor:
        if self.weight.shape[0] == 0:
            value = columns.new_zeros(columns.shape[0], 1)
        elif columns.dtype == torch.float64:
            value = columns.mm(self._column)
        else:  # without a matrix product, which a device may compute in less than float32
            terms = columns * self.weight
            value = terms.sum(1, keepdim=True) + FLOAT32_ROUNDING * terms.abs().sum(1, keepdim=True)
        for offset in self.offsets:
            value = value + round_up(offset(columns))[:, None]
        threshold = value.nan_to_num_(math.inf, math.inf, math.inf).add(round_up(self.bias))
        return threshold if self.ceiling == math.inf else threshold.masked_fill(threshold >= self.ceiling, math.inf)

    def linear_part(self, features: Tensor) -> Tensor:
        """Without the bias and the ceiling, for float64 features."""
        return sum((offset(features) for offset in self.offsets), features @ self.weight)

    def fitted_line(self, features: Features) -> Tensor:
        return self.linear_part(features.for_head) + self.bias


@dataclass(eq=False)
class CellRule(Head):
    """A threshold for each of p disjoint indicator columns, and a last one for rows in none."""

    kind = "cells"
    thresholds: Tensor
    is_numbered: bool = False  # the groups come as one column of their numbers instead

    @property
    def width(self) -> int:
        return 1 if self.is_numbered else len(self.thresholds) - 1

    @property
    def is_infinite(self) -> bool:
        return bool(self.thresholds.isposinf().all())

    def __call__(self, columns: Tensor) -> Tensor:
        cell, is_in_one_cell = self.cell_of(widen(columns))
        return torch.where(is_in_one_cell, round_up(self.thresholds[cell]), torch.inf)

    def group_of(self, features: Features) -> Tensor:
        return self.cell_of(features.for_head)[0]

    def cell_of(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return (features[:, 0].long(), features[:, 0] >= 0) if self.is_numbered else cell_of(features)


def cell_of(features: Tensor) -> tuple[Tensor, Tensor]:
    """The column of each row's single one (p if it has none), and whether the row is of that form."""
    indicators = torch.cat([features, 1 - features.sum(1, keepdim=True)], dim=1)
    return indicators.argmax(1), ((indicators == 0) | (indicators == 1)).all(1)
