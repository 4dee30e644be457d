"""The records through which data flows: a batch becomes an `Observation`, and that becomes `Rows`."""

from typing import NamedTuple

from torch import Tensor

from .._checks import check_rows


class ModelView(NamedTuple):
    """All that a prediction needs of B inputs."""

    output: Tensor
    penultimate: Tensor | None
    supplied: tuple[Tensor | None, ...]  # for each feature map, what it read from the batch

    def check(self, rows: int) -> None:
        check_rows("output", self.output, rows)
        check_rows("penultimate features", self.penultimate, rows)
        for column in self.supplied:
            check_rows("groups or custom features", column, rows)


class Observation(NamedTuple):
    """The same with the targets, on the CPU."""

    seen: ModelView
    target: Tensor
    batch: Tensor  # the number of the batch that each row came in, for error messages
    position: Tensor  # each row's place in the whole data, which decides its random draws

    @property
    def size(self) -> int:
        return len(self.target)


class Rows(NamedTuple):
    """The few numbers a row that calibration keeps."""

    scores: Tensor  # n x H, one column a head
    reduced: tuple[Tensor, ...]  # for each extractor
    label: Tensor
    is_kept: Tensor | None
    position: Tensor


class Block(NamedTuple):
    """The rows of some observations, and what was left out of them."""

    rows: Rows
    broken_batches: Tensor  # for each row that held NaN, its batch
    ignored: int
