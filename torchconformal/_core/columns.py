"""Named tuples whose fields are columns of equal length."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .torch_private import tree_leaves, tree_map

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
    return cast(Record, tree_map(lambda *columns: None if columns[0] is None else function(*columns), *records))


def columns_of(record: tuple[Any, ...]) -> list[Tensor]:
    return [column for column in tree_leaves(record) if column is not None]


def select(record: Record, rows: Tensor | slice) -> Record:
    return map_columns(lambda column: column[rows], record)


def concatenate(parts: Sequence[Record]) -> Record:
    try:
        return map_columns(lambda *columns: torch.cat(columns), *parts)
    except RuntimeError as error:
        raise ValueError(
            f"Outputs, targets and groups must have the same form in every batch. {VARYING_SHAPE} {error}"
        ) from None
