"""From what a task has read, and thresholds, to sets."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._inputs.positions import Layout, from_rows
from .._storable import Storable
from ..scores import RegressionScore
from .results import Intervals, LabelSets, Sets, usual_class_axis

# Models mask classes with -1e9 or the lowest float. As finite scores, those would set the scale of the slack.
MASKED_LOGIT = -1e8
FLOAT32_DIGITS = 23  # binary ones, after the point
# An interval stretches by at most this share of its width, so that one on a small scale stays on it.
MAX_STRETCH = 1.0

TargetRange = tuple[float | None, float | None] | None


class Reading(NamedTuple):
    """Some rows of output, in the form in which their task works on them."""

    output: Tensor  # B x K logits, or B x T x outputs
    label_scores: Tensor  # B x K. A regression has no labels, so its are empty.
    lowest_scores: Tensor | None = None  # B x a few, in order, if the task has found them


class SetBuilder(Storable, ABC):
    result: ClassVar[type[Sets]]

    @abstractmethod
    def build(self, reading: Reading, thresholds: list[Tensor], dtype: torch.dtype) -> Sets:
        """The least sets that hold those of all `thresholds`, each B x H or B x K. `dtype` is the model's."""

    @abstractmethod
    def arrange(self, sets: Any, layout: Layout, grid: Sequence[int]) -> Sets:
        """From one row a position, back to the shape of the batch."""


@dataclass(eq=False)
class LabelSetBuilder(SetBuilder):
    result = LabelSets
    min_size: int
    by_class: bool
    is_multilabel: bool
    ranks_ties_by_index: bool
    excludes_masked: bool

    def arrange(self, sets: LabelSets, layout: Layout, grid: Sequence[int]) -> LabelSets:
        is_first = layout.has_channels_first
        is_usual = is_first == (usual_class_axis(layout.axes + 2) == 1)
        # See `class_axis` for the threshold's extra axis.
        threshold = sets.threshold if is_usual else sets.threshold[:, None]
        threshold = from_rows(threshold, grid, is_first and threshold.ndim == 2)
        return LabelSets(from_rows(sets.mask, grid, is_first), threshold, from_rows(sets.logits, grid, is_first))

    def likeliest(self, reading: Reading) -> Tensor:
        """B x K: the labels that `min_size` keeps. A masked label is never one."""
        if self.min_size == 1 and reading.lowest_scores is not None:
            return reading.label_scores <= reading.lowest_scores[:, :1]
        values, labels = reading.output.topk(self.min_size, dim=1)
        if not self.ranks_ties_by_index:
            return torch.zeros_like(reading.output, dtype=torch.bool).scatter(1, labels, values > MASKED_LOGIT)
        # Which of several equal logits `topk` takes depends on the device.
        last = values[:, -1:]
        is_tied, places_left = reading.output == last, (values == last).sum(1, keepdim=True)
        is_kept = (reading.output > last) | (is_tied & (is_tied.long().cumsum(1) <= places_left))
        return is_kept & (reading.output > MASKED_LOGIT)

    def build(self, reading: Reading, thresholds: list[Tensor], dtype: torch.dtype) -> LabelSets:
        scores, lowest = reading.label_scores, None if reading.lowest_scores is None else reading.lowest_scores[:, :1]
        threshold = thresholds[0] if len(thresholds) == 1 else torch.stack(thresholds).amax(0)
        threshold = threshold.masked_fill(self._is_broken(reading), math.inf)
        if self.min_size == 1 and lowest is not None:  # which saves a pass over the labels
            mask = within(scores, threshold.type_as(scores).maximum(lowest))
        else:
            mask = within(scores, threshold)
            mask = mask | self.likeliest(reading) if self.min_size else mask
        mask = mask & ~self.excluded(reading) if self.excludes_masked else mask
        return LabelSets(mask, threshold if self.by_class else threshold.squeeze(1), reading.output.to(dtype=dtype))

    def excluded(self, reading: Reading) -> Tensor:
        """B x K: with `excludes_masked`, the labels that even an infinite threshold leaves out."""
        return (reading.output <= MASKED_LOGIT) & ~self._is_broken(reading)

    def _is_broken(self, reading: Reading) -> Tensor:
        """B x 1: the rows that get every label."""
        if reading.lowest_scores is not None:  # a softmax spreads any NaN or infinity over its row
            return reading.lowest_scores[:, :1].isnan()
        is_broken = reading.output.isnan().flatten(1).any(1)
        if not self.is_multilabel:
            is_broken = is_broken | reading.label_scores.isnan().any(1) | ~reading.output.amax(1).isfinite()
        return is_broken[:, None]


def within(scores: Tensor, threshold: Tensor) -> Tensor:
    """True for NaN too. Rounding the threshold to the scores' type drops no label, and spares converting them all."""
    limit = threshold.type_as(scores)
    limit = limit if scores.ndim == 2 else limit.reshape(*limit.shape, *[1] * (scores.ndim - 2))
    return (scores > limit).logical_not_()


@dataclass(eq=False)
class Stretch(Storable):
    """Values that many targets share, such as 0 or a cap. An interval that misses one by a hair misses all of those."""

    values: Tensor  # T x m, padded with NaN
    reach: Tensor  # T

    def __call__(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        reach = self.reach.minimum(MAX_STRETCH * (upper - lower))
        is_near = (self.values >= (lower - reach)[..., None]) & (self.values <= (upper + reach)[..., None])
        lowest, highest = (torch.where(is_near, each, -math.inf).amax(2) for each in (-self.values, self.values))
        return lower.minimum(-lowest), upper.maximum(highest)


@dataclass(eq=False)
class IntervalBuilder(SetBuilder):
    result = Intervals
    score: RegressionScore
    target_shape: list[int]
    target_range: TargetRange
    avoids_points: bool
    stretch: Stretch | None = None

    def build(self, reading: Reading, thresholds: list[Tensor], dtype: torch.dtype) -> Intervals:
        prediction = self.score.prediction(reading.output)
        lower, upper = self._ends(reading.output, thresholds[0], dtype)
        for threshold in thresholds[1:]:
            other_lower, other_upper = self._ends(reading.output, threshold, dtype)
            lower, upper = lower.minimum(other_lower), upper.maximum(other_upper)
        if self.target_range is not None:
            low, high = range_in(self.target_range, lower.dtype)
            lower, upper = lower.clamp(low, high), upper.clamp(low, high)
        shape = [] if self.target_shape == [1] else self.target_shape
        return Intervals(*[field.reshape(-1, *shape) for field in (lower, upper, prediction.to(lower.dtype))])

    def arrange(self, sets: Intervals, layout: Layout, grid: Sequence[int]) -> Intervals:
        return Intervals(*[from_rows(field, grid, layout.target_has_channels_first) for field in sets])

    def _ends(self, output: Tensor, threshold: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        threshold, prediction = threshold.reshape(-1, output.shape[1], self.score.sides), self.score.prediction(output)
        lower, upper = self.score.interval(output, threshold)
        if self.avoids_points:
            # A negative threshold can make the ends cross. The model's own interval is then a better answer.
            own_lower, own_upper = self.score.interval(output, threshold.clamp(min=0))
            has_crossed = lower >= upper
            lower = torch.where(has_crossed, own_lower.minimum(own_upper), lower)
            upper = torch.where(has_crossed, own_lower.maximum(own_upper), upper)
        if self.stretch is not None:
            lower, upper = self.stretch(lower, upper)

        # Round outward, so that a target exactly on a bound stays inside.
        dtype = torch.promote_types(dtype, torch.float32)
        cancellation = 2 * torch.finfo(prediction.dtype).eps * prediction.abs()
        lower = (lower * (1 - torch.finfo(dtype).eps * lower.sign()) - cancellation).to(dtype)
        upper = (upper * (1 + torch.finfo(dtype).eps * upper.sign()) + cancellation).to(dtype)

        is_broken = ~output.isfinite().all(2) | lower.isnan() | upper.isnan()
        is_empty, prediction = ~(lower < upper), prediction.to(dtype)
        lower = torch.where(is_empty, prediction, lower).masked_fill(is_broken, -math.inf)
        return lower, torch.where(is_empty, prediction, upper).masked_fill(is_broken, math.inf)


def range_in(ends: tuple[float | None, float | None], dtype: torch.dtype) -> tuple[Any, Any]:
    """Rounded outward. Float32 has no 0.7, and the nearest number would miss every float64 target at such a cap."""
    return _outward(ends[0], -1, dtype), _outward(ends[1], 1, dtype)


def _outward(end: float | None, sign: int, dtype: torch.dtype) -> float | None:
    if not end or math.isinf(end) or dtype == torch.float64:
        return end
    spacing = 2.0 ** (math.floor(math.log2(abs(end))) - FLOAT32_DIGITS)
    return sign * math.ceil(sign * end / spacing) * spacing
