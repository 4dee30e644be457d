import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchconformal as tc
from torchconformal._solvers import exact

from ..oracles import optimal_loss, pinball_loss, problems


def heteroskedastic(n, d):
    generator = np.random.default_rng(0)
    x = generator.standard_normal((n, d - 1))
    return x, x @ generator.standard_normal(d - 1) + generator.standard_normal(n) * np.exp(0.3 * x[:, 0])


@pytest.fixture
def _without_fallback(monkeypatch):
    monkeypatch.setattr(exact, "solve_with_highs", lambda *_, **__: pytest.fail("fell back to HiGHS"))


@settings(max_examples=300)
@given(
    problems(extra_rows=(0, 1, 2, 5, 30, 150, 600, 3000)),
    st.sampled_from([0.01, 0.1, 0.5, 0.9, 0.99]),
    st.sampled_from([1e-9, 1e-6, 1, 1e6, 1e9]),
    st.booleans(),
)
@pytest.mark.slow
def test_loss_matches_highs(problem, quantile, scale, has_wild_columns):
    features, targets, _ = problem
    expected = optimal_loss(features, targets, quantile)
    if has_wild_columns:
        features = features * 10.0 ** np.resize([8, -8, 0, 3], features.shape[1])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exact, "solve_with_highs", None)  # HiGHS must not be on both sides
        fit = tc.quantile_regression(features, scale * targets, quantile)

    residual = targets - (features @ fit.weight.numpy() + fit.bias.item()) / scale
    assert fit.loss.item() / scale == pytest.approx(expected, rel=1e-6, abs=1e-11)
    assert pinball_loss(residual, quantile) == pytest.approx(expected, rel=1e-6, abs=1e-11)


@pytest.mark.usefixtures("_without_fallback")
@pytest.mark.parametrize(("n", "d"), [(20_000, 4), (70_000, 3), (3000, 60)])
def test_duals_certify_the_fit_where_rows_are_screened(n, d):
    x, y = heteroskedastic(n, d)
    fit = tc.quantile_regression(x, y, 0.9)
    dual = fit.dual.numpy()
    assert -0.1 - 1e-8 <= dual.min() <= dual.max() <= 0.9 + 1e-8
    np.testing.assert_allclose(np.append(dual @ x, dual.sum()), 0, atol=1e-7)
    assert dual @ y / n == pytest.approx(pinball_loss(y - x @ fit.weight.numpy() - fit.bias.item(), 0.9), rel=1e-9)


@pytest.mark.usefixtures("_without_fallback")
def test_small_groups_outliers_and_a_nearly_exact_fit():
    x, y = heteroskedastic(4000, 4)
    x = np.column_stack([x, np.arange(4000) < 2, np.arange(4000) == 7])
    plain = tc.quantile_regression(x, y, 0.9)
    assert plain.loss.item() == pytest.approx(optimal_loss(x, y, 0.9), rel=1e-6)

    highest = (y - x @ plain.weight.numpy()).argmax()
    with_outlier = tc.quantile_regression(x, np.where(np.arange(4000) == highest, 1e30, y), 0.9)
    torch.testing.assert_close(with_outlier.weight[:3], plain.weight[:3])

    assert tc.quantile_regression(x, y + 1e8 * x[:, 0], 0.9).loss.item() == pytest.approx(plain.loss.item(), rel=1e-6)


def test_more_features_than_rows_interpolates():
    assert tc.quantile_regression(torch.randn(5, 20), torch.randn(5), 0.9).loss < 1e-12


def test_falls_back_to_highs_and_never_returns_an_unverified_fit(monkeypatch):
    x, y = heteroskedastic(300, 4)
    wrong = exact.Solution(torch.zeros(4).double(), torch.zeros(300).double(), torch.arange(4))
    monkeypatch.setattr(exact, "_finish_at_vertex", lambda *_: wrong)
    assert tc.quantile_regression(x, y, 0.8).loss.item() == pytest.approx(optimal_loss(x, y, 0.8), rel=1e-6)

    monkeypatch.setattr(exact, "solve_with_highs", lambda *_, **__: wrong[:2])
    with pytest.raises(RuntimeError, match="verified optimum"):
        tc.quantile_regression(x, y, 0.8)


@pytest.mark.parametrize(("n", "d", "scale"), [(10_000, 65, 1.0), (10_000, 65, 1e-6), (300, 3, 1e6)])
@pytest.mark.slow
def test_minibatch_is_within_a_thousandth_of_the_optimum(n, d, scale):
    x, y = heteroskedastic(n, d)
    fit = tc.quantile_regression(x, scale * y, 0.9, solver="minibatch")
    assert fit.dual is None
    residual = y - (x @ fit.weight.numpy() + fit.bias.item()) / scale
    assert pinball_loss(residual, 0.9) == pytest.approx(optimal_loss(x, y, 0.9), rel=1e-3)


@pytest.mark.parametrize("quantile", [0.9, 0.99])
def test_minibatch_reaches_a_small_group_with_far_larger_targets(quantile):
    x, y = heteroskedastic(10_000, 6)
    member = np.arange(10_000) < 200
    x, y = np.column_stack([x, member]), np.where(member, 100 * y, y)
    fit = tc.quantile_regression(x, y, quantile, solver="minibatch")
    assert fit.loss.item() == pytest.approx(optimal_loss(x, y, quantile), rel=1e-3)


@pytest.mark.parametrize("solver", ["lp", "minibatch"])
def test_other_forms_give_the_same_fit_and_leave_the_inputs_alone(solver):
    x, y = torch.randint(10, (200,)), torch.randint(50, (200,))
    clean = x[:, None].double(), y.double()
    expected = tc.quantile_regression(*clean, 0.7, solver=solver)
    assert torch.equal(clean[1], y.double())
    with torch.inference_mode():
        for features, targets in [(x, y[:, None]), (x.tolist(), y.numpy()), (x.half(), y.float().requires_grad_())]:
            torch.testing.assert_close(tc.quantile_regression(features, targets, 0.7, solver=solver), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1.0], [np.nan]], [1, 2], 0.5), "features holds NaN or infinity in 1 of 2 rows, first in row 1"),
        (([[1], [2]], [np.inf, 2], 0.5), "targets holds NaN"),
        (([[1], [2]], [1, 2, 3], 0.5), "must be 3 x p"),
        (([], [], 0.5), "empty"),
        (([[1], [2]], [1, 2], 1), "strictly between"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        tc.quantile_regression(*arguments)
