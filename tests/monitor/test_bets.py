"""The two halves of the monitor's proof, each against something independent."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.stats import binomtest, norm

from torchconformal._calibration.data_summaries import Reference
from torchconformal._monitoring.monitor.bets import MAX_HISTORY, Bets, Events
from torchconformal._monitoring.monitor.inputs import WATCHED_EDGES, Family, WatchedInputs

from ..oracles import binomial_margin


def after(bound, updates, false_alarm=1.0):
    bets = Bets.on(events := Events(np.array([bound]), np.ones(1)))
    for hits, trials in updates:
        bets = bets.after(events, np.array([hits]), np.array([trials]), 1, false_alarm)
    return bets


@pytest.mark.parametrize("bound", [0.01, 0.3, 0.9])
def test_at_the_bound_the_expected_wealth_is_what_has_been_staked(bound):
    mean = 0
    for hits in itertools.product([0, 1], repeat=6):
        chance = math.prod(bound if hit else 1 - bound for hit in hits)
        mean += chance * math.exp(after(bound, [(hit, 1) for hit in hits]).log_evidence)
    assert mean == pytest.approx(1 - 1 / math.log2(8))


@pytest.mark.parametrize(("loss", "weight"), [(0.5, 1), (1, 0.2), (0.2, 0.7)])
def test_shares_and_weights_win_no_more(loss, weight):
    chance = 0.1 / loss
    hit, miss = (math.exp(after(0.1, [(weight * each, weight)]).log_evidence) for each in (loss, 0))
    assert chance * hit + (1 - chance) * miss <= 1 - 1 / math.log2(3)


def test_the_history_stays_small_and_spans_the_whole_life():
    history = after(0.1, [(0, 1)] * 3000).history
    assert MAX_HISTORY / 2 <= len(history) <= MAX_HISTORY + 1
    assert (history[0, 0], history[-1, 0], history[-1, 3]) == (0, 3000, 3000)


def test_a_bound_is_clopper_and_pearsons():
    expected = [binomtest(hits, 40, alternative="less").proportion_ci(0.99).high for hits in (0, 7, 40)]
    assert Family([""] * 3, np.array([0, 7, 40]), 40).bounds(0.03) == pytest.approx(expected)


@pytest.mark.parametrize("samples", [3, 30, 500])
@pytest.mark.parametrize("is_tied", [False, True])
def test_the_band_holds_the_true_shares(samples, is_tied):
    torch.manual_seed(0)
    trials, failure, failed = 300, 0.2, 0
    for _ in range(trials):
        values = torch.randn(samples, dtype=torch.float64)
        signals = torch.stack([values.ceil() if is_tied else values, torch.full_like(values, -1)], 1)
        reference = Reference.of(["it"], signals, None, seed=0)
        edges = reference.signals.edges[0, WATCHED_EDGES]
        below = norm.cdf(edges.floor() if is_tied else edges)
        failed += (np.append(below, 1 - below) > WatchedInputs(reference, (), failure).events.bounds[:-1]).any()
    assert failed / trials <= failure + binomial_margin(failure, trials)
