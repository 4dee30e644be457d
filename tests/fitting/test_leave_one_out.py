import math

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import torchconformal as tc
from torchconformal._solvers.problem import Problem
from torchconformal._solvers.whitening import fit_whitening

from ..oracles import highs, mean_margin, pinball_loss, problems, with_intercept

pytestmark = pytest.mark.filterwarnings("ignore::torchconformal.CalibrationWarning")


def refit_without(row, design, scores, quantile, nudge=0.0):
    """A small nudge picks the highest or lowest prediction where the refit is not unique."""
    others = np.arange(len(scores)) != row
    return highs(design[others], scores[others], quantile, nudge * design[row])


@settings(max_examples=80)
@given(problems(extra_rows=(1, 2, 5, 30, 150)), st.sampled_from([0.01, 0.1, 0.5, 0.9]), st.sampled_from([1e-6, 1, 1e6]))
@pytest.mark.slow
def test_thresholds_agree_with_refits(problem, alpha, scale):
    features, scores, _ = problem
    tensors = torch.tensor(features), torch.tensor(scale * scores)
    posed = Problem.pose(fit_whitening(tensors[0]), *tensors, seed=0)
    solution = posed.solve(alpha)
    rows = (solution.dual > 1e-9).nonzero()[:12, 0]
    assume(len(rows))
    in_sample = (posed.targets - posed.design @ solution.theta)[rows]
    tilt = torch.full_like(in_sample, alpha - 1)
    residuals = in_sample - posed.simplex(alpha, solution).lift(posed.design[rows], tilt)

    design, slack = with_intercept(features), 1e-5 * (np.abs(scores - np.median(scores)).mean() or 1)
    for row, residual in zip(rows.tolist(), residuals.tolist(), strict=True):
        threshold = scores[row] - residual * posed.scale.unit / scale
        low, high = (design[row] @ refit_without(row, design, scores, 1 - alpha, nudge) for nudge in (-1e-7, 1e-7))
        # The jitter is a hundredth of the slack, and a refit that extrapolates magnifies it by its leverage.
        leverage = np.abs(design[row] @ np.linalg.pinv(np.delete(design, row, axis=0))).sum()
        margin = slack * (1 + leverage / 100)
        assert low - margin - 1e-5 * abs(low) <= threshold <= high + margin + 1e-5 * abs(high)


@pytest.mark.parametrize(
    ("n", "d", "alpha"), [(40, 8, 0.1), (120, 12, 0.2), (200, 20, 0.05), (60, 5, 0.7), (12, 10, 0.3)]
)
@pytest.mark.parametrize("width", [2, 8])
@pytest.mark.slow
def test_shift_is_the_order_statistic_of_brute_force_residuals(monkeypatch, n, d, alpha, width):
    """On the narrow working set many quick tries fail, and their bounds decide which rows are solved."""
    monkeypatch.setattr("torchconformal._solvers.tilted.ROWS_PER_COLUMN", width)
    draws = np.random.default_rng(n)
    features, scores = draws.standard_t(3, (n, d - 1)), draws.exponential(size=n)
    design = with_intercept(features)
    residuals = sorted(scores[row] - design[row] @ refit_without(row, design, scores, 1 - alpha) for row in range(n))
    expected = max(0, residuals[math.ceil((1 - alpha) * (n + 1) - 1e-9) - 1])

    head = tc.fit_threshold(features, scores, alpha, correction="loo")
    assert head.calibration.shift == pytest.approx(expected, rel=1e-5, abs=1e-5)
    fitted = features @ head.weight.numpy() + head.bias.item() - head.calibration.shift
    best = design @ highs(design, scores, 1 - alpha)
    assert pinball_loss(scores - fitted, 1 - alpha) == pytest.approx(pinball_loss(scores - best, 1 - alpha), rel=1e-3)


def test_a_quick_try_never_overstates_a_lift(monkeypatch):
    monkeypatch.setattr("torchconformal._solvers.tilted.ROWS_PER_COLUMN", 2)
    features, scores = torch.randn(500, 8).double() ** 3, torch.rand(500).double()
    posed = Problem.pose(fit_whitening(features), features, scores, seed=0)
    simplex, tilt = posed.simplex(0.1, posed.solve(0.1)), torch.full((500,), 0.9).double()
    quick, least = simplex.quick_lift(posed.design, tilt)
    assert (least[quick.isnan()] > 0).sum() > 20
    assert (least <= simplex.lift(posed.design, tilt) + 1e-9).all()


@pytest.mark.parametrize(("n", "trials"), [(63, 800), (105, 500), (420, 150)])
@pytest.mark.slow
def test_restores_the_coverage_that_the_plain_fit_loses(n, trials):
    """The paper's features, of rank 21. The scores are half-normal, so each threshold's coverage is known."""
    draws = np.random.default_rng(n)
    coverage = []
    for _ in range(trials):
        signs, scores = draws.random((n + 300, 20)) < 0.5, np.abs(draws.standard_normal(n))
        head = tc.fit_threshold(signs[:n], scores, correction="loo")
        loo = head(signs[n:]).numpy()
        coverage.append([np.mean(2 * norm.cdf(t.clip(min=0)) - 1) for t in (loo, loo - head.calibration.shift)])
    (loo, plain), (loo_margin, _) = np.mean(coverage, 0), mean_margin(coverage)
    assert loo_margin < 0.012
    assert abs(loo - 0.9) < 0.015
    assert plain < 0.9 - 0.3 * 21 / n  # the theory's bias is 0.4 d/n to first order
