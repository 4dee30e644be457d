"""Collectives that give all processes one result or one error."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist
from torch import nn

Result = TypeVar("Result")


class Ranks:
    """The processes of a run. Every method is a collective: all ranks must call it, in the same order."""

    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size = rank, size

    def gather(self, work: Callable[[], Result]) -> list[Result]:
        """Every rank's result. If any rank fails, all raise, so that none is left waiting."""
        if self.size == 1:
            return [work()]
        cause = None
        try:
            outcome: tuple[Any, str | None] = work(), None
        except Exception as error:
            outcome, cause = (None, describe_error(error)), error
        outcomes: list[Any] = [None] * self.size
        dist.all_gather_object(outcomes, outcome)
        for rank, (_, failure) in enumerate(outcomes):
            if failure is not None:
                raise RuntimeError(f"On rank {rank}: {failure}") from cause
        return [result for result, _ in outcomes]

    def share(self, value: Result) -> list[Result]:
        return self.gather(lambda: value)

    def from_first(self, work: Callable[[], Result]) -> Result:
        results: list[Any] = self.gather(lambda: work() if self.rank == 0 else None)
        first: Result = results[0]
        return first

    def copy_buffers_from_first(self, model: nn.Module) -> None:
        """BatchNorm statistics drift apart between steps. Rank 0's are saved, and DDP would copy them next."""
        if self.size > 1:
            first = self.from_first(lambda: [buffer.cpu() for buffer in model.buffers()])
            for buffer, value in zip(model.buffers(), first, strict=True):
                buffer.detach().copy_(value)


def describe_error(error: BaseException) -> str:
    return " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", [])])
