"""Take a batch apart into what the model gets, the target, and what else comes with each sample."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .calls import USE_UNPACK, Call, Signature
from .selectors import Selector, apply_selector
from .tensors import as_tensor

Unpack = Callable[[Any], tuple[Any, ...]]

TARGET_KEYS = ("labels", "label", "targets", "target", "y")


class BatchForm(NamedTuple):
    """What the user has said about the batches."""

    unpack: Unpack | None = None
    clusters: Selector | None = None
    weights: Selector | None = None


class Batch(NamedTuple):
    call: Call
    target: Tensor
    groups: Any
    clusters: Any = None
    weights: Any = None


def split_batch(batch: Any, form: BatchForm, signature: Signature) -> Batch:
    clusters = None if form.clusters is None else apply_selector("clusters", form.clusters, batch)
    weights = None if form.weights is None else apply_selector("weights", form.weights, batch)
    parts = _usual_parts(batch, form, signature) if form.unpack is None else form.unpack(batch)
    if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
        raise ValueError("unpack must return (inputs, target) or (inputs, target, groups).")
    inputs, target, *groups = parts
    target = torch.atleast_1d(as_tensor("The batch's target", target))
    # A one-tuple is the way to hand a dict or list over whole.
    is_wrapped = type(inputs) is tuple and len(inputs) == 1
    call = Call(inputs, {}) if is_wrapped else signature.call_with(inputs)
    return Batch(call, target, groups[0] if groups else None, clusters, weights)


def without_target(inputs: Mapping[str, Any], form: BatchForm, signature: Signature) -> dict[str, Any]:
    """The entries of a dict that are meant for the model."""
    selected = [key for key in (form.clusters, form.weights) if key not in signature.names]
    return {key: value for key, value in inputs.items() if key not in (*TARGET_KEYS, "groups", *selected)}


def _usual_parts(batch: Any, form: BatchForm, signature: Signature) -> tuple[Any, ...]:
    fields = [field.lower() for field in getattr(batch, "_fields", ())]
    if len(fields) > 2 and fields[1] not in TARGET_KEYS and set(fields[2:]) & set(TARGET_KEYS):
        # A named tuple whose target comes later, after several inputs.
        place = next(place for place, field in enumerate(fields) if field in TARGET_KEYS)
        return tuple(batch[:place]) if signature.takes_several else batch[0], batch[place]
    if isinstance(batch, tuple | list) and len(batch) >= 2:
        return tuple(batch[:3])
    if isinstance(batch, Mapping):
        targets = [key for key in TARGET_KEYS if key in batch]
        if len(targets) != 1:
            raise ValueError(
                f"A dict batch needs exactly one of the target keys {list(TARGET_KEYS)}, got {list(batch)}. "
                f"{USE_UNPACK}"
            )
        return without_target(batch, form, signature), batch[targets[0]], batch.get("groups")

    # An object such as a batch of graphs goes to the model whole, or as the attributes that `forward` names.
    target = next((value for key in TARGET_KEYS if (value := getattr(batch, key, None)) is not None), None)
    if target is None:
        raise ValueError(
            f"A batch must be (inputs, target, ...) or a dict, got a {type(batch).__name__} with no target. "
            f"For tensors, arrays or data frames x and y, pass [(x, y)] as the loader. Otherwise: {USE_UNPACK}"
        )
    named = {name: getattr(batch, name) for name in signature.names if name not in TARGET_KEYS and hasattr(batch, name)}
    is_spread = len(named) > 1 and signature.names[0] in named
    return named if is_spread else (batch,), target, getattr(batch, "groups", None)
