"""One or several real-valued targets a row."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import has_non_finite, reject_rows
from .._devices import widen
from ..scores import Absolute, RegressionScore
from .base import Draw, Outcomes, OutputForm, Reading, Scored, SetOptions, Sizes, Task
from .results import Intervals
from .targets import as_targets


class Regression(Task):
    name = "regression"
    score_type, default_score = RegressionScore, Absolute()
    result_type, ranking_name = Intervals, "prediction"
    suits_learning = True

    def __init__(self, options: SetOptions, alpha: float, form: OutputForm) -> None:
        super().__init__(options, alpha, form)
        assert isinstance(options.score, RegressionScore)
        self.score = options.score
        self.targets, self.sides = math.prod(form.shape) // self.score.outputs, self.score.sides
        self.claim = "{share} of intervals hold the true value" + (
            ", for each target separately" if self.targets > 1 else ""
        )

    @classmethod
    def recognizes(cls, output: Tensor, target: Tensor) -> bool:
        return True

    @classmethod
    def check(cls, options: SetOptions) -> None:
        if options.by_class or options.min_size:
            raise ValueError("by_class and min_size apply to classification only. Leave them out.")

    @classmethod
    def inspect(cls, options: SetOptions, output: Tensor, target: Tensor) -> OutputForm:
        assert isinstance(options.score, RegressionScore)
        if target.ndim != 2:
            raise ValueError(f"Targets must be B or B x T, got shape {tuple(target.shape)}. Flatten them.")
        targets, outputs, shape = target.shape[1], options.score.outputs, tuple(output.shape[1:])
        is_flat = shape == (targets * outputs,) and 1 in (targets, outputs)
        if shape != (targets, outputs) and not is_flat:
            remedy = "Return one prediction a target" if outputs == 1 else "Stack them along the last dimension"
            if outputs == 1 and math.prod(shape) == 2 * targets:
                remedy = "Use score='normalized' for (mean, scale) outputs, or 'cqr' for two quantiles"
            raise ValueError(
                f"{options.score} needs {outputs} output(s) for each of {targets} target(s), but the model's "
                f"output has shape {tuple(output.shape)}. {remedy}. If the batch's second item is not the "
                "target, pass unpack=."
            )
        return OutputForm(list(shape))

    @classmethod
    def is_broken(cls, output: Tensor) -> Tensor:
        return has_non_finite(output)

    def read(self, output: Tensor, draw: Draw) -> Reading:
        return Reading(widen(output).reshape(-1, self.targets, self.score.outputs))

    def score_rows(self, reading: Reading, target: Tensor) -> Scored:
        values = as_targets(target, len(target), self.targets).double()
        scores = self.score(reading.output, values)
        if target.dtype in (torch.float16, torch.bfloat16):
            # A half-precision Trainer rounds the targets too. Cover whatever they were before.
            error = torch.finfo(target.dtype).eps / 2 * values.abs().log2().floor().exp2()
            scores = self.score(reading.output, values - error).maximum(self.score(reading.output, values + error))
        if scores.shape != (*values.shape, self.sides):
            raise ValueError(f"A regression score must be B x T x sides, got shape {tuple(scores.shape)}.")
        return Scored(scores.flatten(1), torch.zeros(len(target), dtype=torch.long))

    def confidence(self, reading: Reading) -> Tensor:
        columns = (self.score.prediction(reading.output), self.score.spread(reading.output))
        return torch.stack([column for column in columns if column is not None], dim=2)

    def build_sets(
        self, reading: Reading, thresholds: list[Tensor], is_unknown: Tensor, dtype: torch.dtype
    ) -> Intervals:
        threshold = torch.stack(thresholds, dim=1).reshape(-1, self.targets, self.sides)
        prediction = self.score.prediction(reading.output)
        lower, upper = self.score.interval(reading.output, threshold)
        if self.options.min_size:
            # A negative threshold can make the ends cross. The model's own interval is then a better answer.
            own_lower, own_upper = self.score.interval(reading.output, threshold.clamp(min=0))
            has_crossed = lower >= upper
            lower = torch.where(has_crossed, own_lower.minimum(own_upper), lower)
            upper = torch.where(has_crossed, own_lower.maximum(own_upper), upper)

        # Round outward, so that a target exactly on a bound stays inside.
        dtype = torch.promote_types(dtype, torch.float32)
        cancellation = 2 * torch.finfo(prediction.dtype).eps * prediction.abs()
        lower = (lower * (1 - torch.finfo(dtype).eps * lower.sign()) - cancellation).to(dtype)
        upper = (upper * (1 + torch.finfo(dtype).eps * upper.sign()) + cancellation).to(dtype)
        prediction = prediction.to(dtype)

        is_broken = is_unknown[:, None] | ~reading.output.isfinite().all(2) | lower.isnan() | upper.isnan()
        is_empty = ~(lower < upper)
        lower = torch.where(is_empty, prediction, lower).masked_fill(is_broken, -math.inf)
        upper = torch.where(is_empty, prediction, upper).masked_fill(is_broken, math.inf)
        if self.targets == 1:
            return Intervals(lower[:, 0], upper[:, 0], prediction[:, 0])
        return Intervals(lower, upper, prediction)

    @classmethod
    def sizes(cls, sets: Intervals) -> Sizes:
        size = _by_target(sets.sizes())
        return Sizes(size, is_empty=size == 0, is_full=size.isinf())

    @classmethod
    def judge(cls, sets: Intervals, target: Any) -> Outcomes:
        covered = _by_target(sets.covers(target))
        reject_rows("The targets", ~as_targets(target, *covered.shape).isfinite().all(1))
        return Outcomes(covered, cls.sizes(sets), is_labelled=torch.ones_like(covered[:, 0]))

    @classmethod
    def ranking(cls, sets: Intervals) -> Tensor:
        return _by_target(sets.prediction).double()


def _by_target(values: Tensor) -> Tensor:
    return values[:, None] if values.ndim == 1 else values
