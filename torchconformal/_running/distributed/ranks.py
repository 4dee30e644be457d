"""Collectives that give all processes one result or one error."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
import torch.distributed as dist
from torch import nn

from ..._core.checks import describe_error
from ..model.sharding import is_split
from ..model.snapshots import is_dense

Value = TypeVar("Value")


class Ranks:
    """The processes of a run. Every method is a collective: all ranks must call it, in the same order."""

    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size = rank, size

    @classmethod
    def of_process_group(cls) -> Self:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "distributed=True needs a process group. Call torch.distributed.init_process_group on every rank "
                "first, or leave distributed out to calibrate in this process alone."
            )
        return cls(dist.get_rank(), dist.get_world_size())

    def gather(self, work: Callable[[], Value]) -> list[Value]:
        """Every rank's result. If any rank fails, all raise, so that none is left waiting."""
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

    def share(self, value: Value) -> list[Value]:
        return self.gather(lambda: value)

    def from_first(self, work: Callable[[], Value]) -> Value:
        results: list[Any] = self.gather(lambda: work() if self.rank == 0 else None)
        first: Value = results[0]
        return first

    def combine(self, value: Any, work: Callable[[list[Any]], Value]) -> Value:
        """Only rank 0 receives the values, which may be large. Every rank gets what `work` makes of them there."""
        values: list[Any] = [value] * self.size
        dist.gather_object(value, values if self.rank == 0 else None, dst=0)
        return self.from_first(lambda: work(values))

    def copy_buffers_from_first(self, model: nn.Module) -> None:
        """BatchNorm statistics drift apart between steps. Rank 0's are saved, and DDP would copy them next."""
        buffers = {name: buffer for name, buffer in model.named_buffers() if is_dense(buffer) and not is_split(buffer)}
        first = self.from_first(lambda: {name: buffer.cpu() for name, buffer in buffers.items()})

        def copy() -> None:
            for name, buffer in buffers.items():
                value = first.get(name)
                # A cache may have another length on each rank. A weight that does shows in the fingerprint.
                if value is None or value.shape != buffer.shape or torch.equal(value, buffer.cpu()):
                    continue
                if 0 in buffer.stride() or buffer.is_inference():  # these cannot be written to
                    owner, _, attribute = name.rpartition(".")
                    setattr(model.get_submodule(owner), attribute, value.to(buffer))
                else:
                    buffer.detach().copy_(value)

        self.gather(copy)


class RanksDisagreeError(RuntimeError):
    """Their rows come from different weights or buffers, and so cannot be pooled."""
