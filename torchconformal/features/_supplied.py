"""Features that the user supplies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core.convert.arrays import as_tensor
from .._core.convert.identifiers import as_membership, name_of
from .._core.devices import working_dtype
from .._fitting.order_statistics import rows_needed, warn_of_rare
from ._base import DataSummary, Extractor, FeatureMap, KnownGroup, Pilot

# More disjoint groups than this share one column. With a column each, the fit's time would grow with their cube.
MAX_INDICATORS = 128


@dataclass(frozen=True)
class Custom(FeatureMap):
    """Your own features.

    Args:
        fn: Maps the model's first input to B x p numbers.
    """

    reads_inputs = True
    fn: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"Custom takes a function of the model's input, got {type(self.fn).__name__}.")

    def read(self, first_input: Any, groups: Any, numbers_as_text: bool = False) -> Tensor:
        features = as_tensor("The result of Custom's function", self.fn(first_input))
        return features.flatten(1) if features.ndim > 1 else features.reshape(-1, 1)

    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        return SuppliedColumns(_row_shape(pilot))


@dataclass(frozen=True)
class Groups(FeatureMap):
    """Your groups, as B ids, names or dates, or as a B x G boolean matrix if they overlap.

    A member of a group that calibration never saw, or saw fewer than `1 / alpha - 1` times, gets the whole label set
    or an infinite interval. Disjoint groups may number thousands. Overlapping ones cost a feature each.

    Args:
        fn: Computes them from the model's first input. Without it they come from the batch (its third item, or the key
            "groups") and from `forward(x, groups=...)`.
    """

    gives_groups = True
    fn: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if self.fn is not None and not callable(self.fn):
            raise TypeError(
                f"Groups takes a function of the model's input, got {type(self.fn).__name__}. To supply the "
                "ids yourself, use Groups() and put them in each batch as its third item."
            )

    @property
    def takes_groups(self) -> bool:
        return self.fn is None

    @property
    def reads_inputs(self) -> bool:
        return self.fn is not None

    def read(self, first_input: Any, groups: Any, numbers_as_text: bool = False) -> Tensor:
        if self.fn is None and groups is None:
            raise ValueError(
                "Groups() needs each row's group. Put it in the batch (as the third item, or under the key "
                "'groups') and call predictor(x, groups=...), or use Groups(fn) to compute it from the input."
            )
        return as_membership(groups if self.fn is None else self.fn(first_input), numbers_as_text)

    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        return _UncountedGroups(_row_shape(pilot))


@dataclass(eq=False)
class SuppliedColumns(Extractor):
    kind = "supplied"
    reads = "supplied"
    shape: list[int]  # of one row

    def reduce(self, values: Tensor) -> Tensor:
        if list(values.shape[1:]) != self.shape:
            raise ValueError(
                f"The groups or custom features have rows of shape {tuple(values.shape[1:])}, but calibration "
                f"began with {tuple(self.shape)}. Give them in the same form every time."
            )
        return values


class _UncountedGroups(SuppliedColumns):
    def finish(self, reduced: Tensor, data: DataSummary) -> Extractor:
        # A group's size is its number of clusters: many rows of three patients say little about a fourth.
        unit = torch.arange(len(reduced)) if data.cluster is None else data.cluster
        if reduced.ndim == 1:
            ids, group = reduced.unique(return_inverse=True)
        else:
            ids, (row, group) = torch.arange(reduced.shape[1]), reduced.nonzero().unbind(1)
            unit = unit[row]
        counts = ((unit * len(ids) + group).unique() % len(ids)).bincount(minlength=len(ids))
        needed = rows_needed(max(data.alphas))
        warn_of_rare("groups", ids[counts < needed], needed)
        are_many = reduced.ndim == 1 and len(ids) > MAX_INDICATORS and not data.needs_indicators
        names = list(map(name_of, ids.tolist()))
        return (GroupNumbers if are_many else GroupIndicators)(self.shape, ids, counts, counts < needed, names)


@dataclass(eq=False)
class GroupIndicators(SuppliedColumns):
    kind = "groups"
    is_group = True
    ids: Tensor  # G
    counts: Tensor  # G, in the calibration data
    is_rare: Tensor  # G: too few for any finite threshold
    names: list[str] | None = None  # G. Up to format version 4 they were not stored.

    def expand(self, reduced: Tensor) -> Tensor:
        member = reduced[:, None] == self.ids if reduced.ndim == 1 else reduced
        return member.to(working_dtype(reduced.device))

    def is_unknown(self, reduced: Tensor) -> Tensor:
        if reduced.ndim == 1:
            return ~((reduced[:, None] == self.ids) & ~self.is_rare).any(1)
        return (reduced & self.is_rare).any(1)

    def rare_columns(self, width: int) -> list[bool]:
        return self.is_rare.tolist()

    @property
    def groups(self) -> list[KnownGroup]:
        names = self.names or list(map(name_of, self.ids.tolist()))
        return list(map(KnownGroup, self.ids.tolist(), names, self.counts.tolist(), self.is_rare.tolist()))


class GroupNumbers(GroupIndicators):
    """One column, with each row's place among the `ids`, which are sorted."""

    kind = "group-numbers"

    def expand(self, reduced: Tensor) -> Tensor:
        return self._number(reduced)[:, None].to(working_dtype(reduced.device))

    def is_unknown(self, reduced: Tensor) -> Tensor:
        number = self._number(reduced)
        return (self.ids[number] != reduced) | self.is_rare[number]

    def rare_columns(self, width: int) -> list[bool]:
        return [False]

    @property
    def rare_numbers(self) -> Tensor:
        return self.is_rare

    def _number(self, group: Tensor) -> Tensor:
        """A binary search, since ONNX has no `searchsorted`. An unknown id gets the number of a neighbour."""
        number, last = torch.zeros_like(group), len(self.ids) - 1
        for bit in reversed(range(last.bit_length())):
            further = (number + 2**bit).clamp(max=last)
            number = torch.where(self.ids[further] <= group, further, number)
        return number


def _row_shape(pilot: Pilot) -> list[int]:
    assert pilot.supplied is not None
    return list(pilot.supplied.shape[1:])
