"""Train five small networks side by side, each without one fold, to predict the logarithm of a quantile.

The gradients and Adam are written out. That is several times quicker than autograd at this size, and works inside
inference mode, in which `trainer.validate` calibrates.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .predicting import FOLDS, OUTPUT_RANGE, Networks

HIDDEN = (48, 16)
BATCH_ROWS = 128
# A short schedule is what keeps the networks from overfitting, and their cost from growing with the data.
MIN_STEPS, MAX_STEPS, MAX_EPOCHS = 20, 400, 16
MAX_TRAINED_ROWS = MAX_STEPS * BATCH_ROWS
LEARNING_RATE = 0.03
MOMENTUM, VARIANCE_MEMORY, AVERAGE_MEMORY = 0.9, 0.99, 0.9
# Added to each squared gradient. With much less, Adam takes full steps along faint gradients and amplifies rounding.
MIN_VARIANCE = 0.3
# Added to the target before its logarithm is taken.
TARGET_OFFSET = 0.05
# Kinks of the loss and of the ReLUs are rounded over 1 / SHARPNESS in the gradient. Otherwise a rounding error in
# one input, as from another batch size, would flip a sign and grow into a visibly different network.
SHARPNESS = 2.0


def train_networks(
    inputs: Tensor, target: Tensor, weight: Tensor, fold: Tensor, alpha: float, draws: np.random.Generator
) -> Networks:
    """The rows come shuffled. All networks see the same batches, and each ignores those of its own fold."""
    _, rows, width = inputs.shape
    size = sum(FOLDS * outputs * columns for outputs, columns in _shapes(width))
    parameters, gradient, momentum, variance = torch.zeros(4, size, dtype=inputs.dtype)
    networks, gradients = _viewing(parameters, width), _viewing(gradient, width)
    for layer in (networks.first_weight, networks.second_weight):
        layer += torch.from_numpy(draws.normal(0, 1 / math.sqrt(layer.shape[2]), layer.shape))
    average = parameters.clone()

    steps = min(MAX_STEPS, max(MIN_STEPS, MAX_EPOCHS * rows // BATCH_ROWS))
    batches = (torch.arange(steps * BATCH_ROWS) % rows).view(steps, BATCH_ROWS)
    row_weights = (fold[batches][:, None] != torch.arange(FOLDS)[:, None]) * weight[batches][:, None]
    log_targets = ((target[batches] + TARGET_OFFSET) / (1 + TARGET_OFFSET)).log()
    for step, batch in enumerate(batches):
        _backward(networks, inputs.index_select(1, batch), log_targets[step], row_weights[step], alpha, gradients)
        momentum.lerp_(gradient, 1 - MOMENTUM)
        variance.lerp_(gradient.square_().add_(MIN_VARIANCE), 1 - VARIANCE_MEMORY)
        rate = LEARNING_RATE * min(1, 2 * (1 - step / steps)) * math.sqrt(1 - VARIANCE_MEMORY ** (step + 1))
        average.lerp_(parameters.addcmul_(momentum, variance.rsqrt(), value=-rate), 1 - AVERAGE_MEMORY)
    return _viewing(average, width)


def _viewing(flat: Tensor, width: int) -> Networks:
    """Layers that are views of one vector, which Adam then updates in a few operations."""
    parts = flat.split([FOLDS * outputs * columns for outputs, columns in _shapes(width)])
    return Networks(*(part.view(FOLDS, *shape) for part, shape in zip(parts, _shapes(width), strict=True)))


def _backward(
    networks: Networks, inputs: Tensor, log_target: Tensor, weight: Tensor, alpha: float, out: Networks
) -> None:
    """Write the gradient of the pinball loss into `out`. `weight` is FOLDS x B."""
    first = torch.baddbmm(networks.first_bias, networks.first_weight, inputs.mT).relu_()
    second = torch.baddbmm(networks.second_bias, networks.second_weight, first).relu_()
    output = torch.baddbmm(networks.last_bias, networks.last_weight, second)

    is_above = (output - log_target).mul_(SHARPNESS / 2).add_(0.5).clamp_(0, 1)
    # The last factor puts the loss halfway between that of the target and that of its logarithm.
    last_slope = is_above.sub_(1 - alpha).mul_(weight[:, None]) * output.clamp_(*OUTPUT_RANGE).mul_(0.5).exp_()
    second_slope = (networks.last_weight.mT * last_slope).mul_((SHARPNESS * second).clamp_(max=1))
    first_slope = torch.bmm(networks.second_weight.mT, second_slope).mul_((SHARPNESS * first).clamp_(max=1))

    torch.bmm(last_slope, second.mT, out=out.last_weight)
    torch.bmm(second_slope, first.mT, out=out.second_weight)
    torch.bmm(first_slope, inputs, out=out.first_weight)
    torch.sum(last_slope, 2, keepdim=True, out=out.last_bias)
    torch.sum(second_slope, 2, keepdim=True, out=out.second_bias)
    torch.sum(first_slope, 2, keepdim=True, out=out.first_bias)


def _shapes(width: int) -> list[tuple[int, int]]:
    first, second = HIDDEN
    return [(first, width), (first, 1), (second, first), (second, 1), (1, second), (1, 1)]
