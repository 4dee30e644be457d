"""The records through which data flows: a batch becomes an `Observation`, and that becomes `Rows`.

A row is a sample, or one of its positions.
"""

from typing import NamedTuple

from torch import Tensor

from .._checks import check_rows
from .._tasks.base import Scored
from .._thresholds.sample import Sampling


class ModelView(NamedTuple):
    """All that a prediction needs of some rows."""

    output: Tensor
    penultimate: Tensor | None
    supplied: tuple[Tensor | None, ...]  # for each feature map, what it read from the batch

    def check(self, rows: int) -> None:
        check_rows("output", self.output, rows)
        check_rows("penultimate features", self.penultimate, rows)
        for column in self.supplied:
            check_rows("groups or custom features", column, rows)


class Origin(NamedTuple):
    """Where each row came from."""

    position: Tensor  # its sample's place in the whole data, which decides the random draws
    batch: Tensor  # for error messages
    cluster: Tensor | None = None  # the user's id
    importance: Tensor | None = None  # the user's weight
    place: Tensor | None = None  # its place within the sample, if that has several rows
    stands_for: Tensor | None = None  # how many of that sample's rows it represents

    def sampling(self) -> Sampling:
        """Without the user's clusters, the rows of one sample are a cluster."""
        sample = None if self.stands_for is None else self.position
        if self.cluster is None:
            return Sampling(sample, self.stands_for, self.importance)
        return Sampling(self.cluster, self.stands_for, self.importance, sample)

    def is_held_out(self, seed: int) -> Tensor:
        return Sampling(self.cluster).held_out(self.position, seed)


class Observation(NamedTuple):
    """Rows with their targets, on the CPU. Every sample has at least one, and they are in the samples' order."""

    seen: ModelView
    target: Tensor
    origin: Origin

    @property
    def size(self) -> int:
        return len(self.target)

    @property
    def samples(self) -> int:
        return int(self.origin.position[-1] - self.origin.position[0]) + 1

    def at(self, position: Tensor) -> "Observation":
        return self._replace(origin=self.origin._replace(position=position))


class Rows(NamedTuple):
    """The few numbers a row that calibration keeps."""

    scored: Scored
    reduced: tuple[Tensor, ...]  # for each extractor
    origin: Origin


class Block(NamedTuple):
    """The rows of some observations, and what was left out of them."""

    rows: Rows
    broken_batches: Tensor  # for each row that held NaN, its batch
    ignored: int
