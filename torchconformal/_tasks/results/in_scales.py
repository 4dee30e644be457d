"""Score a distribution of numbers: any score of the error, with that measured in the distribution's own scale."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...scores import RegressionScore


@dataclass(frozen=True)
class InScales(RegressionScore):
    """For outputs (centre, scale). `score` is one for a single output."""

    outputs = 2

    score: RegressionScore

    @property
    def sides(self) -> int:  # type: ignore[override]
        return self.score.sides

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        centre, scale = output.unbind(-1)
        return self.score(torch.zeros_like(centre)[..., None], (target - centre) / scale)

    def interval(self, output: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        centre, scale = output.unbind(-1)
        lower, upper = self.score.interval(torch.zeros_like(centre)[..., None], threshold)
        return centre + scale * lower, centre + scale * upper

    def spread(self, output: Tensor) -> Tensor:
        return output[..., 1]
