import math

import numpy as np
import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal._core.devices import CPU
from torchconformal._core.origin import Origin
from torchconformal._fitting.difficulty import learning as difficulty
from torchconformal._fitting.difficulty import training
from torchconformal._fitting.difficulty.predicting import FOLDS
from torchconformal._fitting.rules.rule import Features
from torchconformal._fitting.table import Table
from torchconformal.features import PCA, Confidence, Groups, Learned

from ..models import classifier, in_batches, labelled, share
from ..oracles import binomial_margin, mean_margin

NORMAL = torch.distributions.Normal(0.0, 1.0)


def bowl(x):
    """No linear function of the features or of the prediction follows this."""
    return 0.2 + x.norm(dim=1).square() / 3


def draw(model, n, noise=bowl):
    x = torch.randn(n, 3)
    return x, model(x).detach()[:, 0] + noise(x) * torch.randn(n)


def true_coverage(predictor, x, noise=bowl):
    return 2 * NORMAL.cdf(predictor(x).sizes() / 2 / noise(x)) - 1


@pytest.mark.parametrize("options", [{}, {"features": Learned()}, {"correction": "holdout"}, {"solver": "minibatch"}])
@pytest.mark.slow
def test_it_learns_what_a_linear_head_cannot(options):
    model, x = nn.Linear(3, 1), torch.randn(10_000, 3)
    batch = draw(model, 5000)
    learned, linear = (
        true_coverage(tc.ConformalRegressor(model, **each).calibrate([batch]), x)
        for each in (options, {"features": [PCA(3), Confidence()]})
    )
    is_hard = bowl(x) > bowl(x).quantile(0.75)
    assert learned[is_hard].mean() > 0.9 - binomial_margin(0.9, 2500 / 4) > linear[is_hard].mean()
    assert learned.mean() > 0.9 - binomial_margin(0.9, 2500)


@pytest.mark.parametrize("n", [300, 1000])
@pytest.mark.slow
def test_it_does_no_harm_where_there_is_nothing_to_learn(n):
    model, x, coverage, excess = nn.Linear(3, 1), torch.randn(1000, 3), [], []
    for _ in range(20):
        batch = draw(model, n, lambda x: 1)
        default, linear = (tc.ConformalRegressor(model, features=f).calibrate([batch]) for f in ("auto", Confidence()))
        coverage.append(float(true_coverage(default, x, lambda x: 1).mean()))
        excess.append(share(default(x).sizes()) - share(linear(x).sizes()))
    assert np.mean(coverage) > 0.9 - mean_margin(coverage)
    assert np.mean(excess) < mean_margin(excess)


@pytest.mark.parametrize(("values", "has_groups"), [(1, False), (3, False), (30, False), (30, True)])
@pytest.mark.slow
def test_equal_inputs_do_not_leak_their_scores(values, has_groups):
    """The mean of a row's equals, without the row itself, would tell its score exactly."""
    coverage, x = [], torch.arange(600.0) % values
    features = ["auto", Groups(lambda x: x)] if has_groups else "auto"
    for _ in range(20):
        noise = 1 + x / 10
        predictor = tc.ConformalRegressor(nn.Identity(), features=features).calibrate(
            [(x, x + noise * torch.randn(600))]
        )
        coverage.append(float(true_coverage(predictor, x, lambda x: 1 + x / 10).mean()))
    assert np.mean(coverage) > 0.9 - mean_margin(coverage)


def split(features):
    return Features(*features.double().tensor_split([1], dim=1))


def learn(features, scores):
    origin = Origin(torch.arange(len(scores)))
    for_head, for_learner = split(features)
    table = Table(for_head, scores, torch.zeros(len(scores), dtype=torch.bool), origin, for_learner=for_learner)
    return difficulty.learn_difficulty(table, 0.1, seed=0, must_help=False)


@pytest.mark.parametrize("n", [12, 40, 1000])
@pytest.mark.slow
def test_nothing_stored_belongs_to_one_row(n):
    """Each row is alone on an axis, so a centre's coordinates tell the share of each row in it."""
    features = torch.cat([torch.randn(n, 1), torch.eye(n)], dim=1).double()
    features[: n // 10, 0] *= 1000
    learner, _ = learn(features, torch.rand(n))
    axes = learner.encoding.standardized(features)[:, 1:]
    centres = -0.5 * math.sqrt(n + 1) * learner.neighbours.places[1:-2].T
    shares = (centres - axes.amin(0)) / (axes.amax(0) - axes.amin(0))
    torch.testing.assert_close(shares.sum(1), torch.ones(len(shares)).double(), rtol=0, atol=1e-3)
    assert shares.max() < 1 / 8 + 1e-4
    assert not torch.isin(learner.encoding.knots, features).any()


@pytest.mark.parametrize("n", [12, 1000])
def test_an_outliers_score_is_averaged_with_others(n):
    features, scores = torch.randn(n, 3), torch.zeros(n)
    features[0], scores[0] = 1000, 1
    total, first, _ = learn(features, scores)[0].neighbours.moments.T
    assert 0 < (first / total).max() < difficulty.TARGET_CAP / 8 + 1e-4


@pytest.mark.slow
def test_calibration_inputs_are_covered_like_fresh_ones():
    """The noise varies too finely for the networks, so the head leans on what nearby rows say."""
    model, gaps = nn.Sequential(nn.Linear(4, 64), nn.ReLU(), nn.Linear(64, 1)), []

    def noise(x):
        return (2 * x).sin().sum(1).mul(0.7).exp()

    for _ in range(8):
        x, fresh = torch.randn(2, 2000, 4)
        y = model(x).detach()[:, 0] + noise(x) * torch.randn(2000)
        predictor = tc.ConformalRegressor(model).calibrate([(x, y)])
        gaps.append(float(true_coverage(predictor, fresh, noise).mean() - true_coverage(predictor, x, noise).mean()))
    assert np.mean(gaps) < mean_margin(gaps)


def test_a_large_sample_is_read_in_chunks(monkeypatch):
    """No step sees more rows than a chunk, and each row still gets its own columns."""
    monkeypatch.setattr(difficulty, "MAX_TRAINED_ROWS", 1500)
    monkeypatch.setattr(difficulty, "ROWS_AT_ONCE", 1500)
    sizes, network_inputs = [], difficulty.network_inputs
    monkeypatch.setattr(
        difficulty, "network_inputs", lambda *parts: sizes.append(len(parts[0])) or network_inputs(*parts)
    )
    x = torch.randn(4000, 3)
    learner, own = learn(x, bowl(x))
    assert sizes == [1500, 1500, 1000]
    served = learner.on(CPU)(split(x))
    assert (own - served).abs().mean() < (own - served.roll(1, 0)).abs().mean() / 2


@pytest.mark.slow
def test_it_is_seeded_and_steady_under_rounding():
    model = nn.Sequential(nn.Linear(3, 32), nn.ReLU(), nn.Linear(32, 1))
    x, y = draw(model, 3000)

    def widths(inputs=x, size=3000, seed=0):
        return tc.ConformalRegressor(model, seed=seed).calibrate(in_batches(inputs, y, size=size))(x).sizes()

    state, expected = torch.get_rng_state(), widths()
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(widths(), expected)
    assert not torch.allclose(widths(seed=1), expected, rtol=0.01)
    torch.testing.assert_close(widths(x * (1 + 1e-7), size=7), expected, rtol=1e-3, atol=1e-3)


def test_the_written_out_gradient_is_autograds(monkeypatch):
    monkeypatch.setattr(training, "SHARPNESS", 1e12)
    size = sum(FOLDS * outputs * columns for outputs, columns in training._shapes(4))
    parameters, gradient = (0.2 * torch.randn(size).double()).requires_grad_(), torch.zeros(size).double()
    inputs, target, weight = torch.randn(FOLDS, 9, 4).double(), torch.randn(9).double(), torch.rand(FOLDS, 9).double()
    with torch.no_grad():
        training._backward(
            training._viewing(parameters, 4), inputs, target, weight, 0.1, training._viewing(gradient, 4)
        )
    residual = (target / 2).exp() - (training._viewing(parameters, 4)(inputs) / 2).exp()
    (2 * weight * torch.maximum(0.9 * residual, -0.1 * residual)).sum().backward()
    torch.testing.assert_close(gradient, parameters.grad)


def test_a_classifier_takes_it_too_but_the_full_method_does_not():
    predictor, (x, y) = tc.ConformalClassifier(classifier(), features=Learned(), score="aps"), labelled(10_000)
    assert share(predictor.calibrate([labelled(2000)])(x).covers(y)) > 0.9 - binomial_margin(0.9, 2000, 10_000)
    with pytest.raises(ValueError, match=r"Learned\(\) does not work with correction='full'"):
        tc.ConformalClassifier(classifier(), features=Learned(), correction="full")


@pytest.mark.parametrize("rows", [8, 9, 100, 8191])
def test_the_cap_on_a_centres_rows_is_their_eighth_largest_weight(rows):
    weights = torch.rand(rows, 20).round(decimals=3)
    assert torch.equal(difficulty._kth_largest(weights, 8), weights.sort(0).values[-8])
