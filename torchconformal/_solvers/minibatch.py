"""Stochastic descent on the pinball loss, for designs too wide for the LP."""

import math

import numpy as np
import torch
from torch import Tensor

from .pinball import approximate_quantile, dual_from_sign, robust_scale

EPOCHS = 40
BATCH_ROWS = 256
# Small samples get more epochs, since it is the number of steps that settles the fit.
MIN_STEPS = 1500
MOMENTUM = 0.9
# In units of the residuals' scale, and with the design white, one value suits every problem.
STEP_SIZE = 0.05


def solve_minibatch(design: Tensor, targets: Tensor, quantile: float, seed: int) -> Tensor:
    """Momentum SGD from the constant fit, with a step that decays to zero."""
    rows, rank = design.shape
    batches = math.ceil(rows / BATCH_ROWS)
    epochs = max(EPOCHS, math.ceil(MIN_STEPS / batches))
    generator = np.random.default_rng(seed)

    theta, velocity = design.new_zeros(rank), design.new_zeros(rank)
    theta[0] = approximate_quantile(targets, quantile)
    for epoch in range(epochs):
        # The residuals may become far smaller than the targets, and the step must follow them.
        spread = robust_scale(targets - design @ theta).spread
        for index, batch in enumerate(torch.from_numpy(generator.permutation(rows)).tensor_split(batches)):
            remaining = 1 - (epoch + index / batches) / epochs
            batch_design = design[batch]
            dual = dual_from_sign(targets[batch] - batch_design @ theta, quantile)
            velocity.addmv_(batch_design.T, dual, beta=MOMENTUM, alpha=1 / len(batch))
            theta.add_(velocity, alpha=STEP_SIZE * spread * remaining**2)
    return theta
