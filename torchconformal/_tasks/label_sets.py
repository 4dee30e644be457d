"""What the two tasks with label sets share."""

import math

import torch
from torch import Tensor

from .base import OutputForm, Reading, SetOptions, Sizes, Task
from .results import LabelSets, class_axis

# Models mask classes with -1e9 or the lowest float. As finite scores, those would set the scale of the slack.
MASKED_LOGIT = -1e8
# Sets are "nearly always full" above this share.
FULL_SHARE = 0.95
CHECK_THE_OUTPUT = (
    "Check that the model is trained, that forward returns logits and not an embedding or an argmax (output= picks "
    "or converts a part, and submodule= a network), and that it gets its inputs and labels as in training (unpack=)."
)


class LabelSetTask(Task):
    result_type, ranking_name = LabelSets, "confidence"

    def __init__(self, options: SetOptions, alpha: float, form: OutputForm, classes: int) -> None:
        super().__init__(options, alpha, form)
        self.classes, self.min_size = classes, options.min_size or 0
        if self.min_size > classes:
            raise ValueError(f"min_size={options.min_size} exceeds the model's {classes} classes.")

    @classmethod
    def check(cls, options: SetOptions) -> None:
        if options.joint or options.target_range:
            raise ValueError("joint and target_range apply to regression only. Leave them out.")

    def likeliest(self, reading: Reading) -> Tensor:
        """B x K: the labels that `min_size` keeps. A masked label is never one."""
        assert reading.label_scores is not None
        if self._keeps_by_score(reading):
            assert reading.lowest_scores is not None
            return reading.label_scores <= reading.lowest_scores[:, :1]
        values, labels = reading.output.topk(self.min_size, dim=1)
        return torch.zeros_like(reading.output, dtype=torch.bool).scatter(1, labels, values > MASKED_LOGIT)

    def within(self, reading: Reading, thresholds: list[Tensor], is_broken: Tensor, dtype: torch.dtype) -> LabelSets:
        """The labels whose scores are within any of the thresholds. A row that `is_broken` (B x 1) gets them all."""
        assert reading.label_scores is not None
        scores, threshold = (
            reading.label_scores,
            thresholds[0] if len(thresholds) == 1 else torch.stack(thresholds).amax(0),
        )
        threshold = threshold.masked_fill(is_broken, math.inf)
        # Rounding to the scores' type drops no label, and spares converting them all.
        limit = threshold.to(scores.dtype)
        if self._keeps_by_score(reading):
            assert reading.lowest_scores is not None
            limit = limit.maximum(reading.lowest_scores[:, :1])
        mask = (
            scores > (limit if scores.ndim == 2 else limit.reshape(*limit.shape, *[1] * (scores.ndim - 2)))
        ).logical_not_()
        if self.min_size and not self._keeps_by_score(reading):
            mask = mask | self.likeliest(reading)
        return LabelSets(mask, threshold if self.options.by_class else threshold.squeeze(1), reading.output.to(dtype))

    def _keeps_by_score(self, reading: Reading) -> bool:
        """The likeliest label is the one with the lowest score, which saves a pass over the labels."""
        return self.min_size == 1 and reading.lowest_scores is not None

    def doubt_of_full_sets(self, largest_score: Tensor, fitted: Tensor | None) -> str | None:
        if fitted is not None and (fitted >= largest_score).double().mean() > FULL_SHARE:
            return f"Nearly every set holds every label, so the model rules almost nothing out. {CHECK_THE_OUTPUT}"
        return None

    @classmethod
    def sizes(cls, sets: LabelSets) -> Sizes:
        size = sets.sizes().reshape(-1, 1)
        return Sizes(size, is_empty=size == 0, is_full=size == sets.mask.shape[class_axis(sets)])
