"""Set-ups that cannot work, found before the first epoch."""

import inspect
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import nn

from .._core.torch_private import plain_name
from .._running.model.layers import find_layer
from .._running.model.sharding import is_shard_unit

REFUSED_STRATEGIES = {"FSDPStrategy", "DeepSpeedStrategy", "XLAFSDPStrategy"}
PARALLEL_STRATEGIES = {"DDPStrategy", "ModelParallelStrategy"}


def check_strategy(trainer: Trainer) -> None:
    # By name, since lightning and pytorch_lightning each have their own classes.
    strategy: Any = trainer.strategy
    kinds = {kind.__name__ for kind in type(strategy).__mro__}
    if kinds & REFUSED_STRATEGIES or (trainer.world_size > 1 and not kinds & PARALLEL_STRATEGIES):
        problem = type(strategy).__name__
    elif "ModelParallelStrategy" in kinds and strategy.device_mesh["tensor_parallel"].size() > 1:
        problem = "tensor parallelism, which splits a sample's outputs and features over the ranks"
    else:
        return
    raise ValueError(
        f"ConformalCallback does not support {problem}. Use DDP, or fully_shard under "
        f"ModelParallelStrategy(data_parallel_size={trainer.world_size}, tensor_parallel_size=1). Or train without "
        "the callback, load the checkpoint on one device, and call trainer.validate with it."
    )


def check_validation(
    trainer: Trainer, module: LightningModule, loaders: int, index: int, uses_validation_pass: bool
) -> None:
    """`uses_validation_pass` says whether the callback relies on Lightning's own validation pass."""
    problem = None
    if trainer.limit_val_batches == 0:
        problem = "limit_val_batches is 0"
    elif loaders == 0:
        problem = "there is no validation loader"
    elif index >= loaders:
        problem = f"dataloader_idx is {index}, and there are {loaders} validation loader(s)"
    elif uses_validation_pass and not overrides(module, "validation_step"):
        problem = "the module has no validation_step"
    elif uses_validation_pass and "dataloader_iter" in inspect.signature(module.validation_step).parameters:
        problem = "validation_step takes a dataloader_iter, whose batches a callback does not see"
    if problem is not None:
        raise ValueError(
            f"ConformalCallback has no data to calibrate on: {problem}. Mend that, or give it held-out data "
            "of its own with dataloader=."
        )


def served_path(module: LightningModule, submodule: str | None) -> str:
    """The name of the part of the module that the predictor wraps; "" for all of it."""
    path = _chosen_path(module, submodule)
    parts = path.split(".") if path else []
    if any(is_shard_unit(find_layer(module, ".".join(parts[:depth]))) for depth in range(len(parts))):
        raise ValueError(
            f"{path!r} cannot run alone, since fully_shard was called on a module around it. Leave that call out, "
            "or calibrate that module: define its forward, and leave out submodule=."
        )
    return f"{path}.module" if isinstance(find_layer(module, path), nn.DataParallel) else path


def _chosen_path(module: LightningModule, submodule: str | None) -> str:
    if submodule is None and overrides(module, "forward"):
        return ""
    networks = [name for name, child in module.named_children() if next(child.parameters(), None) is not None]
    if submodule is None and len(networks) == 1:
        return networks[0]
    if submodule is None:
        raise ValueError(
            f"{type(module).__name__} has no forward, so it is unclear what to calibrate. Define forward, or "
            f"pass submodule= with one of {networks}."
        )
    if all(plain_name(name) != plain_name(submodule) for name, _ in module.named_modules()):
        raise ValueError(f"{type(module).__name__} has no submodule {submodule!r}. Its networks are {networks}.")
    return plain_name(submodule)


def overrides(module: nn.Module, method: str, base: str = "LightningModule") -> bool:
    function = inspect.unwrap(getattr(module, method))
    return getattr(function, "__qualname__", "") != f"{base}.{method}"
