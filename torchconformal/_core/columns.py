"""Named tuples whose fields are columns of equal length."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record", bound=tuple[Any, ...])
"""A named tuple whose fields are tensors with one entry a row, tuples of those, or None."""

USE_RANKER = "If each input has its own candidates to choose from, use ConformalRanker, or task='ranking'."
VARYING_CLASSES = f"The number of classes cannot vary. {USE_RANKER}"
VARYING_SHAPE = (
    "To cover each step of a regression, pad its targets with NaN. To cover a share of all steps, of which the late "
    f"ones may get less, pass positions=True. {VARYING_CLASSES}"
)


def map_columns(function: Callable[..., Tensor], *records: Record) -> Record:
    """A record of the same type, with `function` applied to each column of the records."""
    mapped: Record = _map(function, records)
    return mapped


def _map(function: Callable[..., Tensor], parts: Sequence[Any]) -> Any:
    """Torch's `tree_map` does the same, but takes longer than most of the functions."""
    first = parts[0]
    if isinstance(first, dict):
        return {key: _map(function, [part[key] for part in parts]) for key in first}
    if isinstance(first, tuple | list):
        fields = [_map(function, field) for field in zip(*parts, strict=True)]
        return type(first)(*fields) if hasattr(first, "_fields") else type(first)(fields)
    return None if first is None else function(*parts)


def columns_of(record: Any) -> list[Tensor]:
    if isinstance(record, dict | tuple | list):
        fields = record.values() if isinstance(record, dict) else record
        return [column for field in fields if field is not None for column in columns_of(field)]
    return [record]


def select(record: Record, rows: Tensor | slice) -> Record:
    return map_columns(lambda column: column[rows], record)


def take(record: Record, indices: Tensor) -> Record:
    """As `select`, for columns and indices on the CPU. It is several times quicker on wide rows."""
    return map_columns(lambda column: column.index_select(0, indices), record)


def concatenate(parts: Sequence[Record]) -> Record:
    try:
        return map_columns(lambda *columns: torch.cat(columns), *parts)
    except RuntimeError as error:
        raise ValueError(
            f"Outputs, targets and groups must have the same form in every batch. {VARYING_SHAPE} {error}"
        ) from None
