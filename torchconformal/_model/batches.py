"""Take a batch apart into what the model gets, the target, and the groups."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import as_tensor

Unpack = Callable[[Any], tuple[Any, ...]]

TARGET_KEYS = ("labels", "label", "targets", "target", "y")
INPUT_KEYS = ("x", "inputs", "input", "images", "image", "img", "pixel_values", "features", "data")
USE_UNPACK = "Pass unpack=, a function from a batch to (inputs, target) or (inputs, target, groups)."


class Call(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def to(self, device: torch.device) -> "Call":
        return Call(_move(self.args, device), _move(self.kwargs, device))


class Batch(NamedTuple):
    call: Call
    target: Tensor
    groups: Any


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
        if not self.names or self.names[0] in inputs or (self.takes_several and inputs.keys() & self.names):
            return Call((), {key: inputs[key] for key in inputs if key in self.names or self.takes_any_keyword})
        if self.names[0] == "batch":
            return Call((inputs,), {})
        candidates = list(inputs) if len(inputs) == 1 else [key for key in INPUT_KEYS if key in inputs]
        if len(candidates) != 1:
            raise ValueError(
                f"Cannot tell how the batch's keys {list(inputs)} go to forward({', '.join(self.names)}). "
                f"{USE_UNPACK} For a model that takes one dict, return it in a tuple: ((batch,), target)."
            )
        return Call((inputs[candidates[0]],), {})


def split_batch(batch: Any, unpack: Unpack | None, signature: Signature) -> Batch:
    parts = _usual_parts(batch) if unpack is None else unpack(batch)
    if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
        raise ValueError("unpack must return (inputs, target) or (inputs, target, groups).")
    inputs, target, *groups = parts
    target = torch.atleast_1d(as_tensor("The batch's target", target))
    # A one-tuple is the way to hand a dict or list over whole.
    is_wrapped = type(inputs) is tuple and len(inputs) == 1
    call = Call(inputs, {}) if is_wrapped else signature.call_with(inputs)
    return Batch(call, target, groups[0] if groups else None)


def _usual_parts(batch: Any) -> tuple[Any, ...]:
    if isinstance(batch, tuple | list) and len(batch) >= 2:
        return tuple(batch[:3])
    if not isinstance(batch, Mapping):
        raise ValueError(
            f"A batch must be (inputs, target, ...) or a dict, got a {type(batch).__name__} with no target. "
            f"For tensors x and y, pass [(x, y)] as the loader. Otherwise: {USE_UNPACK}"
        )
    targets = [key for key in TARGET_KEYS if key in batch]
    if len(targets) != 1:
        raise ValueError(
            f"A dict batch needs exactly one of the target keys {list(TARGET_KEYS)}, got {list(batch)}. {USE_UNPACK}"
        )
    inputs = {key: value for key, value in batch.items() if key not in (targets[0], "groups")}
    return inputs, batch[targets[0]], batch.get("groups")


def _move(value: Any, device: torch.device) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        value = as_tensor("An input", value)
    if hasattr(value, "to"):
        return value.to(device)
    if type(value) is dict:
        return {key: _move(item, device) for key, item in value.items()}
    return type(value)(_move(item, device) for item in value) if type(value) in (tuple, list) else value
