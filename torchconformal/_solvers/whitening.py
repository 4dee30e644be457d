"""Turn raw features into a well-conditioned design matrix of full rank, and fold a fit back."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# Forming the Gram matrix loses directions whose variance is below about this share of the largest.
GRAM_RESOLUTION = 1e-13
# A direction is real if its spread is this many times the rounding error of the inputs.
ROUNDING_MARGIN = 2.0
# A new row leaves the span if it strays this many times further than a dropped direction could.
SPAN_MARGIN = 10.0
# Elements handled at once: a block stays in the cache, and the input is never copied whole.
BLOCK_ELEMENTS = 2**18


class Whitening(NamedTuple):
    """The map from p raw features to d design columns: an intercept, then d - 1 uncorrelated ones."""

    mean: Tensor  # p
    transform: Tensor  # p x d; the first column is zero, and becomes the intercept
    dropped: Tensor  # p x q, directions along which the data does not vary
    dropped_spread: Tensor  # q, the most that it might vary along each

    @property
    def rank(self) -> int:
        return self.transform.shape[1]

    def design(self, features: Tensor) -> Tensor:
        design = empty_matrix(len(features), self.rank)
        rows = block_rows(features)
        for block, out in zip(features.split(rows), design.split(rows), strict=True):
            torch.mm(block.double() - self.mean, self.transform, out=out)
            out[:, 0] = 1
        return design

    def fold(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The weight and bias on raw features that equal `design @ theta`."""
        weight = self.transform @ theta
        return weight, theta[0] - self.mean @ weight

    def outside_span(self, features: Tensor, design: Tensor) -> Tensor:
        stray = ((features.double() - self.mean) @ self.dropped).abs()
        size: Tensor = design.norm(dim=1, keepdim=True)
        return (stray > SPAN_MARGIN * size * self.dropped_spread).any(1)


def fit_whitening(features: Tensor, error: Tensor | float = 0.0) -> Whitening:
    """Drop constant and dependent columns, whatever the scale and offset of each.

    `error` (p) is how far each column may be off, beyond the rounding of its type.
    """
    mean, covariance = _moments(features)
    spread = covariance.diagonal().sqrt()
    is_narrow = features.is_floating_point() and features.dtype != torch.float64
    epsilon = torch.finfo(torch.float32 if is_narrow else torch.float64).eps
    rounding = ROUNDING_MARGIN * epsilon * torch.hypot(mean, spread)

    # A constant column gets an infinite unit, and so no part in any direction that is kept.
    varies = spread > rounding
    unit = torch.where(varies, spread, torch.inf)
    variance, directions = torch.linalg.eigh(covariance / unit / unit[:, None])
    largest = float(variance[-1]) if len(variance) else 0.0
    directions = directions / unit[:, None]
    noise = (directions * (rounding + error)[:, None]).square().sum(0) + GRAM_RESOLUTION * largest
    kept = variance > noise

    transform = directions[:, kept] / variance[kept].sqrt()
    constant_columns = torch.eye(len(mean), dtype=mean.dtype)[:, ~varies]
    return Whitening(
        mean,
        transform=torch.cat([mean.new_zeros(len(mean), 1), transform], dim=1),
        dropped=torch.cat([directions[:, ~kept], constant_columns], dim=1),
        dropped_spread=torch.cat([noise[~kept].sqrt(), rounding[~varies]]),
    )


def _moments(features: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and covariance in one pass. Centring on the first block keeps large offsets from cancelling."""
    blocks = features.split(block_rows(features))
    first = blocks[0].double()
    origin = first[0] + (first - first[0]).mean(0)  # exact for a constant column
    total = torch.zeros_like(origin)
    gram = origin.new_zeros(len(origin), len(origin))
    for block in blocks:
        centred = block.double() - origin
        total += centred.sum(0)
        gram.addmm_(centred.T, centred)
    offset = total / len(features)
    return origin + offset, gram / len(features) - offset.outer(offset)


def empty_matrix(rows: int, columns: int) -> Tensor:
    """NumPy asks the system for huge pages, which makes the first write to a large matrix far quicker."""
    return torch.from_numpy(np.empty((rows, columns)))


def block_rows(features: Tensor) -> int:
    return max(1024, BLOCK_ELEMENTS // (features.shape[1] + 1))
