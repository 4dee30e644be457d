"""Penalised maximum likelihood for a few hundred parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits
from torch import Tensor

MAX_STEPS = 200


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
    # SciPy's idle threads would spin on the cores that torch needs, which made a fit on two cores 12 times as slow.
    with threadpool_limits(1, user_api="blas"):
        best = minimize(objective, np.zeros(len(step)), jac=True, method="L-BFGS-B", options=options)
    return parameters(step * torch.tensor(best.x))
