"""Lightning moves the module to the CPU before `on_fit_end`. A pass there needs it as it was in training."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import torch
from lightning.pytorch import LightningModule
from torch import nn


def devices_of(module: nn.Module) -> dict[str, torch.device]:
    return {name: tensor.device for name, tensor in chain(module.named_parameters(), module.named_buffers())}


@contextmanager
def placed(module: LightningModule, devices: dict[str, torch.device], root: torch.device) -> Iterator[None]:
    """Each tensor goes back to its own device, since `module.to` would also move parts that are kept on the CPU."""
    if module.device == root:
        yield
        return
    try:
        _move(module, "", devices, root)
        yield
    finally:
        module.cpu()


def _move(module: nn.Module, prefix: str, devices: dict[str, torch.device], root: torch.device) -> None:
    targets = {devices.get(prefix + name, root) for name in devices_of(module)} or {root}
    if len(targets) == 1:
        module.to(targets.pop())
        return
    for name, parameter in module.named_parameters(recurse=False):
        parameter.data = parameter.data.to(devices.get(prefix + name, root))
    for name, buffer in module.named_buffers(recurse=False):
        setattr(module, name, buffer.to(devices.get(prefix + name, root)))
    if "_device" in vars(module):  # what a LightningModule reports as `device`
        vars(module)["_device"] = root
    for name, child in module.named_children():
        _move(child, f"{prefix}{name}.", devices, root)
