"""Outputs with a prediction at each position, such as tokens or pixels, as one row a position."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

Index = TypeVar("Index", int, Tensor)


class Layout(NamedTuple):
    """Which axes are positions. A tensor is B x positions x ..., or has one axis of channels before them."""

    axes: int
    has_channels_first: bool  # of the output
    target_has_channels_first: bool

    def grid(self, output: Tensor) -> Sequence[int]:
        first = 1 + self.has_channels_first
        if output.ndim < first + self.axes:
            raise ValueError(
                f"The model's output has shape {tuple(output.shape)}, but it was calibrated on outputs with "
                f"{self.axes} axes of positions. Keep the batch dimension."
            )
        return output.shape[first : first + self.axes]

    def by_position(self, tensor: Tensor, has_channels_first: bool) -> Tensor:
        """B x P x whatever else the tensor has."""
        first = 1 + has_channels_first
        return tensor.flatten(first, first + self.axes - 1).movedim(first, 1)


def from_rows(rows: Tensor, grid: Sequence[int], has_channels_first: bool) -> Tensor:
    """The inverse: from B P or B P x C, to B x grid with any channels first or last."""
    channels = rows.shape[1:] or ((1,) if has_channels_first else ())
    spread = rows.reshape(-1, *grid, *channels)
    return spread.movedim(-1, 1) if has_channels_first else spread


def nearest_cell(position: Index, cells: int, size: int) -> Index:
    """Of `cells` equal parts of an axis of `size` positions, the one that holds that position's centre."""
    return (2 * position + 1) * cells // (2 * size)


def nearest_cells(
    coarse: Sequence[int], fine: Sequence[int], device: torch.device, start: int = 0, stop: int | None = None
) -> Tensor:
    """The flat index in the coarse grid for each position of the fine one, from `start` to `stop` of its first axis."""
    spans = [(start, fine[0] if stop is None else stop), *[(0, size) for size in fine[1:]]]
    index = torch.zeros((), dtype=torch.long, device=device)
    for cells, size, span in zip(coarse or [1] * len(fine), fine, spans, strict=True):
        index = index[..., None] * cells + nearest_cell(torch.arange(*span, device=device), cells, size)
    return index.flatten()
