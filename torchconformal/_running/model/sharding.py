"""Models whose parameters `fully_shard` (FSDP2) has split over the ranks.

Running such a model is a collective, and so is reading one of its weights: all ranks must do it together.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..._core.torch_private import is_sharding_root

FSDP = "torch.distributed.fsdp"
# The attribute of a copied module that leads to the one that FSDP knows.
ORIGINAL = "_sharded_original"


def is_sharded(model: nn.Module) -> bool:
    return any(map(is_shard_unit, model.modules()))


def is_shard_unit(module: nn.Module) -> bool:
    """Whether `fully_shard` was called on this very module."""
    return _is_instance(module, FSDP, "FSDPModule")


def is_split(tensor: Tensor) -> bool:
    return _is_instance(tensor, "torch.distributed.tensor", "DTensor")


def whole(tensor: Any) -> Tensor:
    if is_split(tensor):
        # Shards that are offloaded to the CPU go to the mesh's device first, since NCCL takes no others.
        with torch.inference_mode(False), torch.no_grad():
            tensor = tensor.to(working_device(tensor)).full_tensor()
    gathered: Tensor = tensor
    return gathered


def working_device(tensor: Any) -> torch.device:
    """Where a weight is when the model runs."""
    is_offloaded = is_split(tensor) and tensor.device.type != tensor.device_mesh.device_type
    return torch.device(tensor.device_mesh.device_type if is_offloaded else tensor.device)


def refuse_sharded(model: nn.Module) -> None:
    if isinstance(model, nn.Module) and is_sharded(model):
        raise ValueError(
            "A predictor needs whole weights, and this model is sharded. Calibrate it with ConformalCallback and "
            "save a checkpoint. Then load the weights into an unsharded model, and call "
            "torchconformal.load(checkpoint, model)."
        )


def reshard(model: nn.Module) -> None:
    """After a forward pass, some modules still hold gathered parameters, perhaps of a lower precision."""
    for unit in _units(model):
        unit.reshard()


def recover(model: nn.Module) -> None:
    """A forward pass that raised leaves FSDP believing that it is still under way. Newer versions can be told."""
    for unit in _units(model):
        if hasattr(unit, "reset_iter_state") and is_sharding_root(unit):
            unit.reset_iter_state()


def link_to_original(copied: nn.Module, original: nn.Module) -> None:
    """FSDP tells modules apart by identity, so the hooks that it left on a copy must be handed the original."""
    if is_shard_unit(original) and ORIGINAL not in vars(original):
        vars(copied)[ORIGINAL] = original
        for hooks in (copied._forward_pre_hooks, copied._forward_hooks):
            for key, hook in hooks.items():
                if getattr(hook, "__module__", "").startswith(FSDP):
                    hooks[key] = partial(_call_on, original, hook)


def _call_on(original: nn.Module, hook: Callable[..., Any], copied: nn.Module, *args: Any) -> Any:
    return hook(original, *args)


def _units(model: nn.Module) -> list[Any]:
    return [vars(module).get(ORIGINAL, module) for module in model.modules() if is_shard_unit(module)]


def _is_instance(value: object, package: str, kind: str) -> bool:
    """These packages are slow to import, and nothing can be sharded until the user has imported them."""
    return isinstance(value, getattr(sys.modules.get(package), kind, ()))
