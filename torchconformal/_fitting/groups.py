"""The user's groups among a table's features.

A few groups get an indicator column each. Many disjoint groups share one column, which holds their numbers.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.origin import Origin
from .rules.linear import ByGroup, CellRule, cell_of

# Rows that are checked at once.
CHUNK_ROWS = 4096


class GroupColumns(NamedTuple):
    """In the methods, `features` is the head's n x p."""

    indicators: Sequence[int] = ()
    rare: Sequence[int] = ()  # the indicators of groups that are already known to be too small
    numbered: Mapping[int, Tensor] = {}  # for each column of numbers, which of its groups are known to be too small

    @property
    def columns(self) -> list[int]:
        return sorted([*self.indicators, *self.numbered])

    @property
    def extra_rank(self) -> int:
        """What the groups add to a fit's rank, beyond what its columns show."""
        return sum(len(is_rare) - 1 for is_rare in self.numbered.values())

    def for_regression(self, features: Tensor) -> Tensor:
        """With columns of numbers made constant. A fit then gives them no weight, whatever they hold later."""
        return _blanked(features, list(self.numbered))

    def without_groups(self, features: Tensor) -> Tensor:
        return _blanked(features, self.columns)

    def zero_offsets(self) -> list[ByGroup]:
        """An intercept for each numbered group, since those cannot have a weight."""
        return [ByGroup(column, torch.zeros(len(rare), dtype=torch.float64)) for column, rare in self.numbered.items()]

    def members(self, features: Tensor) -> dict[int, Tensor]:
        """The rows of each group that has an indicator, by its column."""
        return {column: features[:, column].nonzero()[:, 0] for column in self.indicators}

    def members_by_number(self, column: int, features: Tensor, origin: Origin) -> list[tuple[Tensor, Origin]]:
        return origin.by_cell(features[:, column].long(), len(self.numbered[column]))

    # For features that say only which of some disjoint groups a row is in. Each such group is a *cell*.

    def is_partition(self, features: Tensor) -> bool:
        if self.numbered:
            return features.shape[1] == 1
        return all(cell_of(rows.double())[1].all() for rows in features.split(CHUNK_ROWS))

    def cells(self, features: Tensor) -> tuple[Tensor, int]:
        """The number of each row's cell, and how many cells there are."""
        if self.numbered:
            return features[:, 0].long(), len(self.numbered[0])
        return cell_of(features.double())[0], features.shape[1] + 1

    def newly_rare(self, is_rare: Tensor) -> Tensor:
        """Of these cells, those that the feature map has not already named in a warning."""
        return is_rare & ~self.numbered[0] if self.numbered else is_rare

    def cell_rule(self, thresholds: Tensor) -> CellRule:
        return CellRule(thresholds, is_numbered=bool(self.numbered))


def _blanked(features: Tensor, columns: list[int]) -> Tensor:
    return features.index_fill(1, torch.tensor(columns), 0) if columns else features
