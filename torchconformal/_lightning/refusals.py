"""Set-ups that cannot work, found before the first epoch."""

import inspect

from lightning.pytorch import LightningModule, Trainer
from torch import nn

from .._model.copies import plain_name
from .._model.layers import find_layer

SHARDED_STRATEGIES = {"FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy", "XLAFSDPStrategy"}


def check_strategy(trainer: Trainer) -> None:
    # By name, since lightning and pytorch_lightning each have their own classes.
    kinds = {kind.__name__ for kind in type(trainer.strategy).__mro__}
    if kinds & SHARDED_STRATEGIES or (trainer.world_size > 1 and "DDPStrategy" not in kinds):
        raise ValueError(
            f"ConformalCallback does not support {type(trainer.strategy).__name__}: it needs whole weights on "
            "every rank. Use DDP, or train without it, load the checkpoint on one device, and call "
            "trainer.validate with the callback."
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


def overrides(module: nn.Module, method: str) -> bool:
    function = inspect.unwrap(getattr(module, method))
    return getattr(function, "__qualname__", "") != f"LightningModule.{method}"
