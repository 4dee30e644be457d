"""Serve a batch a chunk of rows at a time, so that the working space does not grow with the batch.

A row needs a few copies of its outputs and a few hundred more numbers, in float64. For all pixels of a batch at
once, that would be many times the model's own memory.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._calibration.observation import RowOutputs
from ..._core.devices import is_building_graph
from ..._core.positions import Layout, nearest_cell, nearest_cells

# A chunk holds about this many numbers. On a CPU it should stay in the cache. On an accelerator it must be large
# enough to hide the cost of launching kernels.
CPU_NUMBERS, ACCELERATOR_NUMBERS = 2**21, 2**25
# What a row's features and thresholds count as, beside its outputs.
NUMBERS_PER_ROW = 256


class Chunk(NamedTuple):
    """Some whole samples, or some lines of one. A line is an index of the first axis of positions."""

    samples: slice
    lines: slice

    def of(self, tensor: Tensor, line_axis: int | None) -> Tensor:
        """This chunk's part of a tensor of the whole batch."""
        if line_axis is None:
            return tensor[self.samples]
        return tensor[(self.samples, *[slice(None)] * (line_axis - 1), self.lines)]


class BatchOutput(NamedTuple):
    """What the model gave for a batch, before its positions are made into rows."""

    output: Tensor
    penultimate: Tensor | None  # B x F; with positions, B x a grid that may be coarser x F
    supplied: tuple[Tensor | None, ...]
    layout: Layout | None

    @property
    def grid(self) -> Sequence[int]:
        return () if self.layout is None else self.layout.grid(self.output)

    def chunks(self) -> list[Chunk] | None:
        """In the order of the rows, or None if one would do. A graph gets None, since its batch may be of any size."""
        if is_building_graph():
            return None
        samples, grid = self.output.shape[0], self.grid
        limit = CPU_NUMBERS if self.output.is_cpu else ACCELERATOR_NUMBERS
        per_sample = math.prod(self.output.shape[1:]) + NUMBERS_PER_ROW * math.prod(grid)
        if samples * per_sample <= limit:
            return None
        if per_sample <= limit or not grid:
            return [Chunk(some, slice(None)) for some in _slices(samples, limit // per_sample)]
        lines = list(_slices(grid[0], limit * grid[0] // per_sample))
        return [Chunk(sample, some) for sample in _slices(samples, 1) for some in lines]

    def rows(self, chunk: Chunk | None) -> RowOutputs:
        """A row for each sample or position, of a chunk or of the whole batch."""
        output, penultimate, supplied, layout = self
        if chunk is not None:
            output = chunk.of(output, None if layout is None else 1 + layout.has_channels_first)
            penultimate, *columns = (None if each is None else each[chunk.samples] for each in (penultimate, *supplied))
            supplied = tuple(columns)
        if layout is None:
            return RowOutputs(output, penultimate, supplied)
        rows, grid_index = layout.by_position(output, layout.has_channels_first), None
        if penultimate is not None:
            lines = None if chunk is None else chunk.lines
            # Not `self.grid`: torch 2.8 cannot compile a named tuple's property.
            penultimate, grid_index = _cells(penultimate, layout.grid(self.output), lines)
        supplied = tuple([None if each is None else each.repeat_interleave(rows.shape[1], 0) for each in supplied])
        return RowOutputs(rows.flatten(0, 1), penultimate, supplied, layout.grid(output), grid_index)

    def line_axis(self, field: Tensor) -> int | None:
        """Of a result or a target that is arranged as the batch is."""
        if self.layout is None:
            return None
        is_first = self.layout.has_channels_first or self.layout.target_has_channels_first
        return 2 if is_first and field.ndim > 1 + self.layout.axes else 1

    def joined(self, parts: Iterable[tuple[Chunk, Sequence[Tensor | None]]]) -> list[Tensor]:
        """The fields of the whole batch, from those of each chunk. None stands for the model's output itself."""
        whole: list[Tensor] = []
        for chunk, fields in parts:
            whole = whole or [self.output if field is None else self._empty_like(field) for field in fields]
            for target, field in zip(whole, fields, strict=True):
                if field is not None:
                    chunk.of(target, self.line_axis(field)).copy_(field)
        return whole

    def _empty_like(self, field: Tensor) -> Tensor:
        shape = [self.output.shape[0], *field.shape[1:]]
        if (axis := self.line_axis(field)) is not None:
            shape[axis] = self.grid[0]
        return field.new_empty(shape)


def _slices(count: int, size: int) -> Iterator[slice]:
    size = max(1, size)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def _cells(features: Tensor, grid: Sequence[int], lines: slice | None) -> tuple[Tensor, Tensor]:
    """The features' cells that those lines of the grid fall in, as rows, and the row of each position among them."""
    coarse, device = features.shape[1:-1], features.device
    start, stop = (0, grid[0]) if lines is None else lines.indices(grid[0])[:2]
    cells = nearest_cells(coarse, grid, device, start, stop)
    if coarse and lines is not None:
        first, last = (nearest_cell(line, coarse[0], grid[0]) for line in (start, stop - 1))
        features, cells = features[:, first : last + 1], cells - first * math.prod(coarse[1:])
    first_cell = math.prod(features.shape[1:-1]) * torch.arange(features.shape[0], device=device)[:, None]
    return features.flatten(0, -2), (first_cell + cells).flatten()
