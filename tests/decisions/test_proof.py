"""The selector's promise, by simulation on populations whose true error is known."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import beta, binom
from torch import nn

import torchconformal as tc
from torchconformal._fitting.cutoffs import estimated_cutoff, proved_cutoff

from ..oracles import binomial_margin, mean_margin

pytestmark = pytest.mark.filterwarnings("ignore:It accepts")

LIMIT, DELTA = 0.1, 0.1
GRID = torch.linspace(0, 1, 2001, dtype=torch.float64)
# Each population is the grid, with a confidence and a chance of being wrong at each point.
POPULATIONS = {
    "informative": (GRID, 0.5 * (1 - GRID) ** 2),
    "rarely right": (GRID, 1 - (300 * (GRID - 0.97)).sigmoid()),
    "tied": ((5 * GRID).floor(), 0.3 * (1 - GRID)),
    "useless": (GRID, torch.full_like(GRID, 1.02 * LIMIT)),
    "constant": (0 * GRID, torch.full_like(GRID, 1.02 * LIMIT)),
    "anticorrelated": (GRID, 0.21 * GRID),
    "wavy": (GRID, LIMIT * (1 - 0.99 * (30 * (1 - GRID)).sin() + 0.01)),
    "wavy, in ties": ((12 * GRID).floor(), LIMIT * (1.01 + 0.99 * (2 * (12 * GRID).floor()).cos())),
    "two values, just over": ((GRID > 0.3).double(), 1.02 * LIMIT + 0.3 * (GRID <= 0.3)),
    "tied at the top, then over": (GRID.clamp(max=0.6), LIMIT * (0.7 + 2 * (GRID < 0.6))),
    "wrong at the very top": (GRID, 0.5 * (GRID > 0.97) + 0.85 * LIMIT),
    "right at the top, then just over": (GRID, 1.15 * LIMIT * (GRID < 0.9)),
    "rarely right, and just over": (GRID, 1 - (1 - 1.02 * LIMIT) * (GRID > 0.95)),
    "on the limit, then wavy": (GRID, LIMIT * (1.001 + 0.9 * (GRID < 0.5) * (25 * GRID).sin())),
}


def draw(population, n):
    confidence, chance = POPULATIONS[population]
    rows = torch.randint(len(GRID), (n,))
    return confidence[rows], torch.rand(n) < chance[rows]


def true_error(population, is_accepted):
    return float(POPULATIONS[population][1][is_accepted].mean().nan_to_num(0))


@pytest.mark.parametrize("n", [25, 60, 300, 1500])
@pytest.mark.parametrize("population", POPULATIONS)
def test_the_limit_is_broken_in_at_most_delta_of_the_calibrations(population, n):
    trials, confidence = 1000, POPULATIONS[population][0]
    cutoffs = [proved_cutoff(*draw(population, n), LIMIT, DELTA) for _ in range(trials)]
    broken = np.mean([true_error(population, confidence > cutoff) > LIMIT for cutoff in cutoffs])
    assert broken <= DELTA + binomial_margin(DELTA, trials)
    if population == "informative" and n > 1000:  # the best cutoff accepts sqrt(0.6), or 77%
        assert np.mean([float((confidence > cutoff).double().mean()) for cutoff in cutoffs]) > 0.65


def test_most_of_a_rare_class_is_flagged():
    """It makes up 3% of the inputs, so the tests must start among the very highest confidences."""
    cutoffs = [proved_cutoff(*draw("rarely right", 5000), LIMIT, DELTA) for _ in range(100)]
    assert np.mean([float((cutoff < GRID).double().mean()) for cutoff in cutoffs]) > 0.02


def test_a_rare_class_is_flagged_despite_wrong_labels_among_the_surest():
    """With 3% of the flags wrong, most runs fail at the first start. The second must not lie beyond the class."""
    accepted = []
    for _ in range(100):
        confidence = torch.rand(20_000, dtype=torch.float64)
        accepted.append(
            proved_cutoff(confidence, torch.rand(20_000) > 0.97 * (confidence > 0.97), LIMIT, DELTA) < 0.975
        )
    assert np.mean(accepted) > 0.97**34 + binomial_margin(0.97**34, 100)


def test_a_confidence_with_two_values_is_tested_on_all_rows_of_the_higher():
    """Those 2,100 rows show an error of 8% to be under 10% nearly always. The few hundred at a start would not."""
    accepted = []
    for _ in range(100):
        is_sure = torch.rand(3000) < 0.7
        is_wrong = torch.rand(3000) < torch.where(is_sure, 0.08, 0.4)
        accepted.append(0 <= proved_cutoff(is_sure.double(), is_wrong, LIMIT, DELTA) < 1)
    power = binom.cdf(binom.ppf(DELTA, 2050, LIMIT) - 1, 2050, 0.08)
    assert np.mean(accepted) > power - binomial_margin(power, 100)


@pytest.mark.parametrize("limit", [0.2, 0.02])
def test_a_flawless_model_needs_only_the_rows_of_one_binomial_test(limit):
    needed = math.ceil(math.log(DELTA) / math.log(1 - limit))
    for n in range(needed - 2, 4 * needed):
        cutoff = proved_cutoff(torch.rand(n, dtype=torch.float64), torch.zeros(n, dtype=torch.bool), limit, DELTA)
        assert cutoff == (-math.inf if n >= needed else math.inf)


def test_the_simulation_would_catch_a_cutoff_without_a_proof():
    cutoffs = [estimated_cutoff(*draw("informative", 1500), LIMIT) for _ in range(300)]
    errors = np.array([true_error("informative", cutoff < GRID) for cutoff in cutoffs])
    assert np.mean(errors > LIMIT) > DELTA + binomial_margin(DELTA, 300)
    assert errors.mean() <= LIMIT + mean_margin(errors)


def flagging(**options):
    return tc.ConformalSelector(nn.Identity(), label=1, **options)


@pytest.mark.slow
def test_all_groups_share_delta():
    """With all of delta for each, one of eight useless groups would pass in about a third of the calibrations."""
    trials, broken = 200, 0
    for _ in range(trials):
        (confidence, is_wrong), groups = draw("constant", 1600), torch.arange(1600) % 8
        selector = flagging(max_error=LIMIT, groups=tc.features.Groups()).calibrate([(confidence, ~is_wrong, groups)])
        broken += bool(selector(torch.zeros(8), groups=torch.arange(8)).accepted.any())
    assert broken / trials <= DELTA + binomial_margin(DELTA, trials)


@pytest.mark.slow
def test_clusters_of_copies_count_once():
    trials, broken = 200, {None: 0, 2: 0}
    for _ in range(trials):
        batch = [column.repeat_interleave(20) for column in (*draw("useless", 60), torch.arange(60))]
        batch[1] = ~batch[1]
        for clusters in broken:
            selector = flagging(max_error=LIMIT, clusters=clusters).calibrate([batch])
            broken[clusters] += bool(selector(GRID).accepted.any())
    assert broken[2] / trials <= DELTA + binomial_margin(DELTA, trials) < broken[None] / trials


@pytest.mark.parametrize("delta", [None, 0.1])
def test_max_miss_is_the_order_statistic_of_the_beta_law(delta):
    scores = torch.randn(400, dtype=torch.float64)
    selector = flagging(max_miss=0.05, delta=delta).calibrate([(scores, torch.ones(400))])
    # If the k lowest are turned away, the share of new ones that are follows Beta(k + 1, n - k).
    laws = [beta(k + 1, 400 - k) for k in range(400)]
    allowed = sum(law.mean() <= 0.05 if delta is None else law.sf(0.05) <= delta for law in laws) - 1
    assert int((~selector(scores).accepted).sum()) == allowed > 0


@pytest.mark.slow
def test_a_learned_confidence_keeps_the_limit_and_beats_none():
    """The noise is known, so the chance that each prediction is off by more than the tolerance is too."""
    model, pool = nn.Linear(3, 1).requires_grad_(False), torch.randn(5000, 3)
    chance, errors, shares = torch.erfc(1 / (pool[:, 0].exp() * math.sqrt(2))), [], []
    for _ in range(40):
        x = torch.randn(1500, 3)
        y = model(x)[:, 0] + x[:, 0].exp() * torch.randn(1500)
        accepted = tc.ConformalSelector(model, LIMIT, tolerance=1).calibrate([(x, y)])(pool).accepted
        errors.append(float(chance[accepted].mean().nan_to_num(0)))
        shares.append(float(accepted.double().mean()))
    assert np.mean(np.array(errors) > LIMIT) <= DELTA + binomial_margin(DELTA, 40)
    assert chance.mean() > 3 * LIMIT  # so accepting at random would accept nothing
    assert np.mean(shares) > 0.3
