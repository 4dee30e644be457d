"""Lightning moves the module to the CPU before `on_fit_end`. A pass there needs it as it was in training."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from .._model.copies import follow_conversion


def devices_of(module: nn.Module) -> dict[str, torch.device]:
    return {name: tensor.device for name, tensor in _named_tensors(module)}


@contextmanager
def placed(module: LightningModule, devices: dict[str, torch.device], root: torch.device) -> Iterator[None]:
    """Each tensor goes back to its own device, since `module.to` would also move parts that are kept on the CPU."""
    if module.device == root:
        yield
        return
    # The tensors are held here so that no new one can get the same id.
    tensors = [(part, devices.get(name, root)) for name, each in _named_tensors(module) for part in (each, each.grad)]
    targets = {id(tensor): device for tensor, device in tensors}

    def move(tensor: Tensor) -> Tensor:
        return tensor.to(targets.get(id(tensor), root))

    try:
        module._apply(move)
        follow_conversion(module, move)
        yield
    finally:
        module.cpu()


def _named_tensors(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    return chain(module.named_parameters(), module.named_buffers())
