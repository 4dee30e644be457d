"""Build a selector's decisions from confidences and cutoffs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._fitting.rules.rule import FLOAT32_ROUNDING
from .builders import ResultBuilder
from .types import Decisions

# No confidence in float32 is returned nearer to its cutoff than this share.
CLEARANCE = 2 * FLOAT32_ROUNDING
TINY = torch.finfo(torch.float32).tiny


class Answers(NamedTuple):
    output: Tensor  # B x 1: the predicted class, or the prediction
    confidence: Tensor  # B: how sure the model is of that


@dataclass(eq=False)
class DecisionBuilder(ResultBuilder):
    """Its thresholds are the cutoffs: a single column, or one for each predicted class.

    An infinite cutoff is always the safe one. It accepts nothing under `max_error`, and everything under `max_miss`.
    """

    result = Decisions

    limits_misses: bool
    is_float64: bool  # the output in calibration

    def build(self, predictions: Answers, thresholds: list[Tensor], dtype: torch.dtype) -> Decisions:
        answer, confidence, cutoffs = predictions.output[:, 0], predictions.confidence, thresholds[0]
        cutoff = cutoffs[:, 0] if cutoffs.shape[1] == 1 else cutoffs.gather(1, answer[:, None])[:, 0]
        accepted = -confidence <= cutoff if self.limits_misses else confidence > cutoff
        dtype = torch.promote_types(dtype, torch.float32)
        if dtype != torch.float64:
            confidence = _clear_of(-cutoff if self.limits_misses else cutoff, confidence, accepted)
        confidence = confidence.to(dtype).masked_fill(accepted & (confidence == -math.inf), torch.finfo(dtype).min)
        return Decisions(accepted, answer.to(dtype) if answer.is_floating_point() else answer, confidence)

    def as_public(self, cutoff: float) -> float:
        """The same cutoff, in the form in which exactly the confidences above it are accepted."""
        cutoff = math.nextafter(-cutoff, -math.inf) if self.limits_misses else cutoff
        if self.is_float64:
            return cutoff
        # Rounded down to float32, in which torch and NumPy compare it. Some processors read the tiniest numbers as 0.
        with np.errstate(over="ignore"):
            rounded = np.float32(cutoff)
        rounded = np.nextafter(rounded, np.float32(-math.inf)) if float(rounded) > cutoff else rounded
        return min(float(rounded), -TINY) if cutoff < 0 else float(rounded)


def _clear_of(cutoff: Tensor, confidence: Tensor, accepted: Tensor) -> Tensor:
    """Move the confidences nearest to the cutoff away from it, so that in float32 each is still on its own side."""
    margin = CLEARANCE * cutoff.nan_to_num(0, 0, 0).abs() + TINY
    is_near = (confidence - cutoff).abs() < margin
    return torch.where(is_near, cutoff + torch.where(accepted, margin, -margin), confidence)
