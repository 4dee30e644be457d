"""What the two tasks with label sets share."""

import math
from typing import Any

import torch
from torch import Tensor

from .base import OutputForm, Reading, SetOptions, Sizes, Task
from .results import LabelSets, class_axis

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

    def likeliest(self, logits: Tensor) -> Tensor:
        """B x K: the labels that `min_size` keeps. A masked label is never one."""
        values, labels = logits.topk(self.min_size, dim=1)
        return torch.zeros_like(logits, dtype=torch.bool).scatter(1, labels, values > -math.inf)

    def within(self, reading: Reading, thresholds: list[Tensor], is_broken: Tensor, dtype: Any) -> LabelSets:
        """The labels whose scores are within any of the thresholds. A row that `is_broken` gets them all."""
        assert reading.label_scores is not None
        threshold = thresholds[0] if len(thresholds) == 1 else torch.stack(thresholds).amax(0)
        threshold = threshold.masked_fill(is_broken[:, None], math.inf)
        mask = ~(reading.label_scores > threshold.reshape(*threshold.shape, *[1] * (reading.output.ndim - 2)))
        if self.min_size:
            mask = mask | self.likeliest(reading.output)
        return LabelSets(mask, threshold if self.options.by_class else threshold[:, 0], reading.output.to(dtype))

    def doubt_of_full_sets(self, largest_score: Tensor, fitted: Tensor | None) -> str | None:
        if fitted is not None and (fitted >= largest_score).double().mean() > FULL_SHARE:
            return f"Nearly every set holds every label, so the model rules almost nothing out. {CHECK_THE_OUTPUT}"
        return None

    @classmethod
    def sizes(cls, sets: LabelSets) -> Sizes:
        size = sets.sizes().reshape(-1, 1)
        return Sizes(size, is_empty=size == 0, is_full=size == sets.mask.shape[class_axis(sets)])
