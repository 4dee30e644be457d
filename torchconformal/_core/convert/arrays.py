"""Turn arrays, lists and data frames into tensors."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import narwhals as nw
import numpy as np
import torch
from narwhals.dependencies import is_into_dataframe, is_into_series
from narwhals.exceptions import DuplicateError
from torch import Tensor

from ..checks import has_non_finite, reject_rows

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


def as_tensor(name: str, values: Any) -> Tensor:
    """Python floats keep their 64 bits. The unsigned types that torch can hardly compute with become int64."""
    tensor = as_input(name, values)
    return tensor.long() if tensor.dtype in (torch.uint16, torch.uint32, torch.uint64) else tensor


def as_input(name: str, values: Any) -> Tensor:
    """The same for a model, which gets every type as it is."""
    if isinstance(values, Tensor):
        return plain(values)
    try:
        array = as_array(values)
        if array.dtype == object and array.ndim and all(isinstance(item, Real | None) for item in array.flat):
            array = array.astype(float)  # None is missing
        if array.dtype.kind not in "biufc":
            raise TypeError(f"it holds {type(array.item(0)).__name__}")
        # torch takes neither read-only nor reversed arrays.
        shareable = array.flags.writeable and all(stride >= 0 for stride in array.strides)
        return torch.from_numpy(array if shareable else array.copy())
    except (TypeError, ValueError, RuntimeError, IndexError) as error:
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, got {type(values).__name__} ({error})"
        ) from error


def as_array(values: Any) -> np.ndarray:
    array = frame_values(values) if is_frame(values) else np.asarray(values)
    if array.dtype == object and all(isinstance(item, Real | np.bool_) for item in array.flat):
        return np.array(array.tolist())
    return array


def plain(tensor: Tensor) -> Tensor:
    """A subclass such as MONAI's gives slices a meaning of its own. One that keeps its values elsewhere must stay."""
    if type(tensor) is Tensor or type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__:
        return tensor
    return tensor.as_subclass(Tensor)


def is_array(value: Any) -> bool:
    """An array of numbers, or a data frame."""
    return value.dtype.kind in "biuf" if isinstance(value, np.ndarray) else is_frame(value)


def one_row_each(column: Tensor, count: int | None) -> Tensor:
    """At least two dimensions, also where `squeeze()` took the batch dimension of a last, single row."""
    if count == 1 and (column.ndim == 0 or len(column) != 1):
        column = column[None]
    return column[:, None] if column.ndim == 1 else column


def as_vector(name: str, values: Any) -> Tensor:
    """One value a row, on the CPU."""
    vector = as_tensor(name, values).detach().cpu()
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1:
        raise ValueError(f"{name} must hold one number a row, got shape {tuple(vector.shape)}.")
    if len(vector) == 0:
        raise ValueError(f"{name} is empty: there is nothing to fit.")
    return vector


def as_features(values: Any, rows: int) -> Tensor:
    """A finite rows x p matrix on the CPU. None has no columns."""
    if values is None:
        return torch.empty(rows, 0, device="cpu")
    matrix = as_tensor("features", values).detach().cpu()
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or len(matrix) != rows:
        raise ValueError(f"features must be {rows} x p, one row for each score, got {tuple(matrix.shape)}.")
    reject_rows("features", has_non_finite(matrix))
    return matrix


def as_weights(values: Any, rows: int) -> Tensor:
    weights = as_vector("weights", torch.atleast_1d(as_tensor("weights", values))).double()
    if len(weights) != rows:
        raise ValueError(f"weights must have one value for each of the {rows} samples, got {len(weights)}.")
    is_bad = ~(weights.isfinite() & (weights >= 0))
    if is_bad.any():
        raise ValueError(
            f"weights must be finite and not negative, got {float(weights[is_bad][0])} in row "
            f"{int(is_bad.nonzero()[0])}. To leave a sample out, give it the weight 0."
        )
    return weights


def check_any_weight(weights: Tensor) -> None:
    if not weights.any():
        raise ValueError("The weights are all zero, so no sample counts. Give some a positive weight.")
