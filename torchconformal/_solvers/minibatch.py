"""Stochastic descent on the pinball loss, for designs too wide for the LP."""

import math

import numpy as np
import torch
from torch import Tensor

from .._core.randomness import permutation
from .pinball import approximate_quantile, dual_from_sign, robust_scale, smoothed_dual, total_loss

EPOCHS = 40
BATCH_ROWS = 256
# Small samples get more epochs, since it is the number of steps that settles the fit.
MIN_STEPS = 1500
MOMENTUM = 0.9
# In units of the residuals' scale, and with the design white, one value suits every problem.
STEP_SIZE = 0.05
# The final full passes smooth the loss over ever narrower bands. The first holds as many rows as the fit misses.
BAND_WIDTHS = (1, 1 / 8, 1 / 64)
POLISH_OPTIONS = {"maxiter": 150, "ftol": 1e-8}


def solve_minibatch(design: Tensor, targets: Tensor, quantile: float, seed: int) -> Tensor:
    """Momentum SGD from the constant fit, with a step that decays to zero, and then some full passes."""
    rows, rank = design.shape
    batches = math.ceil(rows / BATCH_ROWS)
    epochs = max(EPOCHS, math.ceil(MIN_STEPS / batches))
    generator = np.random.default_rng(seed)

    theta, velocity = design.new_zeros(rank), design.new_zeros(rank)
    weight = design[:, 0]  # the intercept, which is 1 without weights
    theta[0] = approximate_quantile(targets / weight, quantile)
    for epoch in range(epochs):
        # The residuals may become far smaller than the targets, and the step must follow them.
        spread = robust_scale((targets - design @ theta).div_(weight)).spread
        for index, batch in enumerate(permutation(generator, rows).tensor_split(batches)):
            remaining = 1 - (epoch + index / batches) / epochs
            batch_design = design[batch]
            dual = dual_from_sign(targets[batch] - batch_design @ theta, quantile)
            velocity.addmv_(batch_design.T, dual, beta=MOMENTUM, alpha=1 / len(batch))
            theta.add_(velocity, alpha=STEP_SIZE * spread * remaining**2)
    half_width = approximate_quantile((targets - design @ theta).abs_(), min(quantile, 1 - quantile))
    for width in BAND_WIDTHS if half_width > 0 else ():
        theta = _polish(design, targets, quantile, theta, width * half_width)
    return theta


def _polish(design: Tensor, targets: Tensor, quantile: float, theta: Tensor, half_width: float) -> Tensor:
    """L-BFGS on a slightly smoothed loss. Steps of one size never reach a small group with far larger scores."""
    from scipy.optimize import minimize  # slow to import

    residual = targets - design @ theta
    unit = robust_scale(residual).unit

    def loss_and_gradient(step: np.ndarray) -> tuple[float, np.ndarray]:
        moved = residual.addmv(design, torch.tensor(step), alpha=-unit)
        dual = smoothed_dual(moved, quantile, half_width)
        # Taken against the start, row by row, so that one huge residual does not round the rest away.
        loss = (dual * moved - half_width * (dual - (quantile - 0.5)).square() - start).sum()
        return float(loss) / unit, -(dual @ design).numpy()

    start = residual * dual_from_sign(residual, quantile)
    found = minimize(loss_and_gradient, np.zeros(len(theta)), jac=True, method="L-BFGS-B", options=POLISH_OPTIONS)
    polished = theta + unit * torch.from_numpy(found.x)
    return polished if total_loss(targets - design @ polished, quantile) <= total_loss(residual, quantile) else theta
