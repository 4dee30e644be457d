"""Distributions whose cumulative probability is a straight line between knots.

`values` and `levels` hold the knots along their last axis. Neither ever falls, and the levels run from 0 to 1. Two
knots with the same value make an atom: a single value with a probability of its own.
"""

import torch
from torch import Tensor


def cdf(values: Tensor, levels: Tensor, at: Tensor, is_strict: bool = False) -> Tensor:
    """The probability of at most `at`, or if `is_strict` of less. `at` has no axis of knots."""
    return (_steps(levels) * _share_below(values, at[..., None], is_strict)).sum(-1).clamp(max=1)


def survival(values: Tensor, levels: Tensor, at: Tensor) -> Tensor:
    """The probability of more than `at`. Unlike one minus `cdf`, it keeps its digits in the upper tail."""
    return (_steps(levels) * (1 - _share_below(values, at[..., None], is_strict=False))).sum(-1).clamp(max=1)


def quantiles(values: Tensor, levels: Tensor, wanted: Tensor) -> Tensor:
    """The least values whose `cdf` reaches the `wanted` levels, which lie along a last axis as the knots do."""
    upper = torch.searchsorted(levels.contiguous(), wanted.contiguous()).clamp(1, levels.shape[-1] - 1)
    (low, high), (from_level, to_level) = (
        [each.gather(-1, upper + step) for step in (-1, 0)] for each in (values, levels)
    )
    share = ((wanted - from_level) / (to_level - from_level)).nan_to_num(0)
    return (low + share * (high - low)).minimum(high)


def mean(values: Tensor, levels: Tensor) -> Tensor:
    return (_steps(levels) * (values[..., :-1] + _steps(values) / 2)).sum(-1)


def crps(values: Tensor, levels: Tensor, target: Tensor) -> Tensor:
    """The integral of the squared distance between the `cdf` and a step from 0 to 1 at the target."""

    def mean_square(start: Tensor, end: Tensor) -> Tensor:
        return (start * start + start * end + end * end) / 3

    share = _share_below(values, target[..., None], is_strict=False)
    start, end = levels[..., :-1], levels[..., 1:]
    at_target = start + share * (end - start)
    by_segment = share * mean_square(start, at_target) + (1 - share) * mean_square(1 - at_target, 1 - end)
    outside = (values[..., 0] - target).clamp(min=0) + (target - values[..., -1]).clamp(min=0)
    return (_steps(values) * by_segment).sum(-1) + outside


def _share_below(values: Tensor, at: Tensor, is_strict: bool) -> Tensor:
    """How much of each segment between two knots lies below `at`. It is NaN where either is."""
    distance, width = at - values[..., :-1], _steps(values)
    is_atom = (width == 0) & ~distance.isnan()
    of_atom = distance > 0 if is_strict else distance >= 0
    return torch.where(is_atom, of_atom.to(width.dtype), (distance / width.masked_fill(is_atom, 1)).clamp(0, 1))


def _steps(knots: Tensor) -> Tensor:
    return knots[..., 1:] - knots[..., :-1]
