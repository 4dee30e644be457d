"""A cheap record of a model's weights, which shows nearly any later write to them.

It holds each tensor's address and PyTorch's count of writes. It also holds a few elements of each, because no write
through `.data` or by a fused optimizer is counted. It holds no view of a weight, which would keep the old memory
alive after the model has moved.
"""

import ctypes
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

# Elements read from each tensor.
SAMPLE_ELEMENTS = 16
# The formats of a memoryview, by the size of an element.
FORMATS: dict[int, Any] = {1: "B", 2: "H", 4: "I", 8: "Q"}

Place = tuple[Any, str, tuple[int], tuple[int]]
"""A module's container of tensors, a name in it, and the size and stride of that tensor's sample."""


class WeightSnapshot:
    def __init__(self, containers: list[Any], sampled: Collection[int]) -> None:
        """`containers` are the modules' dicts of parameters and buffers. `sampled` has the ids of those to read."""
        self._containers = containers
        self._are_all_ordinary = True
        self._windows: list[memoryview] = []
        groups: defaultdict[tuple[torch.device, torch.dtype], list[Place]] = defaultdict(list)
        for container in containers:
            for name, tensor in container.items():
                self._are_all_ordinary &= tensor is None or _is_ordinary(tensor)
                if id(tensor) in sampled and _is_in_host_memory(tensor):
                    self._windows.append(_window(tensor))
                elif id(tensor) in sampled:
                    groups[tensor.device, tensor.dtype].append((container, name, *_sample_layout(tensor)))
        self._marks, self._bytes = self._read_marks(), list(map(memoryview.tobytes, self._windows))
        self._samples = [(group, _sample(group)) for (device, _), group in groups.items() if device.type != "meta"]

    def matches(self) -> bool:
        """However many accelerators hold weights, this reads one flag from them."""
        try:
            # The marks come first: a window may be read only while its tensor is still at that address.
            if self._read_marks() != self._marks or list(map(memoryview.tobytes, self._windows)) != self._bytes:
                return False
        except RuntimeError:  # an ordinary tensor was replaced by one without an address or a count
            return False
        changes = [(_sample(group) != seen).any() for group, seen in self._samples]
        return not changes or not torch.stack([change.to(changes[0].device) for change in changes]).any()

    def _read_marks(self) -> list[object]:
        if self._are_all_ordinary:  # the usual case, in which asking each tensor what it is would treble the cost
            return [
                (tensor.data_ptr(), tensor.nbytes, tensor._version)
                for container in self._containers
                for tensor in container.values()
                if tensor is not None
            ]
        return [
            (
                (tensor.data_ptr(), tensor.nbytes) if is_dense(tensor) else id(tensor),
                0 if tensor.is_inference() else tensor._version,
            )
            for container in self._containers
            for tensor in container.values()
            if tensor is not None and not nn.parameter.is_lazy(tensor)
        ]


def is_dense(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not tensor.is_quantized and tensor.numel() > 0


def _is_ordinary(tensor: Tensor) -> bool:
    return not nn.parameter.is_lazy(tensor) and is_dense(tensor) and not tensor.is_inference()


def _is_in_host_memory(tensor: Tensor) -> bool:
    """A subclass may keep its values anywhere."""
    is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.is_cpu
    return is_plain and tensor.element_size() in FORMATS and tensor.data_ptr() != 0


def _window(tensor: Tensor) -> memoryview:
    """The sample, straight from memory that it does not own. A tensor operation would take ten times as long."""
    ((count,), (step,)), size = _sample_layout(tensor), tensor.element_size()
    memory = (ctypes.c_char * (((count - 1) * step + 1) * size)).from_address(tensor.data_ptr())
    window: memoryview = memoryview(memory).cast("B").cast(FORMATS[size])[::step]
    return window


def _sample(group: list[Place]) -> Tensor:
    """As bytes, so that a NaN equals itself."""
    with torch.no_grad():
        parts = [container[name].as_strided(size, stride) for container, name, size, stride in group]
        return torch.cat(parts).view(torch.uint8)


def _sample_layout(tensor: Tensor) -> tuple[tuple[int], tuple[int]]:
    """The size and stride of a few elements spread over the memory that the tensor spans."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    step = span // SAMPLE_ELEMENTS | 1
    return (len(range(0, span, step)),), (step,)
