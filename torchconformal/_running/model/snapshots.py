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
STRIPE_ELEMENTS = 16
# The formats of a memoryview, by the size of an element.
FORMATS: dict[int, Any] = {1: "B", 2: "H", 4: "I", 8: "Q"}

Stripe = tuple[int, tuple[int], tuple[int]]
"""A tensor's number, and the size and stride of the elements that are read from it."""


class WeightSnapshot:
    def __init__(self, model: nn.Module) -> None:
        # A buffer that is not persistent is no weight. It is often a cache, which each call rewrites.
        self._containers: list[tuple[Any, Collection[str]]] = [
            (container, module._non_persistent_buffers_set)
            for module in model.modules()
            for container in (module._parameters, module._buffers)
            if container
        ]
        # On a GPU, `flatten_parameters` moves a recurrent layer's weights, and many models call it in each `forward`.
        recurrent = [module for module in model.modules() if isinstance(module, nn.RNNBase)]
        self._restless = {id(weight) for module in recurrent for weight in module.parameters() if weight.is_cuda}
        self._are_all_ordinary = not self._restless and all(map(_is_ordinary, self._weights()))
        tensors = self._tensors()
        self._windows: list[memoryview] = []
        groups: defaultdict[tuple[torch.device, torch.dtype], list[Stripe]] = defaultdict(list)
        for number, tensor in enumerate(tensors):
            if _is_fixed(tensor) and _is_in_host_memory(tensor):
                self._windows.append(_window(tensor))
            elif _is_fixed(tensor) and is_readable(tensor):
                groups[tensor.device, tensor.dtype].append((number, *_stripe_layout(tensor)))
        self._marks, self._bytes = self._marks_of(tensors), list(map(memoryview.tobytes, self._windows))
        self._stripes = [(group, _read_stripes(tensors, group)) for group in groups.values()]

    def matches(self) -> bool:
        """However many accelerators hold weights, this reads one flag from them."""
        tensors = self._tensors()
        try:
            # The marks come first: a window may be read only while its tensor is still at that address.
            if self._marks_of(tensors) != self._marks or list(map(memoryview.tobytes, self._windows)) != self._bytes:
                return False
        except RuntimeError:  # an ordinary tensor was replaced by one without an address or a count
            return False
        return not self._stripes or not any_of([_read_stripes(tensors, group) != seen for group, seen in self._stripes])

    def _weights(self) -> list[Tensor]:
        return [
            tensor
            for container, skipped in self._containers
            for name, tensor in container.items()
            if tensor is not None and name not in skipped
        ]

    def _tensors(self) -> list[Tensor]:
        weights = self._weights()
        if self._are_all_ordinary:  # the usual case, in which asking each tensor what it is would treble the cost
            return weights
        return [part for weight in weights if not nn.parameter.is_lazy(weight) for part in parts_of(weight).values()]

    def _marks_of(self, tensors: list[Tensor]) -> list[object]:
        if self._are_all_ordinary:
            return [(tensor.data_ptr(), tensor.nbytes, tensor._version) for tensor in tensors]
        return [
            id(tensor)
            if id(tensor) in self._restless
            else (
                (tensor.data_ptr(), tensor.nbytes) if _is_fixed(tensor) else id(tensor),
                0 if tensor.is_inference() or tensor.is_meta else tensor._version,
            )
            for tensor in tensors
        ]


def any_of(flags: list[Tensor]) -> Tensor:
    """One flag, on the device of the first."""
    return torch.stack([each.any().to(flags[0].device) for each in flags]).any()


def parts_of(weight: Tensor) -> dict[str, Tensor]:
    """The tensors that hold a weight's values, by what they add to its name. A quantised weight may wrap several."""
    if not hasattr(weight, "__tensor_flatten__"):
        return {"": weight}
    inner = {name: getattr(weight, name) for name in weight.__tensor_flatten__()[0]}
    return {
        f".{name}{suffix}": part
        for name, value in inner.items()
        if isinstance(value, Tensor)
        for suffix, part in parts_of(value).items()
    }


def is_readable(tensor: Tensor) -> bool:
    """An offloaded weight is on the meta device between calls, and a subclass may refuse to give its bytes."""
    if type(tensor) in (Tensor, nn.Parameter):
        return not tensor.is_meta
    try:
        bytes_of(tensor.detach().to_dense().flatten()[:1])
    except (RuntimeError, TypeError):
        return False
    return True


def bytes_of(tensor: Tensor) -> memoryview:
    return tensor.cpu().contiguous().view(-1).view(torch.uint8).numpy().data if tensor.numel() else memoryview(b"")


def is_dense(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not tensor.is_quantized and tensor.numel() > 0


def _is_ordinary(tensor: Tensor) -> bool:
    if nn.parameter.is_lazy(tensor) or hasattr(tensor, "__tensor_flatten__"):
        return False
    return _is_fixed(tensor) and not tensor.is_inference() and not tensor.is_meta


def _is_fixed(tensor: Tensor) -> bool:
    """Whether equal weights have equal bytes. A quantised parameter cannot be trained, but may repack itself."""
    has_own_class = type(tensor) is not nn.Parameter and issubclass(type(tensor), nn.Parameter)
    return is_dense(tensor) and (tensor.is_floating_point() or not has_own_class)


def _is_in_host_memory(tensor: Tensor) -> bool:
    """A subclass may keep its values anywhere."""
    is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.is_cpu
    return is_plain and tensor.element_size() in FORMATS and tensor.data_ptr() != 0


def _window(tensor: Tensor) -> memoryview:
    """The stripe, straight from memory that it does not own. A tensor operation would take ten times as long."""
    ((count,), (step,)), size = _stripe_layout(tensor), tensor.element_size()
    memory = (ctypes.c_char * (((count - 1) * step + 1) * size)).from_address(tensor.data_ptr())
    window: memoryview = memoryview(memory).cast("B").cast(FORMATS[size])[::step]
    return window


def _read_stripes(tensors: list[Tensor], group: list[Stripe]) -> Tensor:
    """As bytes, so that a NaN equals itself."""
    with torch.no_grad():
        parts = [tensors[number].as_strided(size, stride) for number, size, stride in group]
        return torch.cat(parts).view(torch.uint8)


def _stripe_layout(tensor: Tensor) -> tuple[tuple[int], tuple[int]]:
    """The size and stride of a few elements spread over the memory that the tensor spans."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    step = span // STRIPE_ELEMENTS | 1
    return (len(range(0, span, step)),), (step,)
