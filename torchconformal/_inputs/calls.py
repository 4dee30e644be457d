"""Call a model on inputs as users have them."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._devices import to_device
from .tensors import as_tensor, is_frame

INPUT_KEYS = ("x", "inputs", "input", "images", "image", "img", "pixel_values", "features", "data")
USE_UNPACK = "Pass unpack=, a function from a batch to (inputs, target) or (inputs, target, groups)."


class Call(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def to(self, device: torch.device, keeps_frames: bool = False) -> "Call":
        """Arrays and data frames become tensors on the way."""
        return self._map(lambda value: value if keeps_frames and is_frame(value) else _move(value, device))

    def with_tensors(self, device: torch.device) -> "Call":
        """Only arrays and data frames are moved."""
        if not self.kwargs and all(isinstance(value, Tensor) for value in self.args):  # the usual case, spared the walk
            return self
        return self._map(lambda value: _move(value, device) if is_array(value) else value)

    def with_columns(self, columns: tuple[str, ...]) -> "Call":
        """A data frame's columns in the order of calibration. The model sees only their places."""

        def reorder(value: Any) -> Any:
            names = column_names(value)
            if names is None or names == columns:
                return value
            if sorted(names) != sorted(columns) or len(set(names)) < len(names):
                raise ValueError(
                    f"The data frame has the columns {list(names)}, but calibration began with {list(columns)}. Pass "
                    "those, or an array if the names do not matter."
                )
            return value.iloc[:, [names.index(name) for name in columns]]

        if self.args:
            return Call((reorder(self.args[0]), *self.args[1:]), self.kwargs)
        return self._map(reorder) if len(self.kwargs) == 1 else self

    def run(self, model: nn.Module, before_retry: Callable[[], object] | None = None) -> Any:
        """NumPy and pandas give float64, which a float32 model rejects. One that accepts it gets it unrounded."""
        try:
            return model(*self.args, **self.kwargs)
        except (RuntimeError, ValueError):
            dtype = next((weight.dtype for weight in model.parameters() if weight.is_floating_point()), torch.float64)
            cast: list[Tensor] = []

            def narrow(value: Any) -> Any:
                if not isinstance(value, Tensor) or value.dtype != torch.float64 or dtype == torch.float64:
                    return value
                cast.append(value)
                return value.to(dtype)

            narrowed = self._map(narrow)
            if not cast:
                raise
        if before_retry is not None:
            before_retry()
        return model(*narrowed.args, **narrowed.kwargs)

    def _map(self, function: Callable[[Any], Any]) -> "Call":
        def apply(value: Any) -> Any:
            if isinstance(value, dict) and not hasattr(value, "to"):
                mapped = {} if type(value) is dict else copy.copy(value)
                mapped.update({key: apply(item) for key, item in value.items()})
                return mapped
            if isinstance(value, tuple) and hasattr(value, "_fields") and not hasattr(value, "to"):
                return type(value)(*[apply(item) for item in value])
            return type(value)([apply(item) for item in value]) if type(value) in (tuple, list) else function(value)

        return Call(apply(self.args), apply(self.kwargs))


class Signature(NamedTuple):
    """What a model's `forward` takes."""

    names: tuple[str, ...]
    takes_several: bool
    takes_any_keyword: bool

    @classmethod
    def of(cls, model: nn.Module) -> Self:
        try:
            parameters = inspect.signature(model.forward).parameters.values()
        except ValueError:  # TorchScript
            return cls((), takes_several=True, takes_any_keyword=True)
        kinds = {parameter.kind for parameter in parameters}
        names = tuple(p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
        several = len(names) > 1 or inspect.Parameter.VAR_POSITIONAL in kinds
        return cls(names, several, inspect.Parameter.VAR_KEYWORD in kinds)

    def first_input(self, call: Call) -> Any:
        if call.args:
            return call.args[0]
        for name in (*self.names, *call.kwargs):
            if name in call.kwargs:
                return call.kwargs[name]
        return None

    def call_with(self, inputs: Any) -> Call:
        if isinstance(inputs, Mapping):
            return self._call_with_mapping(dict(inputs))
        is_spread = type(inputs) in (tuple, list) and self.takes_several
        return Call(tuple(inputs), {}) if is_spread and not isinstance(inputs[0], str) else Call((inputs,), {})

    def _call_with_mapping(self, inputs: dict[str, Any]) -> Call:
        """Keywords where the names match. Keys that the model does not take, such as ids, are left out."""
        tensors = [key for key, value in inputs.items() if isinstance(value, Tensor) or is_array(value)]
        # `forward(*args, **kwargs)` hands on to a network whose names we cannot see. A lone input needs none.
        is_nameless = self.takes_several and (not self.takes_any_keyword or len(tensors) == 1)
        is_named = not is_nameless if not self.names else self.names[0] in inputs
        if is_named or (self.takes_several and inputs.keys() & self.names):
            return Call((), {key: inputs[key] for key in inputs if key in self.names or self.takes_any_keyword})
        if self.names[:1] == ("batch",):
            return Call((inputs,), {})
        candidates = [key for key in INPUT_KEYS if key in inputs] or (tensors if len(inputs) > 1 else list(inputs))
        if len(candidates) != 1:
            raise ValueError(
                f"Cannot tell how the batch's keys {list(inputs)} go to forward({', '.join(self.names)}). "
                f"{USE_UNPACK} For a model that takes one dict, return it in a tuple: ((batch,), target)."
            )
        return Call((inputs[candidates[0]],), {})


def column_names(value: Any) -> tuple[str, ...] | None:
    return tuple(map(str, value.columns)) if is_frame(value) and value.ndim == 2 else None


def is_array(value: Any) -> bool:
    if isinstance(value, Tensor):
        return False
    return value.dtype.kind in "biuf" if isinstance(value, np.ndarray) else is_frame(value)


def _move(value: Any, device: torch.device) -> Any:
    if is_array(value) or isinstance(value, Tensor):
        return to_device(as_tensor("An input", value), device)
    moved = value.to(device) if hasattr(value, "to") else None
    return value if moved is None else moved  # some objects move in place, and return nothing
