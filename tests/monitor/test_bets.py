"""The two halves of the monitor's proof, each against something independent."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.stats import binomtest, norm

from torchconformal._calibration.data_summaries import Histograms
from torchconformal._monitoring.monitor.band import edge_bounds, mean_bounds, share_bounds
from torchconformal._monitoring.monitor.bets import MAX_HISTORY, Bets, Counts, Events
from torchconformal._monitoring.monitor.inputs import WATCHED_EDGES

from ..oracles import binomial_margin


def after(bound, updates, false_alarm=1.0):
    bets = Bets.on(events := Events(np.array([bound]), np.ones(1)))
    for hits, trials in updates:
        bets = bets.after(events, Counts(*np.array([[hits], [trials], [hits * (1 - hits / trials)]])), 1, false_alarm)
    return bets


@pytest.mark.parametrize("bound", [0.01, 0.3, 0.9])
def test_at_the_bound_the_expected_wealth_is_what_has_been_staked(bound):
    mean = 0
    for hits in itertools.product([0, 1], repeat=6):
        chance = math.prod(bound if hit else 1 - bound for hit in hits)
        mean += chance * math.exp(after(bound, [(hit, 1) for hit in hits]).log_evidence)
    assert mean == pytest.approx(1 - math.log(50) / math.log(56))


@pytest.mark.parametrize(("loss", "weight"), [(0.5, 1), (1, 0.2), (0.2, 0.7)])
def test_shares_and_weights_win_no_more(loss, weight):
    chance = 0.1 / loss
    hit, miss = (math.exp(after(0.1, [(weight * each, weight)]).log_evidence) for each in (loss, 0))
    assert chance * hit + (1 - chance) * miss <= 1 - math.log(50) / math.log(51)


def test_the_history_stays_small_and_spans_the_whole_life():
    history = after(0.1, [(0, 1)] * 3000).history
    assert MAX_HISTORY / 2 <= len(history) <= MAX_HISTORY + 1
    assert (history[0, 0], history[-1, 0], history[-1, 3]) == (0, 3000, 3000)


def test_a_bound_is_clopper_and_pearsons():
    expected = [binomtest(hits, 40, alternative="less").proportion_ci(0.99).high for hits in (0, 7, 40)]
    assert share_bounds(np.array([0, 7, 40]), 40, 0.01) == pytest.approx(expected)


@pytest.mark.parametrize("samples", [3, 30, 500])
@pytest.mark.parametrize("is_tied", [False, True])
def test_the_band_holds_the_true_shares(samples, is_tied):
    torch.manual_seed(0)
    trials, failure, failed = 300, 0.2, np.zeros(2)
    for _ in range(trials):
        values = torch.randn(samples, 1, dtype=torch.float64)
        histograms = Histograms.of(values.ceil() if is_tied else values)
        below, counts = (
            norm.cdf(histograms.edges[0].floor() if is_tied else histograms.edges[0]),
            histograms.counts.numpy(),
        )
        true = np.stack([below, 1 - below])
        failed[0] += (true[:, WATCHED_EDGES] > edge_bounds(counts, WATCHED_EDGES, failure)).any()
        failed[1] += (true.mean(1) > mean_bounds(counts, failure)).any()
    assert failed.max() / trials <= failure + binomial_margin(failure, trials)


def test_the_bound_on_the_mean_is_near_the_simulated_quantile():
    histograms = Histograms.of(torch.arange(500.0, dtype=torch.float64)[:, None])
    below = histograms.counts[0].cumsum(0)[:-1].numpy()
    means = np.sort(np.random.default_rng(0).random((4000, 500)))[:, below].mean(1)
    bound = mean_bounds(histograms.counts.numpy(), 0.02)[0, 0]
    assert np.quantile(means, 0.99) < bound < means.mean() + 4 * means.std()
