"""One true label a row."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._devices import widen
from ..scores import NLL, ClassificationScore
from .base import Draw, Outcomes, OutputForm, Reading, Scored, SetOptions, Sizes, Task
from .confidence import classifier_confidence, quick_classifier_confidence
from .results import LabelSets
from .targets import IGNORE_INDEX, as_labels, is_binary, is_one_hot, is_whole

# How far from 1 a row of probabilities may sum: bfloat16 has 8 bits.
PROBABILITY_TOLERANCE = 0.01
# Models mask classes with -1e9 or the lowest float. As finite scores, those would set the scale of the slack.
MASKED_LOGIT = -1e8
# What rounds away from 1 in float32.
SATURATED_PROBABILITY = 2.0**-25


class Classification(Task):
    name = "classification"
    score_type, default_score = ClassificationScore, NLL()
    result_type, ranking_name = LabelSets, "confidence"
    claim = "{share} of sets hold the true label"

    def __init__(self, options: SetOptions, alpha: float, form: OutputForm) -> None:
        super().__init__(options, alpha, form)
        assert isinstance(options.score, ClassificationScore)
        self.score, self.classes = options.score, max(2, form.shape[0])
        self.has_quick_confidence = self.score == NLL()
        if (options.min_size or 0) > self.classes:
            raise ValueError(f"min_size={options.min_size} exceeds the model's {self.classes} classes.")

    @classmethod
    def is_implied_by(cls, options: SetOptions) -> bool:
        return super().is_implied_by(options) or options.by_class or bool(options.min_size)

    @classmethod
    def recognizes(cls, output: Tensor, target: Tensor) -> bool:
        if output.shape != target.shape:
            return target.shape[1:] == (1,) and is_whole(target)
        target = target[(target != IGNORE_INDEX).flatten(1).all(1)]
        is_single = target.shape[1:] == (1,)
        if is_binary(target) and not target.is_floating_point() and (is_single or is_one_hot(target)):
            return True
        is_distribution = not is_single and bool((target >= 0).all() and ((target.sum(1) - 1).abs() < 1e-3).all())
        if is_binary(target) or is_distribution:
            raise ValueError(
                "Cannot tell the task: the targets are shaped like the output, but look like class labels or "
                "probabilities. Pass task='classification' or task='regression'."
            )
        return False

    @classmethod
    def check(cls, options: SetOptions) -> None:
        """Every option applies."""

    @classmethod
    def inspect(cls, options: SetOptions, output: Tensor, target: Tensor) -> OutputForm:
        if output.ndim != 2 or not output.is_floating_point():
            raise ValueError(
                f"A classifier must return B x K logits or probabilities, got {output.dtype} of shape "
                f"{tuple(output.shape)}. Wrap the module that returns them (submodule= in the callback)."
            )
        is_probability = bool(((output >= 0) & (output <= 1)).all())
        if output.shape[1] > 1:
            is_probability &= bool(((output.double().sum(1) - 1).abs() < PROBABILITY_TOLERANCE).all())
        return OutputForm([output.shape[1]], is_probability)

    @classmethod
    def is_broken(cls, output: Tensor) -> Tensor:
        output = output.flatten(1)
        # A logit of -inf only masks its class, and a single logit may be infinite either way.
        return output[:, 0].isnan() if output.shape[1] == 1 else ~output.amax(1).isfinite()

    def is_ignored(self, target: Tensor) -> Tensor:
        return (target == IGNORE_INDEX).flatten(1).all(1)

    def read(self, output: Tensor, draw: Draw) -> Reading:
        logits = self._logits(widen(output))
        scores = self.score(logits, draw(logits) if draw and self.score.randomized else 1.0)
        if scores.shape != logits.shape:
            raise ValueError(f"A score must map B x K logits to B x K, got shape {tuple(scores.shape)}.")
        return Reading(logits, widen(scores).masked_fill(logits == -math.inf, math.inf))

    def score_rows(self, reading: Reading, target: Tensor) -> Scored:
        assert reading.label_scores is not None
        label = as_labels(target, len(target), self.classes)
        is_kept = self._likeliest(reading.output).gather(1, label[:, None])[:, 0] if self.options.min_size else None
        return Scored(reading.label_scores.gather(1, label[:, None]), label, is_kept)

    def confidence(self, reading: Reading) -> Tensor:
        assert reading.label_scores is not None
        # A threshold that saw the row's draw could undo it, and with it the exact coverage.
        label_scores = self.score(reading.output) if self.score.randomized else reading.label_scores
        return classifier_confidence(reading.output, label_scores, self.alpha)

    def quick_confidence(self, reading: Reading) -> Tensor:
        assert reading.label_scores is not None
        return quick_classifier_confidence(reading.label_scores, self.alpha)

    def build_sets(
        self, reading: Reading, thresholds: list[Tensor], is_unknown: Tensor, dtype: torch.dtype
    ) -> LabelSets:
        assert reading.label_scores is not None
        logits, threshold = (reading.output, thresholds[0].reshape(-1, self.classes if self.options.by_class else 1))
        is_broken = reading.label_scores.isnan().any(1) | logits.isnan().any(1) | ~logits.amax(1).isfinite()
        threshold = threshold.masked_fill((is_unknown | is_broken)[:, None], math.inf)
        mask = ~(reading.label_scores > threshold)
        if self.options.min_size:
            mask = mask | self._likeliest(logits)
        return LabelSets(mask, threshold if self.options.by_class else threshold[:, 0], logits.to(dtype))

    @classmethod
    def sizes(cls, sets: LabelSets) -> Sizes:
        size = sets.sizes()[:, None]
        return Sizes(size, is_empty=size == 0, is_full=size == sets.mask.shape[1])

    @classmethod
    def judge(cls, sets: LabelSets, target: Any) -> Outcomes:
        label = as_labels(target, *sets.mask.shape).to(sets.mask.device)
        return Outcomes(sets.covers(label)[:, None], cls.sizes(sets), label != IGNORE_INDEX, label)

    @classmethod
    def ranking(cls, sets: LabelSets) -> Tensor:
        return sets.logits.double().softmax(1).amax(1, keepdim=True)

    def _likeliest(self, logits: Tensor) -> Tensor:
        """B x K: the labels that `min_size` keeps."""
        likeliest = logits.topk(self.options.min_size or 0, dim=1).indices
        return (torch.zeros_like(logits).scatter(1, likeliest, 1.0) > 0) & (logits > -math.inf)

    def _logits(self, output: Tensor) -> Tensor:
        is_single = self.form.shape == [1]
        if not self.form.is_probability:
            logits = logsigmoid(torch.cat([-output, output], dim=1)) if is_single else output
            return logits.masked_fill(logits <= MASKED_LOGIT, -math.inf)
        if is_single:  # a sigmoid that rounds to 0 or 1 has saturated, and masks nothing
            output = torch.cat([1 - output, output], dim=1)
            output = output.masked_fill(output == 0, SATURATED_PROBABILITY)
        return output.log()
