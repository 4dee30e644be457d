"""A model's outputs as rows: one for each sample, or for each of its tokens or pixels."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._core.checks import check_rows
from .._core.columns import columns_of
from .._core.origin import Origin


class RowOutputs(NamedTuple):
    """The model's output and features for some rows. Serving needs nothing else."""

    output: Tensor
    penultimate: Tensor | None
    supplied: tuple[Tensor | None, ...]  # what each feature map read from the batch
    # Where all positions of each sample are served: their grid, and each one's row among the penultimate features.
    grid: Sequence[int] = ()
    grid_index: Tensor | None = None


def check_features(penultimate: Tensor | None, supplied: tuple[Tensor | None, ...], rows: int) -> None:
    check_rows("penultimate features", penultimate, rows)
    for column in supplied:
        if column is not None:
            check_rows("groups or custom features", column, rows)


class Overview(NamedTuple):
    """What the shift check reads of some samples. It does not depend on their targets."""

    signals: Tensor  # B x a few numbers from the output, and last the predicted class, or -1
    features: Tensor | None  # B x F


class Observation(NamedTuple):
    """Some rows with their targets, on the CPU. They are in the order of their samples, each of which has a row."""

    outputs: RowOutputs
    target: Tensor
    origin: Origin
    batch: Tensor  # the number of each row's batch, for error messages
    overview: Overview | None = None  # of each row's sample

    @property
    def size(self) -> int:
        return len(self.target)

    @property
    def output_shape(self) -> torch.Size:
        return self.outputs.output.shape[1:]

    @property
    def row_width(self) -> int:
        return sum(column.shape[1:].numel() for column in columns_of(self._replace(overview=None)))

    def at(self, sample: Tensor) -> Self:
        return self._replace(origin=self.origin._replace(sample=sample))
