"""Copy and compare the arguments of a model's calls."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ..._core.convert.arrays import plain
from ..._core.convert.boxes import has_boxes
from ..._core.torch_private import tree_map
from .calls import Call
from .signatures import Signature
from .split import Batch

Value = TypeVar("Value")


def snapshot(value: Value) -> Value:
    """A copy that later changes in place do not reach."""
    copied: Value = tree_map(_copy_leaf, value)
    return copied


def inputs_of(call: Call, signature: Signature) -> list[Any]:
    """The values of a call, in the same order whether they were passed by position or by name."""
    names = dict.fromkeys(name for name in (*signature.names, *sorted(call.kwargs)) if name in call.kwargs)
    return _leaves([call.args, [call.kwargs[name] for name in names]])


def same_values(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(map(_same_value, first, second))


def without_label(call: Call, batch: Batch, inputs: list[Any]) -> Call:
    """The label stays only where it is also one of the batch's `inputs`, as for an autoencoder."""
    label = batch.target
    assert label is not None

    def is_label(value: Any) -> bool:
        if batch.is_by_image and has_boxes(value):
            return isinstance(value, tuple | list) and "scores" not in value[0]
        if not isinstance(value, Tensor) or value.is_nested or value.is_sparse or value.numel() != label.numel():
            return False
        is_equal = _same_value(plain(value).flatten(), label.flatten().to(value))  # also if it was cast or reshaped
        return is_equal and not any(_same_value(value, other) for other in inputs)

    def strip(value: Any) -> Any:
        if isinstance(value, Mapping) and any(map(is_label, value.values())):
            return {key: item for key, item in value.items() if not is_label(item)}
        if type(value) in (tuple, list):
            return type(value)(map(strip, value))
        return None if is_label(value) else value

    args = call.args[:-1] if call.args and is_label(call.args[-1]) else call.args
    return Call(strip(args), strip(call.kwargs))


def _is_batch_object(value: Any) -> bool:
    """Such as a batch of graphs, or a tokenizer's output."""
    return hasattr(value, "to") and not isinstance(value, Tensor | nn.Module)


def _copy_leaf(leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        return leaf.detach().clone()
    if isinstance(leaf, np.ndarray) or _is_batch_object(leaf):
        with suppress(Exception):  # not every object can be copied
            return copy.deepcopy(leaf)
    return leaf


def _leaves(value: Any) -> list[Any]:
    """The tensors, arrays, numbers and strings in a value. Nothing else can be compared with a copy."""
    if isinstance(value, Tensor) and value.is_nested:
        value = value.unbind()
    elif isinstance(value, Mapping):
        value = [value[key] for key in sorted(value, key=str)]
    elif _is_batch_object(value):
        names = getattr(value, "__dict__", None) or getattr(value, "__slots__", ())
        value = [getattr(value, name, None) for name in sorted(names)]
    if isinstance(value, tuple | list):
        return [leaf for item in value for leaf in _leaves(item)]
    if isinstance(value, Tensor):
        return [plain(value)]
    return [value] if isinstance(value, np.ndarray | int | float | str) else []


def _same_value(first: Any, second: Any) -> bool:
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return type(first) is type(second) and np.array_equal(first, second)
    if (first.shape, first.dtype, first.layout) != (second.shape, second.dtype, second.layout):
        return False
    if first.layout != torch.strided:  # sparse tensors have no elementwise comparison
        first, second = (tensor.to_sparse().coalesce() for tensor in (first, second))
        return same_values([first.indices(), first.values()], [second.indices(), second.values()])
    second = second.to(first.device)
    return bool(((first == second) | (first.isnan() & second.isnan())).all())
