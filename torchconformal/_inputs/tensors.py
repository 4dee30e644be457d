"""Tensors from arrays, data frames and lists."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import has_non_finite, reject_rows


def as_tensor(name: str, values: Any) -> Tensor:
    """Take a tensor, array, data frame or list. Python floats keep their 64 bits."""
    if isinstance(values, Tensor):
        return values
    try:
        array = np.asarray(values)
        if array.dtype == object and is_frame(values):  # columns of several types, or with missing values
            array = values.to_numpy(dtype=np.float64, na_value=np.nan)
        # torch takes neither read-only nor reversed arrays.
        shareable = array.flags.writeable and all(stride >= 0 for stride in array.strides)
        return torch.from_numpy(array if shareable else array.copy())
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, got {type(values).__name__} ({error})"
        ) from error


def is_frame(values: Any) -> bool:
    """A pandas frame or column, which can be told without importing pandas."""
    return hasattr(type(values), "iloc")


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
