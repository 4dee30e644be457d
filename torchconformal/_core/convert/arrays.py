"""The one place where tensor subclasses, arrays, data frames and lists become plain tensors."""

from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import has_non_finite, reject_rows
from .frames import frame_values, is_frame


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
