"""A cheap, rough fit that tells which rows lie near the exact one."""

import torch
from torch import Tensor

from .pinball import approximate_quantile, smoothed_dual

# Standardised targets beyond this have no say in the least-squares start.
START_CLIP = 5.0
# The share of rows in the first smoothing band, and how much the band shrinks a step.
FIRST_BAND = 0.25
BAND_SHRINK = 2.5
# A fit to this many rows a column is as good a start as a fit to all of them.
ROWS_PER_COLUMN = 400
# Keeps the Hessian invertible when no row of a small group is in the band.
RIDGE = 1e-3
MAX_HALVINGS = 12
# The search is done when a full step would move the band's rows by this share of its half-width. That takes
# a few steps, or dozens where residuals come on many scales, as for an accurate classifier.
SETTLED = 0.3
MAX_STEPS = 60


def warm_start(design: Tensor, targets: Tensor, quantile: float, near_rows: int) -> Tensor:
    """Newton steps on a pinball loss whose kink is smoothed over a band that shrinks to `near_rows` rows."""
    rows, rank = design.shape
    last_share = near_rows / rows
    stride = rows // (ROWS_PER_COLUMN * rank) | 1
    if stride > 3:
        sample = design[::stride].contiguous(), targets[::stride].contiguous()
        theta = warm_start(*sample, quantile, near_rows // round(stride**0.5))
        share = BAND_SHRINK * last_share
    else:
        weight = design[:, 0]  # without which the design is white
        theta = (targets / weight).clamp_(-START_CLIP, START_CLIP).div_(weight) @ design / rows
        theta[0] += approximate_quantile((targets - design @ theta).div_(weight), quantile)
        share = max(FIRST_BAND, last_share)

    residual = torch.addmv(targets, design, theta, alpha=-1)
    for _ in range(MAX_STEPS):
        step, residual, unrest = _newton_step(design, residual, quantile, share)
        theta += step
        if share == last_share and unrest < SETTLED:
            break
        share = max(share / BAND_SHRINK, last_share)
    return theta


def _newton_step(design: Tensor, residual: Tensor, quantile: float, share: float) -> tuple[Tensor, Tensor, float]:
    """The step, the new residuals, and how far a full step would move the band, in half-widths."""
    distance = residual.abs()
    half_width = approximate_quantile(distance, share)
    if not half_width > 0:
        return torch.zeros_like(design[0]), residual, 0.0

    band = design.index_select(0, (distance <= half_width).nonzero()[:, 0])
    hessian = band.T @ band
    hessian.diagonal().add_(RIDGE * len(band))
    descent = smoothed_dual(residual, quantile, half_width) @ design
    step = torch.linalg.solve(hessian, descent) * (2 * half_width)

    # Halve until the slope along the step is no longer steeply uphill.
    movement, initial_slope = design @ step, float(descent @ step)
    unrest = (2 * abs(initial_slope) / (half_width * len(band))) ** 0.5
    for halvings in range(MAX_HALVINGS):
        length = 0.5**halvings
        moved = residual.sub(movement, alpha=length)
        if float(smoothed_dual(moved, quantile, half_width) @ movement) > -0.5 * initial_slope:
            return step * length, moved, unrest
    return torch.zeros_like(step), residual, 0.0
