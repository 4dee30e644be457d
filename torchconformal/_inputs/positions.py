"""Outputs with a prediction at each position, such as tokens or pixels, as one row a position."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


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


def nearest_cells(coarse: Sequence[int], fine: Sequence[int], device: torch.device) -> Tensor:
    """For each position of the fine grid, the flat index of the cell of the coarse one that holds its centre."""
    if not coarse:
        return torch.zeros(math.prod(fine), dtype=torch.long, device=device)
    index = torch.zeros((), dtype=torch.long, device=device)
    for cells, size in zip(coarse, fine, strict=True):
        index = index[..., None] * cells + (2 * torch.arange(size, device=device) + 1) * cells // (2 * size)
    return index.flatten()
