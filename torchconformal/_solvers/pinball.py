"""The pinball loss, the scale of its targets, and the certificate of an optimum."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# Seeded noise, as a share of the targets' scale. It breaks ties, so that pivots end and duals are unique.
JITTER = 1e-7
# The share of largest deviations that is clipped, so that one outlier cannot set every tolerance.
OUTLIER_SHARE = 0.01
# Order statistics that only steer an algorithm are read from a subsample of about this size.
SUBSAMPLE_ROWS = 2**15
# Duals lie in an interval of length 1. Summing n of them and solving for d costs about this much accuracy.
DUAL_TOLERANCE = 1e-9
# The duality gap that is accepted, as a share of the loss.
GAP_TOLERANCE = 1e-8
# Rounding in a dot product, as a share of its terms.
ROUNDING = 1e-14


class Scale(NamedTuple):
    centre: float
    spread: float  # 0 for constant targets

    @property
    def unit(self) -> float:
        return self.spread or 1.0


def robust_scale(targets: Tensor) -> Scale:
    """The median, and the mean deviation from it with outliers clipped."""
    centre = approximate_quantile(targets, 0.5)
    deviation = (targets - centre).abs_()
    ceiling = approximate_quantile(deviation, 1 - OUTLIER_SHARE)
    if ceiling == 0 and deviation.any():  # nearly all targets are tied
        ceiling = approximate_quantile(deviation[deviation > 0], 0.5)
    return Scale(centre, float(deviation.clamp_(max=ceiling).mean()))


def standardize(targets: Tensor, seed: int) -> tuple[Tensor, Scale]:
    """Centred targets of unit scale, free of ties."""
    scale = robust_scale(targets)
    noise = torch.from_numpy(np.random.default_rng(seed).uniform(-JITTER, JITTER, len(targets)))
    return noise.add_(targets - scale.centre, alpha=1 / scale.unit), scale


def weighted(design: Tensor, targets: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted loss is the plain one on rows that are scaled by their positive weight, intercept included."""
    relative = weight / weight.mean()
    return design.mul_(relative[:, None]), targets * relative


def approximate_quantile(values: Tensor, level: float) -> float:
    sample = values.numpy()[:: len(values) // SUBSAMPLE_ROWS | 1]
    rank = min(int(level * len(sample)), len(sample) - 1)
    return float(np.partition(sample, rank)[rank])


def total_loss(residual: Tensor, quantile: float) -> Tensor:
    return residual @ dual_from_sign(residual, quantile)


def dual_from_sign(residual: Tensor, quantile: float) -> Tensor:
    """`quantile` above the fit, and `quantile - 1` below it."""
    return torch.gt(residual, 0, out=torch.empty_like(residual)).add_(quantile - 1)


def smoothed_dual(residual: Tensor, quantile: float, half_width: float) -> Tensor:
    """The same, with a ramp in place of the jump."""
    return residual.div(2 * half_width).add_(quantile - 0.5).clamp_(quantile - 1, quantile)


def within_bounds(dual: Tensor, quantile: float) -> Tensor:
    """Along the last dimension. Twice the simplex's tolerance, which leaves room for a fresh solve."""
    return (dual - (quantile - 0.5)).abs_().amax(-1) <= 0.5 + 2 * DUAL_TOLERANCE


def is_optimal(design: Tensor, targets: Tensor, quantile: float, theta: Tensor, dual: Tensor) -> bool:
    """Whether the duals are feasible and leave no gap, which proves `theta` optimal."""
    rows, rank = design.shape
    residual = torch.addmv(targets, design, theta, alpha=-1)
    loss = float(total_loss(residual, quantile))
    gap = loss - float(dual @ residual)
    return (
        bool(within_bounds(dual, quantile))
        and float((dual @ design).abs().max()) <= DUAL_TOLERANCE * rows
        and gap <= GAP_TOLERANCE * loss + ROUNDING * rows * rank * float(theta.abs().max())
    )
