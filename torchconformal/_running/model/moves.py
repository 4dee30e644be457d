"""Where a model is, and keeping a copy of it up with moves and casts."""

from collections.abc import Callable
from functools import partial
from itertools import chain

import torch
from torch import Tensor, nn

from ..._core.devices import CPU
from .modes import convert_set_by_eval
from .scripted import return_scripted_weights, scripted_copies, share_scripted_weights
from .sharding import working_device


def follow_conversion(model: nn.Module, convert: Callable[[Tensor], Tensor]) -> None:
    """Convert what a parent's `.to()` misses: tensors set by `eval()`, and a LightningModule's `device` and `dtype`."""
    return_scripted_weights(scripted_copies(model))
    for module in model.modules():
        convert_set_by_eval(module, convert)
        device, dtype = vars(module).get("_device"), vars(module).get("_dtype")
        if isinstance(device, torch.device) and isinstance(dtype, torch.dtype):
            converted = convert(torch.empty(0, device=device, dtype=dtype))
            vars(module).update(_device=converted.device, _dtype=converted.dtype)


def follow_move(model: nn.Module) -> None:
    """The same for a copy whose weights have moved with the original's. Each part follows its own."""
    share_scripted_weights(scripted_copies(model))
    for module in model.modules():
        has_weights = next(chain(module.parameters(), module.buffers()), None) is not None
        move = partial(torch.Tensor.to, device=device_of(module if has_weights else model))
        convert_set_by_eval(module, move)
        if isinstance(vars(module).get("_device"), torch.device) and has_weights:
            vars(module)["_device"] = device_of(module)


def device_of(model: nn.Module) -> torch.device:
    """Where the model takes its inputs."""
    device = CPU
    for tensor in chain(model.parameters(), model.buffers()):
        if (device := working_device(tensor)).type != "meta":
            return device
    # accelerate keeps offloaded weights on the meta device, and its hooks fetch both them and the inputs.
    return CPU if any("_hf_hook" in vars(module) for module in model.modules()) else device


def weight_types(model: nn.Module) -> tuple[torch.dtype, ...]:
    return tuple({parameter.dtype for parameter in model.parameters()})
