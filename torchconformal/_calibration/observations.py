"""What the model gave for the rows of a batch. A row is a sample, or one of its positions."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from .._checks import check_rows
from .._columns import columns_of
from .._fitting.origin import Origin

Seen = tuple[Tensor, Tensor | None, tuple[Tensor | None, ...]]
"""All that a prediction needs: the output, the penultimate features, and what each feature map read from the batch."""


class Observation(NamedTuple):
    """On the CPU. The rows are in the order of their samples, and every sample that counts has at least one."""

    output: Tensor
    penultimate: Tensor | None
    supplied: tuple[Tensor | None, ...]
    target: Tensor
    origin: Origin

    @property
    def seen(self) -> Seen:
        return self.output, self.penultimate, self.supplied

    @property
    def size(self) -> int:
        return len(self.target)

    @property
    def samples(self) -> int:
        """Up to its last, if they are numbered from 0."""
        return int(self.origin.sample[-1]) + 1

    @property
    def row_width(self) -> int:
        return sum(column.shape[1:].numel() for column in columns_of(self))

    def at(self, sample: Tensor) -> "Observation":
        return self._replace(origin=self.origin._replace(sample=sample))


def check_seen(seen: Seen, rows: int) -> None:
    output, penultimate, supplied = seen
    check_rows("output", output, rows)
    check_rows("penultimate features", penultimate, rows)
    for column in supplied:
        check_rows("groups or custom features", column, rows)


class Intake:
    """Numbers the samples of one pass, and holds back its first error. `_distributed` extends it to several ranks."""

    def __init__(self) -> None:
        self.samples = 0
        self.error: Exception | None = None

    def admit(self, observation: Observation) -> Observation | None:
        """The observation at its place among the samples so far, or None if nothing of it counts."""
        if observation.size == 0:
            return None
        admitted = observation.at(observation.origin.sample + self.samples)
        self.samples += observation.samples
        return admitted

    @contextmanager
    def deferring_errors(self) -> Iterator[None]:
        """An error in the middle of a pass would end the training, or leave other ranks waiting."""
        try:
            yield
        except Exception as error:
            self.fail(error)

    def fail(self, error: Exception) -> None:
        self.error = self.error or error

    def has_failed(self) -> bool:
        return self.error is not None

    def close(self, parts: list[Any]) -> list[Any]:
        """Raise the error, if there was one. Otherwise return what was kept of the whole data: here, these `parts`."""
        if self.error is not None:
            raise self.error
        return parts
