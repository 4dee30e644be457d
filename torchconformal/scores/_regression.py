"""Scores of real-valued targets, and the intervals that they imply.

Shapes: `output` is B x T x `outputs`, `target` is B x T, and scores and thresholds are B x T x `sides`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor


class RegressionScore(ABC):
    """Subclass this for a score of your own."""

    outputs: ClassVar[int] = 1
    """How many numbers the model gives for each target."""
    takes_more_outputs: ClassVar[bool] = False
    """Whether it may give more than that."""
    sides: ClassVar[int] = 1
    """How many thresholds each target gets. They share alpha equally."""

    @abstractmethod
    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        """Score the targets. Lower fits better.

        Args:
            output: B x T x `outputs`.
            target: B x T.

        Returns:
            B x T x `sides` scores.
        """

    @abstractmethod
    def interval(self, output: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """Invert the score.

        Args:
            output: B x T x `outputs`.
            threshold: B x T x `sides`.

        Returns:
            The lowest and the highest target whose scores are within the threshold, each B x T.
        """

    def prediction(self, output: Tensor) -> Tensor:
        """The model's point prediction.

        Args:
            output: B x T x `outputs`.

        Returns:
            B x T.
        """
        return output[..., 0]

    def spread(self, output: Tensor) -> Tensor | None:
        """The model's own measure of its uncertainty.

        Args:
            output: B x T x `outputs`.

        Returns:
            B x T, or None if it has none.
        """
        return None


@dataclass(frozen=True)
class Absolute(RegressionScore):
    """`"absolute"`: the size of the residual. Intervals are symmetric."""

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return (target[..., None] - output).abs()

    def interval(self, output: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        return (output - threshold)[..., 0], (output + threshold)[..., 0]


@dataclass(frozen=True)
class Signed(RegressionScore):
    """`"signed"`: a threshold below and another above, each at alpha / 2, for skewed noise."""

    sides = 2

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        residual = target - output[..., 0]
        return torch.stack([-residual, residual], dim=-1)

    def interval(self, output: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        return output[..., 0] - threshold[..., 0], output[..., 0] + threshold[..., 1]


@dataclass(frozen=True)
class Normalized(RegressionScore):
    """`"normalized"`: the size of the residual over the scale, for outputs (mean, positive scale)."""

    outputs = 2

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        if len(output) and (output[..., 1] == 0).double().mean() > 0.5:
            raise ValueError(
                "The scale is zero for most inputs. If it is the spread of several passes with dropout, eval mode has "
                "turned that off: call nn.functional.dropout(x, p, training=True) in forward."
            )
        if (output[..., 1] <= 0).any():
            raise ValueError(
                "score='normalized' takes the model's second output as a scale, but it is not always "
                "positive. Return a standard deviation (through softplus or exp), not its logarithm."
            )
        return ((target - output[..., 0]).abs() / output[..., 1])[..., None]

    def interval(self, output: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        mean, scale = output.unbind(-1)
        half_width = torch.where(scale > 0, scale * threshold[..., 0], torch.inf)
        return mean - half_width, mean + half_width

    def spread(self, output: Tensor) -> Tensor:
        return output[..., 1]


@dataclass(frozen=True)
class CQR(RegressionScore):
    """`"cqr"`: the distance beyond the model's (lower, upper) quantiles; negative between them.

    Of three or more quantiles, the outer two are the bounds, and the middle is the prediction.
    """

    outputs = 2
    takes_more_outputs = True

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return torch.maximum(output[..., 0] - target, target - output[..., -1])[..., None]

    def interval(self, output: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        return output[..., 0] - threshold[..., 0], output[..., -1] + threshold[..., 0]

    def prediction(self, output: Tensor) -> Tensor:
        count = output.shape[-1]
        return output[..., (count - 1) // 2 : count // 2 + 1].mean(-1)

    def spread(self, output: Tensor) -> Tensor:
        return output[..., -1] - output[..., 0]
