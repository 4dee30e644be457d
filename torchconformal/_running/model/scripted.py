"""Copies of TorchScript modules.

A copy of a Python module shares its containers of parameters and buffers with the original, so a move or a cast of
either reaches both. TorchScript keeps those containers in C++, where only the tensors can be shared. A move replaces
buffers, so the two must then be linked again.
"""

import copy
from collections.abc import Iterable

import torch
from torch import nn

# The attribute of each part of a copy that leads to the same part of the user's module.
ORIGINAL = "_scripted_original"


def copy_scripted(module: torch.jit.ScriptModule) -> nn.Module:
    copied = copy.deepcopy(module).eval()  # the only way to a TorchScript module with a mode of its own
    for part, source in zip(copied.modules(), module.modules(), strict=True):
        vars(part)[ORIGINAL] = vars(source).get(ORIGINAL, source)
        _assign_weights(part, source)
    return copied


def scripted_copies(model: nn.Module) -> list[nn.Module]:
    return [module for module in model.modules() if ORIGINAL in vars(module)]


def share_scripted_weights(copies: Iterable[nn.Module]) -> None:
    """Give each copy the tensors that its original now holds."""
    for part in copies:
        _assign_weights(part, vars(part)[ORIGINAL])


def return_scripted_weights(copies: Iterable[nn.Module]) -> None:
    """The other way, after the copies were moved or cast."""
    for part in copies:
        _assign_weights(vars(part)[ORIGINAL], part)


def _assign_weights(module: nn.Module, source: nn.Module) -> None:
    for name, tensor in (*source._parameters.items(), *source._buffers.items()):
        if getattr(module, name) is not tensor:
            setattr(module, name, tensor)
