"""Build sets from predictions and thresholds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..._core.columns import concatenate
from ..._core.devices import is_building_graph
from ..._core.positions import Layout, from_rows
from ..._core.storage.storable import Storable
from ...scores import RegressionScore
from .gaps import filled
from .types import Intervals, LabelSets, usual_class_axis

# Models mask classes with -1e9 or the lowest float. A logit this low is read as minus infinity, since such a huge
# finite score would distort the scale on which ties are detected.
MASKED_LOGIT = -1e8
FLOAT32_DIGITS = 23  # binary ones, after the point
# To reach a common value, an interval grows by at most this share of its width, so that narrow ones stay narrow.
MAX_STRETCH = 1.0

TargetRange = tuple[float | None, float | None] | None


class Predictions(NamedTuple):
    """Some rows of a model's output, in the form from which sets or intervals are built."""

    output: Tensor  # B x K logits, or B x T x outputs
    label_scores: Tensor  # B x K. Empty for regression, which has no classes.
    lowest_scores: Tensor | None = None  # each row's few lowest label scores, sorted, if the task has computed them
    is_broken: Tensor | None = None  # B x 1: the rows that get every label, if the task can tell them cheaply


class ResultBuilder(Storable, ABC):
    result: ClassVar[type[tuple[Any, ...]]]

    @abstractmethod
    def build(self, predictions: Any, thresholds: list[Tensor], dtype: torch.dtype) -> Any:
        """The result for what the task's `read` gave. `dtype` is the model's.

        There is one tensor of thresholds, B x H or B x K, for each level whose sets the result must contain.
        """

    def arrange(self, sets: Any, layout: Layout, grid: Sequence[int]) -> Any:
        """From one row a position, back to the shape of the batch. Only a task that takes positions needs it."""
        raise NotImplementedError

    def flattened(self, sets: Any) -> Any:
        """For a model that returns a vector. Only a result that is shaped as the output needs it."""
        return sets

    def joined(self, batches: Sequence[Any]) -> Any:
        """The results of several batches, as one."""
        return concatenate(batches)


@dataclass(eq=False)
class LabelSetBuilder(ResultBuilder):
    result = LabelSets
    min_size: int
    by_class: bool
    is_multilabel: bool
    ranks_ties_by_index: bool
    excludes_masked: bool
    fills_gaps: bool = False  # the classes are ordered

    def arrange(self, sets: LabelSets, layout: Layout, grid: Sequence[int]) -> LabelSets:
        is_first = layout.has_channels_first
        is_usual = is_first == (usual_class_axis(layout.axes + 2) == 1)
        # See `class_axis` for the threshold's extra axis.
        threshold = sets.threshold if is_usual else sets.threshold[:, None]
        threshold = from_rows(threshold, grid, is_first and threshold.ndim == 2)
        return LabelSets(from_rows(sets.mask, grid, is_first), threshold, from_rows(sets.logits, grid, is_first))

    def likeliest(self, predictions: Predictions) -> Tensor:
        """B x K: the labels that `min_size` keeps. A masked label is never one."""
        if self.min_size == 1 and predictions.lowest_scores is not None:
            return predictions.label_scores <= predictions.lowest_scores[:, :1]
        values, labels = predictions.output.topk(self.min_size, dim=1)
        if not self.ranks_ties_by_index:
            return torch.zeros_like(predictions.output, dtype=torch.bool).scatter(1, labels, values > MASKED_LOGIT)
        # Which of several equal logits `topk` takes depends on the device.
        last = values[:, -1:]
        is_tied, places_left = predictions.output == last, (values == last).sum(1, keepdim=True)
        is_included = (predictions.output > last) | (is_tied & (is_tied.long().cumsum(1) <= places_left))
        return is_included & (predictions.output > MASKED_LOGIT)

    def build(self, predictions: Predictions, thresholds: list[Tensor], dtype: torch.dtype) -> LabelSets:
        scores, lowest = predictions.label_scores, predictions.lowest_scores
        threshold = thresholds[0] if len(thresholds) == 1 else torch.stack(thresholds).amax(0)
        threshold = threshold.masked_fill(self._is_broken(predictions), math.inf)
        if self.min_size == 1 and lowest is not None:  # which saves a pass over the labels
            mask = within(scores, threshold.type_as(scores).maximum(lowest.narrow(1, 0, 1)))
        else:
            mask = within(scores, threshold)
            mask = mask | self.likeliest(predictions) if self.min_size else mask
        mask = mask & ~self.excluded(predictions) if self.excludes_masked else mask
        mask = filled(mask) if self.fills_gaps else mask
        logits = predictions.output if predictions.output.dtype == dtype else predictions.output.to(dtype)
        return LabelSets(mask, threshold if self.by_class else threshold.squeeze(1), logits)

    def excluded(self, predictions: Predictions) -> Tensor:
        """B x K: with `excludes_masked`, the labels that even an infinite threshold leaves out."""
        return (predictions.output <= MASKED_LOGIT) & ~self._is_broken(predictions)

    def _is_broken(self, predictions: Predictions) -> Tensor:
        """B x 1: the rows that get every label."""
        if predictions.is_broken is not None:
            return predictions.is_broken
        is_broken = predictions.output.isnan().flatten(1).any(1)
        if not self.is_multilabel:
            is_broken = is_broken | predictions.label_scores.isnan().any(1) | ~predictions.output.amax(1).isfinite()
        return is_broken[:, None]


def nan_where(is_broken: Tensor, values: Tensor) -> Tensor:
    """As infinity less infinity, since torch 2.8 cannot save a program that holds a NaN."""
    return values.masked_fill(is_broken, math.inf) - torch.zeros_like(values).masked_fill(is_broken, math.inf)


def within(scores: Tensor, threshold: Tensor) -> Tensor:
    """Whether each score is at most its threshold, or is NaN.

    The threshold is cast to the scores' type. That drops no label, and is cheaper than casting all scores.
    """
    limit = threshold if threshold.dtype == scores.dtype else threshold.type_as(scores)
    limit = limit if scores.ndim == 2 else limit.reshape(*limit.shape, *[1] * (scores.ndim - 2))
    return scores.gt(limit).logical_not_()


@dataclass(eq=False)
class Stretch(Storable):
    """Extends an interval to a nearby value that many targets share, such as 0 or a cap.

    An interval that narrowly missed such a value would miss all of those targets at once.
    """

    values: Tensor  # T x m, padded with NaN
    reach: Tensor  # T

    def __call__(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        reach = self.reach.minimum(MAX_STRETCH * (upper - lower))
        is_near = (self.values >= (lower - reach)[..., None]) & (self.values <= (upper + reach)[..., None])
        lowest, highest = (torch.where(is_near, each, -math.inf).amax(2) for each in (-self.values, self.values))
        return lower.minimum(-lowest), upper.maximum(highest)


@dataclass(eq=False)
class IntervalBuilder(ResultBuilder):
    result = Intervals
    score: RegressionScore
    target_shape: list[int]
    target_range: TargetRange
    avoids_points: bool
    stretch: Stretch | None = None

    def build(self, predictions: Predictions, thresholds: list[Tensor], dtype: torch.dtype) -> Intervals:
        prediction = self.score.prediction(predictions.output)
        lower, upper = self._ends(predictions.output, thresholds[0], dtype)
        for threshold in thresholds[1:]:
            other_lower, other_upper = self._ends(predictions.output, threshold, dtype)
            lower, upper = lower.minimum(other_lower), upper.maximum(other_upper)
        if self.target_range is not None:
            low, high = range_in(self.target_range, lower.dtype)
            if is_building_graph():  # ONNX holds a plain number in float32, which could fall just inside the range
                low, high = [None if end is None else lower.new_tensor(end) for end in (low, high)]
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
