import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import torchconformal as tc

from ..oracles import problems, with_intercept

QUANTILES = st.sampled_from([0.1, 0.5, 0.9, 0.99])


def weighted_loss(residual, weights, quantile):
    return weights @ np.maximum(quantile * residual, (quantile - 1) * residual) / weights.sum()


def loss_of(fit, features, targets, weights, quantile):
    return weighted_loss(targets - features @ fit.weight.numpy() - float(fit.bias), weights, quantile)


def least_loss(features, targets, weights, quantile):
    """By the dual, in which the weights scale the bounds and not the rows."""
    design, bounds = with_intercept(features), np.outer(weights / weights.mean(), [quantile - 1, quantile])
    tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}
    result = linprog(-targets, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=bounds, options=tolerances)
    return -result.fun / len(targets)


@given(problems(extra_rows=(2, 30, 600, 3000)), QUANTILES, st.sampled_from([0.1, 1, 3]), st.sampled_from([0, 0.3]))
def test_a_weighted_fit_matches_highs(problem, quantile, spread, zeros):
    features, targets, _ = problem
    draws = np.random.default_rng(len(targets))
    weights = draws.lognormal(5, spread, len(targets)) * (draws.random(len(targets)) >= zeros)
    weights[0] = 1
    fit, expected = (
        tc.quantile_regression(features, targets, quantile, weights=weights),
        least_loss(features, targets, weights, quantile),
    )
    assert loss_of(fit, features, targets, weights, quantile) == pytest.approx(expected, rel=1e-6, abs=1e-8)
    assert float(fit.loss) == pytest.approx(expected, rel=1e-6, abs=1e-8)
    assert np.abs((weights / weights.sum() * fit.dual.numpy()) @ with_intercept(features)).max() < 1e-6


@given(problems(), QUANTILES)
def test_whole_weights_equal_repeated_rows(problem, quantile):
    features, targets, _ = problem
    counts = np.random.default_rng(len(targets)).integers(1, 5, len(targets))
    repeated = tc.quantile_regression(features.repeat(counts, 0), targets.repeat(counts), quantile)
    fit = tc.quantile_regression(features, targets, quantile, weights=counts)
    assert float(fit.loss) == pytest.approx(float(repeated.loss), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("spread", [0.5, 2])
def test_minibatch_comes_close(spread):
    features = torch.randn(5000, 10).double().numpy()
    weights = np.exp(spread * features[:, 0])
    targets = np.abs(features[:, 0]) + features[:, 1] + torch.randn(5000).numpy()
    fit = tc.quantile_regression(features, targets, 0.9, solver="minibatch", weights=weights)
    assert loss_of(fit, features, targets, weights, 0.9) < 1.001 * least_loss(features, targets, weights, 0.9)


@pytest.mark.parametrize("weights", [[1, -1, 1], [1, np.nan, 1], [0, 0, 0], [1, 1]])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="weights"):
        tc.quantile_regression(None, [1, 2, 3], 0.5, weights=weights)
