"""Two kinds of record: columns of equal length, and fitted values that are stored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor

from ._devices import place

State = dict[str, Any]
"""Tensors and plain values only, so that `torch.load(weights_only=True)` reads it."""

Columns = TypeVar("Columns", bound=tuple[Any, ...])
"""A named tuple whose fields are tensors with one entry a row, tuples of those, or None."""


def map_columns(function: Callable[..., Tensor], *records: Columns) -> Columns:
    """A record of the same type, with `function` applied to each column of the records."""

    def apply(values: Sequence[Any]) -> Any:
        if isinstance(values[0], tuple):
            mapped = [apply(parts) for parts in zip(*values, strict=True)]
            return type(values[0])(*mapped) if hasattr(values[0], "_fields") else tuple(mapped)
        return None if values[0] is None else function(*values)

    result: Columns = apply(records)
    return result


def columns_of(record: tuple[Any, ...]) -> list[Tensor]:
    nested = (columns_of(value) if isinstance(value, tuple) else [value] for value in record if value is not None)
    return [column for columns in nested for column in columns]


def select(record: Columns, rows: Tensor | slice) -> Columns:
    return map_columns(lambda column: column[rows], record)


def concatenate(parts: Sequence[Columns]) -> Columns:
    try:
        return map_columns(lambda *columns: torch.cat(columns), *parts)
    except RuntimeError as error:
        raise ValueError(f"Outputs, targets and groups must have the same form in every batch. {error}") from None


@dataclass(eq=False)
class Storable:
    """A dataclass of tensors, plain values and other such records, which is all that a file holds of it.

    The `kind` of a subclass and the names of its fields are part of the file format. A field that is added
    later needs a default, which older files then get.
    """

    kind: ClassVar[str]
    _classes: ClassVar[dict[str, type[Any]]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            cls._classes[cls.kind] = cls

    def to_state(self) -> State:
        values = {name: v.to_state() if isinstance(v, Storable) else v for name, v in self._values().items()}
        return {**values, "kind": self.kind}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """The record is on the CPU, wherever a `map_location` has put its tensors."""

        def restore(value: Any) -> Any:
            if isinstance(value, dict):
                return cls.from_state(value)
            return value.cpu() if isinstance(value, Tensor) else value

        record: Self = cls._classes[state["kind"]](**{name: restore(v) for name, v in state.items() if name != "kind"})
        return record

    def on(self, device: torch.device) -> Self:
        """A copy for serving on `device`, as precise as that device allows."""

        def move(value: Any) -> Any:
            if isinstance(value, Storable):
                return value.on(device)
            return place(value, device) if isinstance(value, Tensor) else value

        return replace(self, **{name: move(value) for name, value in self._values().items()})

    def _values(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
