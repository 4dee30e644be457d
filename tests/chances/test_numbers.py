"""Calibrated distributions, against closed forms and brute force."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchconformal as tc

from ..conformance.entries import our_warnings
from ..conformance.test_promise import ESTIMATE_SLACK
from ..inputs.advice import complaint, keywords
from ..oracles import binomial_margin, mean_margin

pytestmark = pytest.mark.filterwarnings("error::torchconformal.CalibrationWarning")

LEVELS = torch.linspace(0.05, 0.95, 19)
# An even distribution from 0 to 1 with a quarter of the mass, an atom at 1 with half, and the rest evenly up to 5.
MIXED = tc.Distributions(torch.tensor([[0.0, 1, 1, 5]]), torch.tensor([[0, 0.25, 0.75, 1]]))


def first_input(targets=1):
    """A model that predicts its first input, and whose last layer sees all three."""
    model = nn.Linear(3, targets, bias=False).requires_grad_(False)
    model.weight.zero_()[:, 0] = 1
    return model


def noisy(n):
    """The model misses the part of the target that comes from the last input."""
    x = torch.randn(n, 3)
    truth = torch.distributions.Normal(x[:, 0] + 0.3 * x[:, 2], 0.3 * (0.7 * x[:, 1]).exp())
    return x, truth.sample(), truth


def test_the_closed_forms():
    assert MIXED.quantile([0, 0.125, 0.25, 0.5, 0.75, 0.875, 1]).tolist() == [[0, 0.5, 1, 1, 1, 3, 5]]
    assert [float(MIXED.cdf(each)) for each in (-math.inf, 0.5, 1, 3, math.inf)] == [0, 0.125, 0.75, 0.875, 1]
    assert (MIXED.probability_above(1).item(), MIXED.mean.item()) == (0.25, 0.125 + 0.5 + 0.75)
    assert MIXED.cdf(math.nan).isnan()
    draws = MIXED.sample(20_000, torch.Generator().manual_seed(0))
    assert draws.shape == (1, 20_000)
    assert (draws == 1).double().mean() == pytest.approx(0.5, abs=binomial_margin(0.5, 20_000))


@pytest.mark.parametrize("target", [-2.0, 0.4, 1.0, 2.0, 9.0])
def test_crps_is_its_integral(target):
    grid = np.linspace(-3, 10, 260_001)
    cdf = np.where(grid < 1, np.interp(grid, [0, 1], [0, 0.25]), np.interp(grid, [1, 5], [0.75, 1]))
    metric = tc.metrics.CRPS()
    metric.update(MIXED, [target])
    metric.update(MIXED, [math.nan])
    assert metric.compute() == pytest.approx(np.mean((cdf - (grid >= target)) ** 2) * 13, abs=1e-3)


def test_the_shapes_of_arguments():
    several = tc.Distributions(*(field.expand(4, 3, -1) for field in MIXED))
    assert [several.quantile(each).shape for each in (0.5, [0.5], LEVELS)] == [(4, 3), (4, 3, 1), (4, 3, 19)]
    assert several.cdf(torch.tensor([0, 1, 5]))[2].tolist() == [0, 0.75, 1]
    single = tc.Distributions(*(field.expand(4, -1) for field in MIXED))
    assert single.cdf(np.array([[0], [1], [3], [5]])).tolist() == [0, 0.75, 0.875, 1]
    assert "once for each" in complaint(lambda: single.cdf([1, 2]))
    assert "between 0 and 1" in complaint(lambda: single.quantile(90))


def test_it_learns_the_centre_and_the_scale():
    (x, y, _), (new, truth, true) = noisy(5000), noisy(5000)
    predictor = tc.CalibratedRegressor(first_input()).calibrate([(x, y)])
    distributions = predictor(new)
    quantiles = distributions.quantile(LEVELS)
    assert (quantiles.diff() > 0).all()
    torch.testing.assert_close(distributions.cdf(quantiles[:, 3]), LEVELS[3].expand(5000), atol=1e-4, rtol=0)
    for fifth in true.scale.argsort().view(5, -1):
        below = true.cdf(quantiles.T)[:, fifth].mean(1)
        assert (below - LEVELS).abs().max() < binomial_margin(0.5, 1000)

    best = true.scale / math.sqrt(math.pi)  # the mean CRPS of the true distribution
    claims, crps = {each.quantity: each.bound for each in predictor.calibration.claims}, tc.metrics.CRPS()
    margin = math.sqrt(2) * mean_margin((truth - true.mean).abs().tolist())
    assert float(crps(distributions, truth)) == pytest.approx(claims["CRPS"], abs=margin)
    assert claims["CRPS"] < float(best.mean()) + margin < claims["plain loss"]
    assert claims["tail level"] == 10 / 5000
    assert "below 0.2% and above 99.8% are extrapolated" in predictor.calibration.guarantee


@pytest.mark.parametrize("n", [15, 60, 300])
def test_on_little_data_the_levels_hold_on_average(n):
    (new, _, true), levels, shares = noisy(2000), torch.tensor([0.05, 0.5, 0.95]), []
    for _ in range(25):
        predictor = tc.CalibratedRegressor(first_input()).calibrate([noisy(n)[:2]])
        shares.append(true.cdf(predictor(new).quantile(levels).T).mean(1).numpy())
    # The served learners are better than those that set the shape, so it may be a little too wide. It is never narrow.
    (low, middle, high), margin = np.mean(shares, 0), mean_margin(shares)
    assert 0.05 - ESTIMATE_SLACK - margin[0] < low < 0.05 + margin[0]
    assert 0.95 - margin[2] < high < 0.95 + ESTIMATE_SLACK + margin[2]
    assert middle == pytest.approx(0.5, abs=float(margin[1]))


def test_an_exponential_tail_is_followed_beyond_the_data():
    rates = []
    for _ in range(20):
        x = 5 * torch.randn(500)
        predictor = tc.CalibratedRegressor(nn.Identity()).calibrate([(x, x + torch.empty(500).exponential_())])
        rates.append(float(predictor(x).probability_above(x + 7).log().mean()))
    assert np.mean(rates) == pytest.approx(-7, abs=mean_margin(rates))


ATOMS = {
    "censored": lambda x: (x[:, 0] + torch.randn(len(x))).clamp(min=0),
    "none or much": lambda x: (2 * x[:, 0]).sigmoid().bernoulli() * (1 + torch.rand(len(x))),
    "counts": lambda x: torch.poisson((x[:, 0] + 1.5).clamp(min=0.1)),
}


@pytest.mark.parametrize("kind", ATOMS)
@pytest.mark.parametrize("target_range", [None, (0, None)])
def test_zero_gets_its_mass_for_each_input(kind, target_range):
    x, new = torch.randn(3000, 3), torch.randn(6000, 3)
    with our_warnings():  # the model is far from the mean of such targets
        distributions = tc.CalibratedRegressor(first_input(), target_range).calibrate([(x, ATOMS[kind](x))])(new)
    is_zero, chance = ATOMS[kind](new) == 0, distributions.cdf(0)
    for third in new[:, 0].argsort().view(3, -1):
        assert chance[third].mean() == pytest.approx(
            float(is_zero[third].double().mean()), abs=binomial_margin(0.5, 1000, 2000)
        )
    assert distributions.cdf(-1e-6).max() == 0
    assert torch.equal(distributions.quantile(0.3) == 0, chance >= 0.3)
    assert (distributions.levels.diff() >= 0).all()


def test_a_precise_model_of_whole_numbers_keeps_its_precision():
    x, new = torch.randint(12, (2, 2000)).float()
    predictor = tc.CalibratedRegressor(nn.Identity()).calibrate([(x + 0.15 * torch.randn(2000), x)])
    distributions = predictor(new + 0.15 * torch.randn(2000))
    assert (distributions.cdf(new) - distributions.cdf(new - 1e-3)).mean() > 0.9


@pytest.mark.parametrize("targets", [2, 12])
def test_several_targets_in_other_units_with_gaps_and_a_range(targets):
    def draw(n):
        x = torch.randn(n, 3)
        return x, (x[:, :1] + torch.linspace(0.1, 0.5, targets) * torch.randn(n, targets)).exp()

    (x, y), (new, truth) = draw(1500), draw(2000)
    y[::2, 0] = math.nan
    predictor = tc.CalibratedRegressor(first_input(targets), (0, None), output=torch.exp).calibrate([(x, y)])
    assert predictor(new).values.min() >= 0
    below = (truth[..., None] <= predictor(new).quantile(LEVELS)).double().mean(0)
    assert (below - LEVELS).abs().max() < binomial_margin(0.5, 750, 2000)


def test_a_models_own_scale_is_used():
    class Probabilistic(nn.Module):
        def forward(self, x):
            return torch.distributions.Normal(x[:, 0] + 0.3 * x[:, 2], (0.7 * x[:, 1]).exp())

    (x, y, _), (new, _, true) = noisy(300), noisy(1000)
    chance = tc.CalibratedRegressor(Probabilistic()).calibrate([(x, y)])(new).cdf(true.mean + true.scale)
    assert (chance - stats.norm.cdf(1)).abs().mean() < binomial_margin(0.84, 300)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_do_not_matter(unit):
    x, y, _ = noisy(400)
    usual = tc.CalibratedRegressor(first_input()).calibrate([(x, y)])(x)
    scaled = tc.CalibratedRegressor(first_input(), output=lambda out: unit * out).calibrate([(x, unit * y)])(x)
    torch.testing.assert_close(scaled.quantile(LEVELS) / unit, usual.quantile(LEVELS), atol=1e-2, rtol=1e-2)


@pytest.mark.parametrize("target", [torch.clone, torch.zeros_like])
def test_errors_or_targets_that_never_vary(target):
    x = torch.randn(200)
    distributions = tc.CalibratedRegressor(nn.Identity()).calibrate([(x, target(x))])(x)
    torch.testing.assert_close(distributions.quantile([0.05, 0.95]), target(x)[:, None].expand(-1, 2))


def test_refusals():
    x, y, _ = noisy(100)
    message = complaint(lambda: tc.CalibratedRegressor(first_input(2)).calibrate([(x, y)]))
    tc.CalibratedRegressor(first_input(2), **keywords(message, "output=")).calibrate([(x, y)])
    assert "outside target_range" in complaint(
        lambda: tc.CalibratedRegressor(first_input(), (0, 1)).calibrate([(x, y)])
    )
    sparse = torch.stack([y, y.where(torch.arange(100) < 5, math.nan)], 1)
    assert "Target 1 is known for only 5" in complaint(
        lambda: tc.CalibratedRegressor(first_input(2)).calibrate([(x, sparse)])
    )
    maps = torch.randn(20, 40, 40)
    assert "ConformalRegressor" in complaint(lambda: tc.CalibratedRegressor(nn.Identity()).calibrate([(maps, maps)]))


@pytest.mark.parametrize("claims", [1, 2, 5, 9, 12, 25, 40])
def test_a_few_large_values_among_zeros(claims):
    x, y = torch.randn(300), torch.zeros(300)
    y[:claims] = 1000 + 1000 * torch.rand(claims)
    with our_warnings():
        distributions = tc.CalibratedRegressor(nn.Identity()).calibrate([(x, y)])(x)
    assert distributions.probability_above(500).mean() == pytest.approx(claims / 300, abs=math.sqrt(claims) / 300)
    assert distributions.mean.mean() == pytest.approx(float(y.mean()), abs=mean_margin(y.tolist()))
    assert distributions.quantile(0.999).max() < 4000


@pytest.mark.parametrize("outlier", [1e3, -1e6])
def test_one_outlier_counts_as_one_large_error(outlier):
    (x, y, _), (new, _, true) = noisy(300), noisy(1000)
    with our_warnings():
        clean, spoiled = (
            tc.CalibratedRegressor(first_input()).calibrate([(x, each)])(new)
            for each in (y, y.index_fill(0, torch.tensor(0), outlier))
        )
    widths = [each.quantile([0.01, 0.99]).diff().median() for each in (clean, spoiled)]
    assert widths[1] < 1.5 * widths[0]
    assert (spoiled.mean - true.mean).abs().mean() < 1.5 * (clean.mean - true.mean).abs().mean()


def test_an_end_of_the_range_gets_no_mass_of_its_own():
    logarithm = 1.5 * torch.randn(5000)
    y = (logarithm + 0.5 * torch.randn(5000)).exp()
    predictor = tc.CalibratedRegressor(nn.Identity(), (0, None), output=torch.exp)
    distributions = predictor.calibrate([(logarithm[:2000], y[:2000])])(logarithm[2000:])
    assert distributions.cdf(0).max() == 0
    for fifth in distributions.cdf(y[2000:])[logarithm[2000:].argsort()].view(5, -1):
        assert (fifth < 0.1).double().mean() == pytest.approx(0.1, abs=binomial_margin(0.1, 400, 600))


def test_many_targets_share_what_makes_an_input_hard():
    x, new = torch.randn(2, 1500, 3)
    y = x[:, :1] + 0.2 * (0.7 * x[:, 1:2]).exp() * torch.randn(1500, 24)
    quantiles = tc.CalibratedRegressor(first_input(24)).calibrate([(x, y)])(new).quantile(0.9)
    below = torch.distributions.Normal(new[:, :1], 0.2 * (0.7 * new[:, 1:2]).exp()).cdf(quantiles)
    for fifth in below[new[:, 1].argsort()].view(5, -1):
        assert fifth.mean() == pytest.approx(0.9, abs=binomial_margin(0.9, 1500))
