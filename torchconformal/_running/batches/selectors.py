"""Apply the user's selectors to a batch, or to what a model returns."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..._core.convert.arrays import as_tensor, is_array
from ..._core.convert.lists import Vectors, are_vectors
from ..._core.devices import to_device
from ..._core.outputs.records import Selector
from ..._core.torch_private import tree_leaves, tree_map


def converted(function: Callable[[Any], Any], returned: Any, avoids_float16: bool) -> Any:
    """The function's result for what the model returned.

    Float16 ends at 65,504, so with `avoids_float16` the function first gets float32. One that holds float16 weights
    refuses that, and gets the output as it is. One that works through NumPy, as scikit-learn's scalers do, can read
    neither a device nor bfloat16, and gets a copy on the CPU.
    """
    if avoids_float16 and any(tensor.dtype == torch.float16 for tensor in _tensors_in(returned)):
        with suppress(RuntimeError, TypeError, ValueError):
            return function(_each_tensor(_at_least_float32, returned))
    try:
        return function(returned)
    except (RuntimeError, TypeError, ValueError):
        tensors = _tensors_in(returned)
        if not all(tensor.is_cpu and tensor.dtype != torch.bfloat16 for tensor in tensors):
            with suppress(Exception):  # the first error says more
                result = function(_each_tensor(lambda tensor: _at_least_float32(tensor.detach().cpu()), returned))
                return tree_map(lambda part: _on(tensors[0].device, part), result)
        raise


def _tensors_in(value: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


def _each_tensor(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    return tree_map(lambda leaf: function(leaf) if isinstance(leaf, Tensor) else leaf, value)


def _at_least_float32(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor


def _on(device: torch.device, part: Any) -> Any:
    is_numeric = isinstance(part, Tensor) or is_array(part)
    return to_device(as_tensor("The result of output=", part), device) if is_numeric else part


def select_output(selector: Selector | None, returned: Any, avoids_float16: bool = False) -> Any:
    """What `output=` makes of all that the model returned."""
    if selector is None:
        return returned
    if callable(selector):
        result = converted(lambda value: selector(_negatable(value)), returned, avoids_float16)
        return list(result) if isinstance(result, Vectors) else result
    return apply_selector("output", selector, returned)


def apply_selector(name: str, selector: Selector, value: Any) -> Any:
    if callable(selector):
        return selector(value)
    try:
        if isinstance(value, Tensor):
            raise TypeError("it has no parts")  # an index would silently take one sample
        if isinstance(selector, str) and not isinstance(value, Mapping):
            return getattr(value, selector)
        return value[selector]
    except (LookupError, AttributeError, TypeError) as error:
        parts = f" with the keys {list(value)}" if isinstance(value, Mapping) else ""
        raise ValueError(
            f"{name}={selector!r} selects nothing from a {type(value).__name__}{parts} ({error}). Give another "
            "index, key or attribute name, or a function."
        ) from None


def _negatable(value: Any) -> Any:
    return Vectors(value) if type(value) is list and are_vectors(value) else value
