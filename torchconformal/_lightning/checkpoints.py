"""Get calibrations into every checkpoint, and out of spawned processes."""

import gc
import os
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from lightning.pytorch import Trainer
from torch import nn

from .._core.storage import files
from .._core.storage.storable import State
from .._core.torch_private import plain_name
from .._running.model.sharding import is_sharded, is_split
from .processes import ranks_of


class CheckpointWriter:
    """Stands in for `strategy.save_checkpoint`, and lets each of our callbacks add its state.

    No callback hook will do. `save_weights_only` skips them all, and an EMA callback later in the list
    swaps other weights into the checkpoint. Here the checkpoint is final, and every rank makes this call.
    """

    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer

    @classmethod
    def install(cls, trainer: Trainer) -> None:
        vars(trainer.strategy)["save_checkpoint"] = cls(trainer)

    def __call__(self, checkpoint: dict[str, Any], filepath: Any, *args: Any, **kwargs: Any) -> None:
        # A checkpoint for an exception or a signal must not wait for a pass, or for other ranks. Lightning sets no
        # flag for SLURM's requeue signal, but gives that checkpoint a name of its own.
        trainer, is_requeue = self.trainer, Path(str(filepath)).name.startswith("hpc_ckpt_")
        is_training = trainer.state.fn == "fit" and trainer.state.status == "running"
        may_calibrate = is_training and not (trainer.received_sigterm or is_requeue)
        weights = checkpoint.get("state_dict", {})
        if is_sharded(trainer.lightning_module):
            _take_buffers_from_first(trainer, weights)
        for callback in vars(self.trainer)["callbacks"]:
            if hasattr(callback, "_state_for_checkpoint"):
                state = callback._state_for_checkpoint(trainer, weights, may_calibrate)
                checkpoint.setdefault("callbacks", {})[callback.state_key] = state
        strategy = self.trainer.strategy
        type(strategy).save_checkpoint(strategy, checkpoint, filepath, *args, **kwargs)


class Handoff:
    """A file through which `ddp_spawn` workers return what Lightning does not: a callback's state."""

    def __init__(self, owner: int, path: str, is_in_worker: bool) -> None:
        self.owner, self.path, self.is_in_worker = owner, Path(path), is_in_worker

    @classmethod
    def create(cls) -> Self:
        handoff = cls(os.getpid(), f"{tempfile.gettempdir()}/torchconformal-{uuid.uuid4().hex}.pt", False)
        weakref.finalize(handoff, _remove, handoff.path, handoff.owner)
        return handoff

    def begin_run(self, trainer: Trainer) -> None:
        """From here on a worker's own state is newer than the file's."""
        self.is_in_worker = type(trainer.strategy.launcher).__name__ == "_MultiProcessingLauncher"

    def receive(self) -> State | None:
        """If the main process has not read the file, the next workers do, once, as they start."""
        if self.is_in_worker or not self.path.exists():
            return None
        state: State = files.read(self.path)
        _remove(self.path, self.owner)
        return state


def live_modules(class_name: str) -> Iterator[Any]:
    """The main process of `ddp_spawn` gets the trained weights, but no hook hands a callback its module."""
    for candidate in gc.get_objects():
        if issubclass(type(candidate), nn.Module) and type(candidate).__qualname__ == class_name:
            yield candidate


def _take_buffers_from_first(trainer: Trainer, weights: dict[str, Any]) -> None:
    """FSDP lets BatchNorm statistics differ between ranks, and a sharded checkpoint takes each from any rank."""
    names = [plain_name(name) for name, buffer in trainer.lightning_module.named_buffers() if not is_split(buffer)]
    # They travel on the CPU, or every rank would unpickle them onto rank 0's GPU.
    first = ranks_of(trainer).from_first(lambda: {key: weights[key].cpu() for key in names if key in weights})
    weights.update({key: value.to(weights[key].device) for key, value in first.items() if key in weights})


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)
