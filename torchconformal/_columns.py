"""Named tuples whose fields are columns of equal length."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Columns = TypeVar("Columns", bound=tuple[Any, ...])
"""A named tuple whose fields are tensors with one entry a row, tuples of those, or None."""

VARYING_SHAPE = (
    "For a regression over sequences of varying length, pass positions=True. A varying number of classes, as in "
    "extractive question answering with dynamic padding, is not supported."
)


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
        raise ValueError(
            f"Outputs, targets and groups must have the same form in every batch. {VARYING_SHAPE} {error}"
        ) from None
