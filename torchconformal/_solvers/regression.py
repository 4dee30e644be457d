"""Linear quantile regression on raw features."""

from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from .._core.checks import check_choice, check_probability, reject_rows
from .._core.convert.arrays import as_features, as_vector, as_weights, check_any_weight
from .._core.devices import solving
from .exact import solve_exact
from .minibatch import solve_minibatch
from .pinball import approximate_quantile, is_optimal, standardize, total_loss, weighted
from .whitening import fit_whitening

Solver = Literal["lp", "minibatch"]

# Each round shrinks the jitter's effect by up to seven digits, so three exhaust float64.
REFINEMENTS = 3


class QuantileFit(NamedTuple):
    """The fitted quantile at `x` is `x @ weight + bias`."""

    weight: Tensor
    """A coefficient for each feature."""
    bias: Tensor
    """The intercept."""
    loss: Tensor
    """The mean pinball loss, weighted if the rows are."""
    dual: Tensor | None
    """For `"lp"`: `quantile` above the fit, `quantile - 1` below it, and in between on it; 0 for a weight of 0."""


def quantile_regression(
    features: Any, targets: Any, quantile: float, *, solver: Solver = "lp", weights: Any = None
) -> QuantileFit:
    """Fit a conditional quantile as an affine function of the features.

    Args:
        features: n x p. Constant and dependent columns are allowed.
        targets: n numbers.
        quantile: Between 0 and 1.
        solver: `"lp"` is exact and verifies its optimum; `"minibatch"` is approximate.
        weights: n numbers. A row with a weight of 2 counts as two.

    Returns:
        The fit, in float64 and on the CPU.

    Raises:
        ValueError: The arrays hold NaN or differ in length.

    Examples:
        >>> import torchconformal as tc
        >>> fit = tc.quantile_regression([[0], [1], [2], [3], [4]], [1, 3, 5, 7, 100], 0.25)
        >>> round(fit.weight.item(), 6), round(fit.bias.item(), 6)
        (2.0, 1.0)
    """
    quantile = check_probability("quantile", quantile)
    check_choice("solver", solver, get_args(Solver))
    targets = as_vector("targets", targets).double()
    reject_rows("targets", ~targets.isfinite())
    features = as_features(features, len(targets))
    if weights is None:
        return _fit(features, targets, None, quantile, solver)

    weight = as_weights(weights, len(targets))
    check_any_weight(weight)
    counts = weight > 0
    fit = _fit(features[counts], targets[counts], weight[counts], quantile, solver)
    return fit if fit.dual is None else fit._replace(dual=torch.zeros_like(weight).masked_scatter_(counts, fit.dual))


def _fit(features: Tensor, targets: Tensor, row_weight: Tensor | None, quantile: float, solver: Solver) -> QuantileFit:
    with solving():
        whitening = fit_whitening(features)
        centre = approximate_quantile(targets, 0.5)
        design, centred = whitening.design(features), targets - centre
        if row_weight is not None:
            design, centred = weighted(design, centred, row_weight)
        if solver == "lp":
            theta, dual = _solve_without_jitter(design, centred, quantile)
        else:
            theta, dual = solve_minibatch(design, centred, quantile, seed=0), None
        weight, bias = whitening.fold(theta)
        loss = total_loss(centred.addmv_(design, theta, alpha=-1), quantile)
    return QuantileFit(weight.clone(), bias + centre, loss / len(targets), None if dual is None else dual.clone())


def _solve_without_jitter(design: Tensor, targets: Tensor, quantile: float) -> tuple[Tensor, Tensor]:
    """Find a basis with jitter, and pass the fit through its true targets.

    Where the residuals are so small that the jitter chose a wrong basis, solve again for what is left.
    """
    theta, residual = design.new_zeros(design.shape[1]), targets
    for _ in range(REFINEMENTS):
        row_weight = design[:, 0]  # the intercept, which is 1 without weights
        standardized, scale = standardize(residual / row_weight, seed=0)
        solution = solve_exact(design, standardized.mul_(row_weight), quantile)
        if solution.basis is None:
            theta += solution.theta * scale.unit
            theta[0] += scale.centre
        else:
            theta += torch.linalg.solve(design[solution.basis], residual[solution.basis])
        if is_optimal(design, targets, quantile, theta, solution.dual):
            return theta, solution.dual
        residual = torch.addmv(targets, design, theta, alpha=-1)
    raise RuntimeError(
        "The quantile regression is too ill-conditioned to verify. Drop nearly dependent features, or use "
        "solver='minibatch'."
    )
