"""One-sided bounds: any regression score, with all of alpha spent on one end."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ...scores import CQR, Absolute, Normalized, RegressionScore, Signed
from .types import Intervals

Side = Literal["both", "upper", "lower"]
SIGNS: dict[str, int] = {"both": 0, "upper": 1, "lower": -1}


@dataclass(frozen=True)
class OneSided(RegressionScore):
    score: RegressionScore
    sign: int

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        # With a score of the user's own, a target on the free side counts as the prediction itself. That is right
        # for any score, but the bound then never passes the prediction, as it should where the model is biased.
        prediction = self.prediction(output)
        own = self.score(output, torch.where(self.sign * (target - prediction) > 0, target, prediction))
        if type(self.score) not in (Absolute, Signed, Normalized, CQR):
            return own.amax(-1, keepdim=True)
        scale = output[..., 1] if type(self.score) is Normalized else 1.0
        end = output[..., -1 if type(self.score) is CQR and self.sign > 0 else 0]
        return (self.sign * (target - end) / scale)[..., None]

    def interval(self, output: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.score.interval(output, threshold.expand(-1, -1, self.score.sides))
        return (
            (torch.full_like(lower, -math.inf), upper) if self.sign > 0 else (lower, torch.full_like(upper, math.inf))
        )

    def prediction(self, output: Tensor) -> Tensor:
        return self.score.prediction(output)

    def spread(self, output: Tensor) -> Tensor | None:
        return self.score.spread(output)


def widths(intervals: Intervals, side: str) -> Tensor:
    """For a one-sided bound, how far it lies beyond the prediction."""
    if side == "both":
        return intervals.sizes()
    return intervals.upper - intervals.prediction if side == "upper" else intervals.prediction - intervals.lower
