"""What the two fits share."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ..._core.origin import Origin
from ..difficulty.predicting import FOLDS
from ..rules.chances import ChanceRule

# With fewer independent samples than this, there is nothing to estimate from.
MIN_SAMPLES = 10
# No more folds are left out once this many samples have been.
ENOUGH_HELD_OUT = 8000
MAX_STEPS = 200


class ChanceFit(NamedTuple):
    rule: ChanceRule
    loss: float  # on rows that the fit did not see
    plain_loss: float  # of the model as it is, on the same rows
    tail_level: float | None = None  # of a distribution: beyond this, on either side, it is extrapolated


def weights_of(origin: Origin) -> Tensor:
    """They sum to the effective sample size, so that dependent rows do not outweigh a prior."""
    weight = origin.weights()
    return weight * (origin.effective_size() / weight.sum())


def held_out_folds(origin: Origin, seed: int) -> Iterator[Tensor]:
    """A mask for each. They are the folds that the learner of difficulty leaves out."""
    fold, weight, held_out = origin.folds(FOLDS, seed), weights_of(origin), 0.0
    for is_held_out in (fold == number for number in range(FOLDS)):
        if held_out < ENOUGH_HELD_OUT and is_held_out.any() and not is_held_out.all():
            held_out += float(weight[is_held_out].sum())
            yield is_held_out


def most_probable(loss: Callable[..., Tensor], chunks: Sequence[Any], information: Sequence[Tensor]) -> list[Tensor]:
    """The parameters that minimise the sum of `loss(chunk, *parameters)` under standard normal priors, by L-BFGS.

    There is one for each tensor of `information`, in its shape. That is a rough second derivative of the loss, by which
    the steps are scaled. Tensors that `loss` uses must not come from inference mode.
    """
    step = torch.cat([(1 + each.flatten().double()).rsqrt() for each in information])

    def parameters(vector: Tensor) -> list[Tensor]:
        parts = vector.split([each.numel() for each in information])
        return [part.view(each.shape) for part, each in zip(parts, information, strict=True)]

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = step * torch.tensor(point)  # of the prior
        vector, total = gradient.clone().requires_grad_(), float(gradient @ gradient) / 2
        for chunk in chunks:
            with torch.enable_grad():
                term = loss(chunk, *parameters(vector))
            gradient += torch.autograd.grad(term, vector)[0]
            total += float(term.detach())
        return total, (step * gradient).numpy()

    options = {"maxiter": MAX_STEPS, "ftol": 1e-11, "gtol": 1e-3}
    best = minimize(objective, np.zeros(len(step)), jac=True, method="L-BFGS-B", options=options)
    return parameters(step * torch.tensor(best.x))
