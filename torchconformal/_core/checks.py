"""Checks of arguments, shared by every layer."""

import math
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real

import torch
from torch import Tensor

_is_quiet = ContextVar("is_quiet", default=False)


class CalibrationWarning(UserWarning):
    """A calibration failed, or gives less than was asked for."""


class ImplausibleModelWarning(CalibrationWarning):
    """The calibration is valid, but the model's outputs do not look like predictions of the targets."""


class NonFiniteError(ValueError):
    """The data holds NaN or infinity. Unlike a wrong set-up, this may pass as training goes on."""


def warn(message: str, category: type[CalibrationWarning] = CalibrationWarning) -> None:
    if not _is_quiet.get():
        warnings.warn(message, category, stacklevel=2)


@contextmanager
def quietly() -> Iterator[None]:
    """Without our own warnings. Unlike `warnings.catch_warnings`, it leaves other threads alone."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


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


def check_number(name: str, value: float) -> float:
    is_number = isinstance(value, Real | Tensor) and not isinstance(value, bool)
    if not is_number or not math.isfinite(float(value)):
        raise ValueError(f"{name} must be a finite number, got {value!r}.")
    return float(value)


def check_label(name: str, value: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise ValueError(f"{name} must be a whole number, such as 255, got {value!r}.")
    return int(value)


def check_flag(name: str, value: object) -> bool:
    if isinstance(value, list | tuple | set | dict | range) or getattr(value, "shape", ()) != ():
        raise ValueError(f"{name} must be True or False, got a {type(value).__name__}.")
    return bool(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {', '.join(map(repr, choices))}.")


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


def describe_error(error: BaseException) -> str:
    return " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", [])])
