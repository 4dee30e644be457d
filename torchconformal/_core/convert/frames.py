"""Data frames and series of pandas, polars and Arrow, through narwhals, which imports none of them."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np
from narwhals.dependencies import is_into_dataframe, is_into_series
from narwhals.exceptions import DuplicateError
from torch import Tensor

# The usual arguments are told apart first, so that a compiler need not trace narwhals.
NEVER_FRAMES = (Tensor, np.ndarray, int, float, str, list, tuple, dict, type(None))


def is_frame(value: Any) -> bool:
    """A series counts as one too."""
    if isinstance(value, NEVER_FRAMES):
        return False
    return is_into_dataframe(value) or is_into_series(value) or _is_record_batch(value)


def column_names(value: Any) -> tuple[str, ...] | None:
    if not is_frame(value) or is_into_series(value):
        return None
    return tuple(map(str, value.column_names if hasattr(type(value), "column_names") else value.columns))


def frame_values(frame: Any) -> np.ndarray:
    """In the columns' own type if they share one. Otherwise in float64 if they are numbers, with NaN where missing."""
    try:
        wrapped = _wrapped(frame)
    except DuplicateError:  # pandas lets names repeat, and narwhals does not
        return np.asarray(frame)
    values: np.ndarray = wrapped.to_numpy()
    if values.dtype != object:
        return values
    table = wrapped if isinstance(wrapped, nw.DataFrame) else wrapped.alias("values").to_frame()
    if all(dtype.is_numeric() or dtype == nw.Boolean for dtype in table.schema.values()):
        columns = [column.cast(nw.Float64).to_numpy() for column in table.iter_columns()]
        return np.stack(columns, 1).reshape(values.shape)
    return values


def in_order(frame: Any, columns: Sequence[str] | None) -> Any:
    """A frame with these columns, in this order; anything else as it is. A series of their names becomes one row."""
    if not columns or not is_frame(frame) or column_names(frame) == tuple(columns):
        return frame
    wrapped = _wrapped(frame)
    if isinstance(wrapped, nw.Series):
        if len(columns) == 1 or (index := nw.maybe_get_index(wrapped)) is None:
            return frame
        row = {str(name): [value] for name, value in zip(index, wrapped.to_list(), strict=True)}
        wrapped = nw.from_dict(row, backend=wrapped.implementation)
    names = list(map(str, wrapped.columns))
    if sorted(names) != sorted(columns):
        raise ValueError(
            f"The data frame has the columns {names}, but calibration began with {list(columns)}. Pass those, or an "
            "array if the names do not matter."
        )
    return wrapped[:, [names.index(name) for name in columns]].to_native()


def _is_record_batch(value: Any) -> bool:
    """What Arrow's readers yield."""
    return hasattr(type(value), "__arrow_c_array__") and hasattr(type(value), "column_names")


def _wrapped(frame: Any) -> Any:
    if _is_record_batch(frame):
        return nw.from_arrow(frame, backend="pyarrow")
    return nw.from_native(frame, eager_only=True, allow_series=True)
