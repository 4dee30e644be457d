"""All that differs between classification and regression: reading outputs, scoring, and building sets."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._devices import State, widen
from ..features._base import View
from ..scores import ClassificationScore, RegressionScore
from .options import Options, Task
from .results import Intervals, LabelSets
from .targets import IGNORE_INDEX, as_labels, as_targets, is_binary, is_one_hot, is_whole

# How far from 1 a row of probabilities may sum: bfloat16 has 8 bits.
PROBABILITY_TOLERANCE = 0.01
# Models mask classes with -1e9 or the lowest float. As finite scores, those would set the scale of the slack.
MASKED_LOGIT = -1e8
# What rounds away from 1 in float32.
SATURATED_PROBABILITY = 2.0**-25


Draw = Callable[[Tensor], Tensor] | None
"""Gives each row of logits its uniform draw (B x 1), for a randomised score."""


class Scored(NamedTuple):
    scores: Tensor  # B x H, one column a head
    label: Tensor  # B; zeros for regression


class Classification:
    def __init__(self, options: Options, state: State) -> None:
        assert isinstance(options.score, ClassificationScore)
        self.options, self.score, self.state = options, options.score, state
        self.classes = max(2, state["shape"][0])
        self.targets = self.sides = 1
        if options.min_size > self.classes:
            raise ValueError(f"min_size={options.min_size} exceeds the model's {self.classes} classes.")

    @staticmethod
    def inspect(options: Options, output: Tensor, target: Tensor) -> State:
        if output.ndim != 2 or not output.is_floating_point():
            raise ValueError(
                f"A classifier must return B x K logits or probabilities, got {output.dtype} of shape "
                f"{tuple(output.shape)}. Wrap the module that returns them (submodule= in the callback)."
            )
        is_probability = bool(((output >= 0) & (output <= 1)).all())
        if output.shape[1] > 1:
            is_probability &= bool(((output.double().sum(1) - 1).abs() < PROBABILITY_TOLERANCE).all())
        return {"shape": [output.shape[1]], "is_probability": is_probability}

    def view(self, output: Tensor, draw: Draw) -> View:
        logits = self._logits(widen(output))
        scores = self.score(logits, draw(logits) if draw and self.score.randomized else 1.0)
        if scores.shape != logits.shape:
            raise ValueError(f"A score must map B x K logits to B x K, got shape {tuple(scores.shape)}.")
        label_scores = widen(scores).masked_fill(logits == -math.inf, math.inf)
        return View(logits, self.score, self.options.threshold.alpha, label_scores)

    def score_rows(self, view: View, target: Tensor) -> Scored:
        assert view.label_scores is not None
        label = as_labels(target, len(target), self.classes)
        return Scored(view.label_scores.gather(1, label[:, None]), label)

    def result(self, view: View, thresholds: list[Tensor], is_unknown: Tensor, dtype: torch.dtype) -> LabelSets:
        assert view.label_scores is not None
        logits, threshold = (view.output, thresholds[0].reshape(-1, self.classes if self.options.by_class else 1))
        is_broken = view.label_scores.isnan().any(1) | logits.isnan().any(1) | ~logits.amax(1).isfinite()
        threshold = threshold.masked_fill((is_unknown | is_broken)[:, None], math.inf)
        mask = ~(view.label_scores > threshold)
        if self.options.min_size:
            likeliest = logits.topk(self.options.min_size, dim=1).indices
            mask = mask | (torch.zeros_like(logits).scatter(1, likeliest, 1.0) > 0) & (logits > -math.inf)
        return LabelSets(mask, threshold if self.options.by_class else threshold[:, 0], logits.to(dtype))

    def _logits(self, output: Tensor) -> Tensor:
        is_single = self.state["shape"] == [1]
        if not self.state["is_probability"]:
            logits = logsigmoid(torch.cat([-output, output], dim=1)) if is_single else output
            return logits.masked_fill(logits <= MASKED_LOGIT, -math.inf)
        if is_single:  # a sigmoid that rounds to 0 or 1 has saturated, and masks nothing
            output = torch.cat([1 - output, output], dim=1)
            output = output.masked_fill(output == 0, SATURATED_PROBABILITY)
        return output.log()


class Regression:
    classes = 0

    def __init__(self, options: Options, state: State) -> None:
        assert isinstance(options.score, RegressionScore)
        self.options, self.score, self.state = options, options.score, state
        self.targets, self.sides = math.prod(state["shape"]) // self.score.outputs, self.score.sides

    @staticmethod
    def inspect(options: Options, output: Tensor, target: Tensor) -> State:
        assert isinstance(options.score, RegressionScore)
        if target.ndim != 2:
            raise ValueError(f"Targets must be B or B x T, got shape {tuple(target.shape)}. Flatten them.")
        targets, outputs, shape = target.shape[1], options.score.outputs, tuple(output.shape[1:])
        accepted = [(targets, outputs), *[(targets * outputs,)] * (targets == 1 or outputs == 1)]
        if shape not in accepted:
            remedy = "Return one prediction a target" if outputs == 1 else "Stack them along the last dimension"
            if outputs == 1 and math.prod(shape) == 2 * targets:
                remedy = "Use score='normalized' for (mean, scale) outputs, or 'cqr' for two quantiles"
            raise ValueError(
                f"{options.score} needs {outputs} output(s) for each of {targets} target(s), but the model's "
                f"output has shape {tuple(output.shape)}. {remedy}. If the batch's second item is not the "
                "target, pass unpack=."
            )
        return {"shape": list(shape)}

    def view(self, output: Tensor, draw: Draw) -> View:
        output = widen(output).reshape(-1, self.targets, self.score.outputs)
        return View(output, self.score, self.options.threshold.alpha)

    def score_rows(self, view: View, target: Tensor) -> Scored:
        values = as_targets(target, len(target), self.targets).double()
        scores = self.score(view.output, values)
        if target.dtype in (torch.float16, torch.bfloat16):
            # A half-precision Trainer rounds the targets too. Cover whatever they were before.
            error = torch.finfo(target.dtype).eps / 2 * values.abs().log2().floor().exp2()
            scores = self.score(view.output, values - error).maximum(self.score(view.output, values + error))
        if scores.shape != (*values.shape, self.sides):
            raise ValueError(f"A regression score must be B x T x sides, got shape {tuple(scores.shape)}.")
        return Scored(scores.flatten(1), torch.zeros(len(target), dtype=torch.long))

    def result(self, view: View, thresholds: list[Tensor], is_unknown: Tensor, dtype: torch.dtype) -> Intervals:
        threshold = torch.stack(thresholds, dim=1).reshape(-1, self.targets, self.sides)
        prediction = self.score.prediction(view.output)
        lower, upper = self.score.interval(view.output, threshold)

        # Round outward, so that a target exactly on a bound stays inside.
        dtype = torch.promote_types(dtype, torch.float32)
        cancellation = 2 * torch.finfo(prediction.dtype).eps * prediction.abs()
        lower = (lower * (1 - torch.finfo(dtype).eps * lower.sign()) - cancellation).to(dtype)
        upper = (upper * (1 + torch.finfo(dtype).eps * upper.sign()) + cancellation).to(dtype)
        prediction = prediction.to(dtype)

        is_broken = is_unknown[:, None] | ~view.output.isfinite().all(2) | lower.isnan() | upper.isnan()
        is_empty = ~(lower < upper)
        lower = torch.where(is_empty, prediction, lower).masked_fill(is_broken, -math.inf)
        upper = torch.where(is_empty, prediction, upper).masked_fill(is_broken, math.inf)
        if self.targets == 1:
            return Intervals(lower[:, 0], upper[:, 0], prediction[:, 0])
        return Intervals(lower, upper, prediction)


TASKS: dict[Task | None, type[Classification | Regression]] = {
    "classification": Classification,
    "regression": Regression,
}


def infer_task(output: Tensor, target: Tensor) -> Task:
    """From rows of both, which have at least two dimensions."""
    if output.shape != target.shape:
        return "classification" if target.shape[1:] == (1,) and is_whole(target) else "regression"
    target = target[(target != IGNORE_INDEX).flatten(1).all(1)]
    is_single = target.shape[1:] == (1,)
    if is_binary(target) and not target.is_floating_point() and (is_single or is_one_hot(target)):
        return "classification"
    is_distribution = not is_single and bool((target >= 0).all() and ((target.sum(1) - 1).abs() < 1e-3).all())
    if is_binary(target) or is_distribution:
        raise ValueError(
            "Cannot tell the task: the targets are shaped like the output, but look like class labels or "
            "probabilities. Pass task='classification' or task='regression'."
        )
    return "regression"
