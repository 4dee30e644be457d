"""Bring labels and regression targets, in any of their usual forms, into one."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .arrays import as_tensor

IGNORE_INDEX = -100


def with_usual_void(target: Any, ignore_index: int, outputs: int) -> Tensor:
    """Replace the user's `ignore_index` with `IGNORE_INDEX`.

    `outputs` is the number of logits. Binary labels of that size are one-hot, and their 0 and 1 are left alone.
    """
    labels = as_tensor("The labels", target)
    if ignore_index == IGNORE_INDEX:
        return labels
    if ignore_index in (0, 1) and labels.numel() == outputs and is_binary(labels[is_known(labels)]):
        return labels
    labels = labels if labels.is_floating_point() else labels.long()  # uint8 has no room for a negative number
    return labels.masked_fill(labels == ignore_index, IGNORE_INDEX)


def as_labels(target: Any, shape: Sequence[int], axis: int = 1) -> Tensor:
    """Labels as int64, each a class or `IGNORE_INDEX`, for logits of `shape` whose classes lie along `axis`."""
    label: Tensor = torch.atleast_1d(as_tensor("The labels", target))
    shape, classes = tuple(shape), shape[axis]
    expected = shape[:axis] + shape[axis + 1 :]
    if label.shape == shape:
        if not is_binary(label):
            raise ValueError(
                "The labels are soft. Sets need one true class a row: turn off mixup and label smoothing for the "
                "calibration data."
            )
        if not (label.sum(axis) == 1).all():
            raise ValueError(
                "The labels are multi-hot: a sample has several true labels, or none. Use ConformalMultilabel and "
                "its sets' recall(y), or task='multilabel' in the callback."
            )
        return label.byte().argmax(axis)
    if label.shape not in (expected, (*shape[:axis], 1, *shape[axis + 1 :])):
        sizes = " x ".join(map(str, expected))
        raise ValueError(
            f"Expected {sizes} labels, or one-hot labels of shape {shape}, got shape {tuple(label.shape)}."
        )
    if not is_whole(label):
        raise ValueError(
            "The labels are not whole numbers. Turn off mixup and label smoothing for the calibration data, "
            "or use ConformalRegressor for real-valued targets."
        )
    label = label.long().reshape(expected)
    is_outside = ((label < 0) | (label >= classes)) & (label != IGNORE_INDEX)
    if is_outside.any():
        raise ValueError(
            f"The label {int(label[is_outside][0])} is outside the range 0..{classes - 1} of a model with "
            f"{classes} classes. Number the classes from 0. If it marks a missing label, pass "
            f"ignore_index={int(label[is_outside][0])}."
        )
    return label


def as_multi_hot(target: Any, shape: Sequence[int]) -> Tensor:
    """True where a label is. One that is unknown, as NaN or `IGNORE_INDEX`, is not."""
    values = as_targets(target, shape)
    if not is_binary(values[is_known(values)]):
        raise ValueError(
            "Multi-label targets must be 0 or 1, or the ignore_index where unknown. Turn off mixup and label smoothing "
            "for the calibration data, and divide masks of 0 and 255 by 255."
        )
    return values == 1


def as_targets(target: Any, shape: Sequence[int]) -> Tensor:
    """Of that shape. Axes of size 1 may come and go, but nothing is broadcast."""
    values: Tensor = torch.atleast_1d(as_tensor("The targets", target))
    if len(values) != shape[0] or without_ones(values.shape[1:]) != without_ones(shape[1:]):
        raise ValueError(f"Expected targets of shape {' x '.join(map(str, shape))}, got {tuple(values.shape)}.")
    return values.reshape(*shape)


def without_ones(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def is_known(values: Tensor) -> Tensor:
    # Compared as floats, since -100 would wrap around to a valid value of uint8.
    return ~values.isnan() & (values.float() != IGNORE_INDEX)


def is_whole(values: Tensor) -> bool:
    return not values.is_floating_point() or bool((values == values.round()).all())


def is_binary(values: Tensor) -> bool:
    return bool(((values == 0) | (values == 1)).all())
