"""Bring labels and regression targets, in any of their usual forms, into one."""

from typing import Any

import torch
from torch import Tensor

from .._checks import as_tensor

IGNORE_INDEX = -100


def as_labels(target: Any, rows: int, classes: int) -> Tensor:
    """B labels as int64, each a class or `IGNORE_INDEX`."""
    label: Tensor = torch.atleast_1d(as_tensor("The labels", target))
    if label.shape == (rows, classes):
        if not is_one_hot(label):
            raise ValueError(
                "The labels are soft or multi-label. Sets need one true class a row: turn off mixup and "
                "label smoothing for the calibration data."
            )
        return label.byte().argmax(1)
    if label.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"Expected {rows} labels, one a row, or {rows} x {classes} one-hot, got shape {tuple(label.shape)}."
        )
    if not is_whole(label):
        raise ValueError(
            "The labels are not whole numbers. Turn off mixup and label smoothing for the calibration data, "
            "or use ConformalRegressor for real-valued targets."
        )
    label = label.long().reshape(rows)
    is_outside = ((label < 0) | (label >= classes)) & (label != IGNORE_INDEX)
    if is_outside.any():
        raise ValueError(
            f"The label {int(label[is_outside][0])} is outside the range 0..{classes - 1} of a model with "
            f"{classes} classes. Number the classes from 0; label a row {IGNORE_INDEX} to leave it out."
        )
    return label


def as_targets(target: Any, rows: int, width: int) -> Tensor:
    """B x T, never by broadcasting."""
    values: Tensor = torch.atleast_1d(as_tensor("The targets", target))
    if values.shape != (rows, width) and not (width == 1 and values.shape == (rows,)):
        raise ValueError(f"Expected targets of shape {rows} x {width}, got {tuple(values.shape)}.")
    return values.reshape(rows, width)


def is_whole(values: Tensor) -> bool:
    return not values.is_floating_point() or bool((values == values.round()).all())


def is_binary(values: Tensor) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def is_one_hot(values: Tensor) -> bool:
    return is_binary(values) and bool((values.sum(1) == 1).all())
