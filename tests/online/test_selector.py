"""The online selector's bound against an adversary, and what it does when labels are late, partial or rare."""

import math
from collections import deque

import numpy as np
import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal._monitoring.online.cutoffs import Aim, CutoffTracker

from ..oracles import binomial_margin


def stream(rows, lift=0.0):
    """Scores for class 1, which are its true logits less `lift`."""
    scores = 3 * torch.randn(rows, 1)
    return scores, torch.bernoulli((scores[:, 0] + lift).sigmoid()).long()


def selector(**options):
    torch.manual_seed(0)
    return tc.ConformalSelector(nn.Identity(), label=1, **options).calibrate([stream(2000)])


@pytest.mark.parametrize("is_on_misses", [False, True])
@pytest.mark.parametrize("delay", [1, 7, 150])
@pytest.mark.parametrize("patience", [0, 600])
def test_the_bound_holds_against_an_adversary_who_sees_each_decision(is_on_misses, delay, patience):
    """In every other stretch of `patience` rows it wins trust. Otherwise it makes each decision a loss if it can."""
    aim, tracker, waiting, excess = Aim(0.1, is_on_misses), CutoffTracker.untrained(0.1), deque(), 0.0
    for time, draw in enumerate(np.random.default_rng(0).random(3000)):
        is_kind = patience and time // patience % 2 == 0
        row = tracker.decide(aim, draw if is_kind else -time if is_on_misses else time, draw > 0.5)
        waiting.append((row, is_right := bool(is_kind or is_on_misses or not row.is_accepted)))
        is_counted = is_right if is_on_misses else row.is_accepted
        excess += is_counted * ((row.is_accepted != is_right) - 0.1)
        if len(waiting) == delay:
            tracker.learn(aim, *waiting.popleft())
        assert excess <= 3 + 0.15 * math.sqrt(time + 1) + 2 * delay


@pytest.mark.parametrize("only_accepted_get_labels", [False, True])
def test_it_shuts_and_opens_again(only_accepted_get_labels):
    calibrated = selector(max_error=0.1)
    online, shares = calibrated.online(), []
    for lift, rows in ((-20, 300), (0, 3000), (0, 1000)):
        for scores, y in zip(*(each.split(5) for each in stream(rows, lift)), strict=True):
            accepted = online(scores).accepted
            online.update(y.where(accepted, -100) if only_accepted_get_labels else y)
        shares.append(online.status.recent_accepted_share)
    assert shares[0] < 0.05
    # It is still paying back the errors, and so is stricter than at first.
    assert shares[-1] > calibrated(stream(2000)[0]).accepted.float().mean() / 2


def test_misses_that_get_no_label_do_not_make_it_stricter():
    calibrated = selector(max_miss=0.1)
    online = calibrated.online()
    for scores, y in zip(*(each.split(20) for each in stream(3000)), strict=True):
        accepted = online(scores).accepted
        assert accepted[calibrated(scores).accepted].all()
        online.update(y.where(accepted, -100))


@pytest.mark.parametrize("offset", [-4, 4])
def test_the_limit_on_misses_follows_the_scores_both_ways(offset):
    online, (scores, y) = selector(max_miss=0.1).online(), stream(4000)
    missed = ~online.replay([(scores + offset, y)]).accepted[2000:][y[2000:] == 1]
    assert missed.double().mean() == pytest.approx(0.1, abs=binomial_margin(0.1, len(missed)))


def test_a_rare_flag_is_still_raised():
    torch.manual_seed(0)
    scores = 3 * torch.randn(30_000, 1) - 7
    y = torch.bernoulli((4 * scores[:, 0]).sigmoid()).long()
    calibrated = tc.ConformalSelector(nn.Identity(), 0.1, label=1).calibrate([(scores[:20_000], y[:20_000])])
    online = calibrated.online().replay([(scores[20_000:], y[20_000:])], every=50)
    assert online.accepted.sum() > calibrated(scores[20_000:]).accepted.sum() / 2 > 20


def test_series_and_groups_have_cutoffs_of_their_own_and_labels_may_come_late():
    torch.manual_seed(0)
    calibrated = tc.ConformalSelector(nn.Identity(), 0.1, label=1, groups=tc.features.Groups())
    online, sure = calibrated.calibrate([(*stream(2000), torch.arange(2000) % 2)]).online(), torch.full((20, 1), 9.0)
    first, second = torch.zeros(20, dtype=torch.long), torch.ones(20, dtype=torch.long)
    online(sure, groups=first, series="north", sample_ids=range(20))
    assert online(sure, groups=first, series="north").accepted.all()
    with pytest.raises(ValueError, match="not one of the model's classes"):
        online.update(first + 7, sample_ids=range(20))
    online.update(first, sample_ids=range(20))
    assert not online(sure, groups=first, series="north").accepted.any()
    assert online(sure, groups=second, series="north").accepted.all()
    assert online(sure, groups=first, series="south").accepted.all()
    assert (online.status.counted, online.status.rate) == (20, 1)
    assert "in each series and group" in online.guarantee


@pytest.mark.parametrize("rows", [200, 1000])
def test_it_opens_again_after_one_large_batch_of_errors(rows):
    online = selector(max_error=0.1).online()
    for lift in [-30] + [0] * (8000 // rows):
        scores, y = stream(rows, lift)
        online(scores)
        online.update(y)
    assert online.status.recent_accepted_share > 0.2


def test_the_status_counts_as_the_audit_does():
    """With rows that give NaN, and with errors that are tied with the tolerance."""
    catch, (scores, y) = selector(max_miss=0.1), stream(200)
    x = torch.randn(2000, 1).round(decimals=1)
    truth = (x + 0.1 * torch.randn_like(x)).round(decimals=1)
    trust = tc.ConformalSelector(nn.Identity(), 0.8, tolerance=0.1, confidence=lambda out: out[:, 0])
    trust.calibrate([(x[:1000], truth[:1000])])
    cases = {"miss_rate": (catch, scores.where(scores < 2, math.nan), y), "error_rate": (trust, x[1000:], truth[1000:])}
    for name, (calibrated, inputs, targets) in cases.items():
        (online := calibrated.online())(inputs)
        online.update(targets)
        assert online.status.rate == pytest.approx(getattr(tc.audit(calibrated, [(inputs, targets)]), name))
