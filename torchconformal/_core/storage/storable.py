"""Fitted values that are stored."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..devices import place

State = dict[str, Any]
"""Tensors and plain values only, so that `torch.load(weights_only=True)` reads it."""


@dataclass(eq=False)
class Storable:
    """A dataclass of tensors, plain values, other such classes and lists of those. That is all that a file holds.

    The `kind` of a subclass and the names of its fields are part of the file format. A field that is added
    later needs a default, which older files then get. One that has no `kind`, nor a parent with one, is never stored.
    """

    kind: ClassVar[str]
    _classes: ClassVar[dict[str, type[Any]]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            cls._classes[cls.kind] = cls

    def to_state(self) -> State:
        values = self._each(lambda value: value.to_state() if isinstance(value, Storable) else value)
        return {**values, "kind": self.kind}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """The result is on the CPU, wherever a `map_location` has put the tensors."""

        def restore(value: Any) -> Any:
            if isinstance(value, dict):
                return cls.from_state(value)
            return value.cpu() if isinstance(value, Tensor) else value

        values = {name: _through_lists(restore, value) for name, value in state.items() if name != "kind"}
        restored: Self = cls._classes[state["kind"]](**values)
        return restored

    def on(self, device: torch.device) -> Self:
        """A copy for serving on `device`, as precise as that device allows."""

        def move(value: Any) -> Any:
            if isinstance(value, Storable):
                return value.on(device)
            return place(value, device) if isinstance(value, Tensor) else value

        return replace(self, **self._each(move))

    def _each(self, function: Callable[[Any], Any]) -> dict[str, Any]:
        return {field.name: _through_lists(function, getattr(self, field.name)) for field in fields(self)}


def _through_lists(function: Callable[[Any], Any], value: Any) -> Any:
    return list(map(function, value)) if isinstance(value, list) else function(value)
