"""Checks of arguments, shared by every layer."""

import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


class CalibrationWarning(UserWarning):
    """A calibration failed, or gives less than was asked for."""


class ImplausibleModelWarning(CalibrationWarning):
    """The calibration is valid, but the model's outputs do not look like predictions of the targets."""


class NonFiniteError(ValueError):
    """The data holds NaN or infinity. Unlike a wrong set-up, this may pass as training goes on."""


def warn(message: str, category: type[CalibrationWarning] = CalibrationWarning) -> None:
    warnings.warn(message, category, stacklevel=2)


def check_probability(name: str, value: float) -> float:
    if not isinstance(value, Real | Tensor) or not 0 < float(value) < 1:
        meaning = " It is the share of misses allowed: 0.1 asks for 90% coverage." if name == "alpha" else ""
        raise ValueError(f"{name} must be a number strictly between 0 and 1, got {value!r}.{meaning}")
    # A float32 0.1 is 0.10000000149, which would move exact ranks.
    return float(value) if isinstance(value, float) else float(f"{float(value):.7g}")


def check_count(name: str, value: int, minimum: int = 1) -> int:
    if not isinstance(value, Integral) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {', '.join(map(repr, choices))}.")


def as_tensor(name: str, values: Any) -> Tensor:
    """Take a tensor, array, data frame or list. Python floats keep their 64 bits."""
    if isinstance(values, Tensor):
        return values
    try:
        array = np.asarray(values)
        if array.dtype == object and is_table(values):  # columns of several types, or with missing values
            array = values.to_numpy(dtype=np.float64, na_value=np.nan)
        # torch takes neither read-only nor reversed arrays.
        shareable = array.flags.writeable and all(stride >= 0 for stride in array.strides)
        return torch.from_numpy(array if shareable else array.copy())
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, got {type(values).__name__} ({error})"
        ) from error


def is_table(values: Any) -> bool:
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


def reject_rows(name: str, is_bad: Tensor) -> None:
    if is_bad.any():
        raise NonFiniteError(
            f"{name} holds NaN or infinity in {int(is_bad.sum())} of {len(is_bad)} rows, first in row "
            f"{int(is_bad.nonzero()[0])}. Mend or drop those rows."
        )


def has_non_finite(column: Tensor) -> Tensor:
    """For each row of a CPU tensor."""
    if not column.is_floating_point() or column.sum().isfinite():  # spares the usual case a mask
        return torch.zeros(len(column), dtype=torch.bool, device=column.device)
    return ~column[..., None].isfinite().flatten(1).all(1)


def check_rows(name: str, column: Tensor | None, rows: int) -> None:
    if column is not None and column.shape[0] != rows:
        raise ValueError(
            f"A batch of {rows} rows has {name} of shape {tuple(column.shape)}. The first dimension must be the "
            "batch, with one target a row."
        )
