"""Scores are uniform, so a threshold is its own true coverage."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import binom
from torch import nn

import torchconformal as tc
from torchconformal import bounds

from .oracles import binomial_margin

DELTA = 0.1


@pytest.fixture(scope="module")
def static_coverage():
    draws = np.random.default_rng(0)
    return np.array([tc.fit_threshold(None, draws.random(200))().item() for _ in range(4000)])


def failure_rate(coverage, bound):
    return np.mean((coverage < bound.lower) | (coverage > bound.upper))


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.slow
def test_beta_bound_is_tight(static_coverage, two_sided):
    rate = failure_rate(static_coverage, bounds.beta(200, 0.1, DELTA, two_sided=two_sided))
    assert abs(rate - DELTA) < binomial_margin(DELTA, 4000)


@pytest.mark.parametrize("bound", [bounds.hoeffding, bounds.bernstein])
@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.slow
def test_concentration_bounds_hold(static_coverage, bound, two_sided):
    found = bound(200, 0.1, DELTA, two_sided=two_sided)
    assert failure_rate(static_coverage, found) <= DELTA
    assert 0.8 < found.lower < bounds.beta(200, 0.1, DELTA, two_sided=two_sided).lower


@pytest.mark.slow
def test_weighted_and_group_bounds_hold():
    n, draws = 30_000, np.random.default_rng(0)
    coverage = []
    for _ in range(60):
        member = np.eye(2)[draws.integers(2, size=n)]
        head = tc.fit_threshold(member, draws.random(n) * (member @ [1, 5]), alpha=0.5, correction="none")
        coverage.append(head(np.eye(2)).numpy() / [1, 5])
    weighted = bounds.weighted(n, 2, 0.5, DELTA, radius=1, mean_weight=0.5, two_sided=True)
    for bound in (weighted, bounds.group(n, 2, 0.5, DELTA, share=0.5)):
        assert bound.lower > 0
        assert failure_rate(np.array(coverage), bound) <= DELTA / 2
    assert weighted.upper < 1


def test_formulas_by_hand():
    delta = math.exp(-2)
    assert bounds.hoeffding(100, 0.1, delta).lower == pytest.approx(0.8)
    assert bounds.hoeffding(100, 0.5, 2 * delta, two_sided=True).upper == pytest.approx(0.61)
    assert bounds.bernstein(800, 0.5, delta).lower == pytest.approx(0.5 - 1 / 300 - math.sqrt(1 / 90_000 + 1 / 800))
    deviation = math.sqrt(4e-6 * math.log(250_000)) + math.sqrt(2e-6)
    assert bounds.group(10**6, 4, 0.1, delta, share=0.25).lower == pytest.approx(0.9 - 16 * deviation)
    lower = bounds.weighted(10**6, 4, 0.1, delta, radius=2, mean_weight=1).lower
    assert lower == pytest.approx(0.9 - 2.05 * 2 * deviation)
    upper = bounds.weighted(10**6, 4, 0.1, 2 * delta, radius=2, mean_weight=1, two_sided=True).upper
    assert upper == pytest.approx(0.9 + 6 * (deviation + 4e-6 / 3))
    complexity = (3 * math.log(1024) + math.log(22 / 0.05)) / 1024
    assert bounds.sharp_rate(1024, 3, share=0.25) == pytest.approx(math.sqrt(0.4 * complexity) + 4 * complexity)
    assert bounds.sharp_rate(1024, 3, share=0.25, two_sided=True) == pytest.approx(
        4 * math.sqrt(0.1 * complexity) + 4 * complexity
    )


def test_a_vacuous_bound_says_so():
    for bound in (bounds.group(1000, 10, share=0.1), bounds.weighted(5, 10, radius=1, mean_weight=1)):
        assert bound.is_vacuous
        assert str(bound).startswith("vacuous")
    assert not bounds.beta(1000).is_vacuous


@pytest.mark.parametrize("name", ["beta", "bernstein", "hoeffding"])
def test_samples_needed_is_where_the_bound_starts_to_hold_for_good(name):
    needed, bound = bounds.samples_needed(0.03, bound=name), getattr(bounds, name)
    assert bound(needed - 1).lower < 0.87
    assert all(bound(n).lower >= 0.87 for n in range(needed, 2 * needed))


def test_samples_needed_for_any_bound():
    needed = bounds.samples_needed(0.1, bound=lambda n: bounds.group(n, 4, share=0.25))
    assert bounds.group(needed - 1, 4, share=0.25).lower < 0.8 <= bounds.group(needed, 4, share=0.25).lower


@pytest.mark.parametrize("n", [22, 100, 1000])
def test_delta_picks_the_smallest_rank_that_suffices(n):
    rank = tc.fit_threshold(None, range(1, n + 1), delta=DELTA)().item()
    assert binom.sf(rank - 1, n, 0.9) <= DELTA < binom.sf(rank - 2, n, 0.9)


def static(draws, seed):
    return tc.fit_threshold(None, draws.random(150), delta=DELTA)().item()


def holdout(draws, seed):
    x, grid = draws.random(200), np.linspace(0, 1, 501)
    head = tc.fit_threshold(x, draws.random(200) * (1 + x), delta=DELTA, seed=seed)
    return (head(grid).numpy() / (1 + grid)).clip(0, 1).mean()


def disjoint_groups(draws, seed):
    group = torch.arange(600) % 4
    batch = torch.zeros(600), draws.random(600) * (1 + group.numpy()), group
    predictor = tc.ConformalRegressor(nn.Identity(), features=tc.features.Groups(), delta=DELTA).calibrate([batch])
    return (predictor(torch.zeros(4), groups=torch.arange(4)).upper / torch.arange(1, 5)).min().item()


def by_class(draws, seed, features=None):
    logits = -torch.tensor(draws.random((600, 2)))
    options = {"score": "logit", "features": features, "by_class": True, "delta": DELTA, "seed": seed}
    predictor = tc.ConformalClassifier(nn.Identity(), **options).calibrate([(logits, torch.arange(600) % 2)])
    return predictor(logits).threshold.clamp(0, 1).mean(0).min().item()


def by_class_holdout(draws, seed):
    return by_class(draws, seed, tc.features.Custom(lambda x: torch.arange(len(x)) // 2 % 3))


def both_sides_of_two_targets(draws, seed):
    batch = torch.zeros(400, 2), draws.random((400, 2))
    predictor = tc.ConformalRegressor(nn.Identity(), score="signed", features=None, delta=DELTA).calibrate([batch])
    return predictor(torch.zeros(1, 2)).sizes().min().item()


@pytest.mark.parametrize(
    "mode", [static, holdout, disjoint_groups, by_class, by_class_holdout, both_sides_of_two_targets]
)
@pytest.mark.slow
def test_delta_fails_in_at_most_that_share_of_samples(mode):
    """Without delta, each of these falls short in about half of the samples or more."""
    draws, trials = np.random.default_rng(0), 500
    worst = np.array([mode(draws, seed) for seed in range(trials)])
    assert np.mean(worst < 0.9) <= DELTA + binomial_margin(DELTA, trials)
    assert worst.mean() < 0.96


@pytest.mark.parametrize(
    "call",
    [
        lambda: bounds.beta(0),
        lambda: bounds.hoeffding(10, delta=2),
        lambda: bounds.group(10, 2, share=0),
        lambda: bounds.weighted(10, 2, radius=1, mean_weight=2),
        lambda: bounds.samples_needed(0.95),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(ValueError, match="must be"):
        call()
