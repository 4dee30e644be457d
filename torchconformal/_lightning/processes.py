"""The plain pass for a Trainer with one process, and the shared one for a Trainer with several."""

from collections.abc import Callable
from typing import Any, TypeVar

from lightning.pytorch import Trainer
from torch import nn

from .._calibration.settings.options import Options
from .._core.outputs.records import Readout
from .._running.calibration_pass import Intake, Pass
from .._running.distributed.lockstep import LockstepReader
from .._running.distributed.ranks import Ranks
from .._running.distributed.shards import Shard
from .._running.distributed.shared_pass import SharedPass
from .._running.predictor_reader import PredictorReader

Value = TypeVar("Value")


class Alone:
    """Takes the place of `Ranks`."""

    def gather(self, work: Callable[[], Value]) -> list[Value]:
        return [work()]

    def share(self, value: Value) -> list[Value]:
        return [value]

    def from_first(self, work: Callable[[], Value]) -> Value:
        return work()

    def copy_buffers_from_first(self, model: nn.Module) -> None:
        pass


def ranks_of(trainer: Trainer) -> Ranks | Alone:
    return Alone() if trainer.world_size == 1 else Ranks(trainer.global_rank, trainer.world_size)


def reader_for(trainer: Trainer, model: nn.Module, options: Options, known: Readout | str | None) -> PredictorReader:
    ranks, context = ranks_of(trainer), trainer.precision_plugin.forward_context
    if isinstance(ranks, Alone):
        return PredictorReader(model, options, known, context)
    return LockstepReader(ranks, model, options, known, context)


def intake_for(reader: PredictorReader, loader: Any) -> Intake:
    return Shard(reader.ranks, loader) if isinstance(reader, LockstepReader) else Intake(loader)


def pass_for(reader: PredictorReader, loader: Any) -> Pass:
    if isinstance(reader, LockstepReader):
        return SharedPass(reader, Shard(reader.ranks, loader))
    return Pass(reader, Intake(loader))
