"""The bound of docs/algorithms.md, against sequences that are chosen to break it."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchconformal._monitoring.online import trackers
from torchconformal._monitoring.online.trackers import ErrorTracker, Goal, ShareTracker

from .streams import classifier, guessed, noisy, regressor

ROWS = 20_000
LARGEST = 50.0

# Each sees what the row was served, and gives its error.
ADVERSARIES = {
    "just outside": lambda served, time, draws: served.shift + 1.001 * served.threshold,
    "far side": lambda served, time, draws: -math.copysign(LARGEST, served.shift),
    "lulls": lambda served, time, draws: (served.shift - 1.001 * served.threshold) * (time % 700 > 500),
    "hard band": lambda served, time, draws: 1.001 * served.threshold if served.band == 4 else 0.0,
    "heavy tails": lambda served, time, draws: draws.standard_cauchy(),
}


def allowance(ratio, lag):
    return math.log(ratio) * (1 + lag / trackers.LAG_TO_HALVE) / trackers.STEP + lag + 1


class LateLabels:
    """Hands back what it was given, in a random order, and measures the largest lag."""

    def __init__(self, most_waiting, draws):
        self.most_waiting, self.draws, self.waiting, self.taken, self.lag = most_waiting, draws, [], 0, 0

    def exchange(self, item):
        self.waiting.append((self.taken, item))
        if len(self.waiting) > self.draws.integers(self.most_waiting + 1):
            due, self.waiting = self.waiting, []
            for index in self.draws.permutation(len(due)):
                self.lag, self.taken = max(self.lag, self.taken - due[index][0]), self.taken + 1
                yield due[index][1]


@pytest.mark.parametrize("adversary", ADVERSARIES)
@settings(max_examples=3)
@given(st.sampled_from([0.02, 0.1, 0.3]), st.sampled_from([0, 3, 30]), st.sampled_from([0, 1, -1]), st.integers(0, 99))
@pytest.mark.slow
def test_misses_are_bounded_in_each_band_at_every_moment(adversary, alpha, most_waiting, sign, seed):
    draws, tracker = np.random.default_rng(seed), ErrorTracker([0.0] * 5)
    late, excess, worst = LateLabels(most_waiting, draws), [0.0] * 5, 0.0
    for time, band in enumerate(draws.choice(5, ROWS // 2, p=[0.05, 0.05, 0.1, 0.2, 0.6]).tolist()):
        served = tracker.serve(calibrated=band / 2, band=band)
        assert 0 < served.threshold < math.inf
        error = min(LARGEST, max(-LARGEST, ADVERSARIES[adversary](served, time, draws)))
        for row, error in late.exchange((served, error)):  # noqa: B020
            distance = sign * (error - row.shift) if sign else abs(error - row.shift)
            tracker.learn(row, error, Goal(alpha, 0.5, sign, recenters=True))
            excess[row.band] += (distance > row.threshold) - alpha
            worst = max(worst, excess[row.band])
    assert worst <= allowance(2 * LARGEST / trackers.MIN_WEIGHT, late.lag)


@settings(max_examples=4)
@given(st.sampled_from([0, 3]), st.booleans(), st.integers(0, 99))
@pytest.mark.slow
def test_shares_of_misses_are_bounded_in_each_band(most_waiting, by_band, seed):
    """The adversary makes every entry of one band miss whenever it can, and hides that behind the others."""
    draws, tracker = np.random.default_rng(seed), ShareTracker([0.0] * 5)
    late, excess = LateLabels(most_waiting, draws), 0.0
    for _ in range(2500):
        band = np.append(draws.integers(4, size=draws.integers(1, 4)), [4, 4])
        is_miss = (tracker.serve(np.ones(len(band)), band) < LARGEST) & (band == 4)
        for labels, missed, bands in late.exchange((tracker.labels, is_miss, band)):
            tracker.learn(labels, missed, bands, Goal(0.1, 1, 0, False, by_band))
            excess += (missed[bands == 4] - 0.1).sum() / (2 if by_band else len(bands))
    assert excess <= allowance(LARGEST * math.exp(trackers.MAX_LOG_LEVEL), late.lag)


@pytest.mark.slow
def test_an_adversary_who_sees_the_intervals_gets_no_more_misses():
    online, x, misses = regressor().online(), noisy(2500)[0], 0
    for row in x.split(1):
        intervals = online(row)
        y = (intervals.upper + 1e-6).clamp(max=row[:, 0] + 20)
        online.update(y)
        misses += int(~intervals.covers(y))
    # The calibration's unit of error is above 1, which only lowers the ratio.
    assert misses <= 0.1 * len(x) + 5 * allowance(40 / trackers.MIN_WEIGHT, 0)
    assert online.status.coverage == pytest.approx(1 - misses / len(x))


def test_sets_stay_finite_and_recover_when_a_label_cannot_be_covered():
    logits, y = guessed(4000)
    logits[:1500, 0], y[:1500] = -math.inf, 0
    sets = classifier().online().replay([(logits, y)])
    assert sets.threshold.isfinite().all()
    assert not sets.mask[:1500, 0].any()
    assert sets.covers(y)[1500:].double().mean() > 0.9


@pytest.mark.parametrize("size", [0.0, 1e30, 1e300])
def test_intervals_stay_finite_and_open_whatever_the_errors(size):
    x = noisy(3000)[0].float()
    intervals = regressor().online().replay([(x, x[:, :1].double() + size * torch.randn(3000, 1).double())])
    assert (intervals.sizes() > 0).all()
    assert torch.stack(intervals).isfinite().all()
