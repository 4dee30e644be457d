"""Multinomial logistic regression, run to convergence."""

import warnings

import torch
from torch import Tensor, nn

# The weight of half the squared norm, beside the mean loss. scikit-learn's C is 1 / (rows * PENALTY).
PENALTY = 3e-3
# The fit ends once no entry of the gradient is larger than this, along axes on which the features are whitened.
TOLERANCE = 1e-5
MAX_STEPS = 1000


def fit_logistic(features: Tensor, labels: Tensor, classes: int, penalty: float = PENALTY) -> nn.Linear:
    """By L-BFGS on all rows at once, on their device. The bias is not penalised."""
    mean = features.mean(0)
    axes = _whitening_axes(features - mean, classes, penalty)
    whitened, squared_lengths = (features - mean) @ axes, axes.square().sum(0)
    weight = features.new_zeros(classes, features.shape[1], requires_grad=True)
    bias = features.new_zeros(classes, requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [weight, bias],
        max_iter=MAX_STEPS,
        tolerance_grad=TOLERANCE,
        tolerance_change=0,
        history_size=20,
        line_search_fn="strong_wolfe",
    )

    def objective() -> float:
        optimizer.zero_grad()
        # In float64, since the last steps lower the loss by less than float32 resolves.
        losses = nn.functional.cross_entropy(nn.functional.linear(whitened, weight, bias), labels, reduction="none")
        loss = losses.cpu().double().mean() + penalty / 2 * (weight.square() @ squared_lengths).cpu().double().sum()
        loss.backward()
        return loss.item()

    optimizer.step(objective)
    objective()
    if (steepest := float(torch.as_tensor(weight.grad).abs().max())) > 10 * TOLERANCE:
        warnings.warn(f"The logistic head has not converged: its gradient is still {steepest:.1g}.", stacklevel=2)

    head = nn.Linear(features.shape[1], classes, device=features.device)
    with torch.no_grad():
        head.weight.copy_(weight @ axes.T)
        head.bias.copy_(bias - head.weight @ mean)
    return head


def _whitening_axes(centred: Tensor, classes: int, penalty: float) -> Tensor:
    """Principal axes, scaled so that the objective curves about equally along each. L-BFGS then needs few steps."""
    variance, axes = torch.linalg.eigh((centred.T @ centred).cpu().double() / len(centred))
    scaled: Tensor = axes * (variance.clamp(min=0) + classes * penalty).rsqrt()
    return scaled.to(centred.dtype).to(centred.device)
