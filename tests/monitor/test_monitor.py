import json
import math
import warnings

import pytest
import torch
from scipy.stats import beta
from torch import nn

import torchconformal as tc

from ..oracles import binomial_margin


def labelled(rows, noise=1.0):
    x = torch.randn(rows, 1)
    return x, x + noise * torch.randn(rows, 1)


def calibrated(batch=None, **options):
    return tc.ConformalRegressor(nn.Identity(), features=None, **options).calibrate([batch or labelled(1000)])


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def tied(rows, day):
    return (x := torch.randn(rows, 1).round()), x + torch.randn(rows, 1)


def clustered(rows, day):
    x, y = labelled(rows // 10)
    return tuple(each.repeat_interleave(10, 0) for each in (x, y, day * rows + torch.arange(len(x))))


def plain(rows, day):
    return labelled(rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "held_out", "rows", "days", "lives"),
    [(plain, 30, 200, 60, 12), (tied, 300, 200, 60, 12), (clustered, 500, 200, 60, 12), (plain, 300, 100_000, 2, 12)],
)
def test_false_alarms_stay_within_the_budget(draw, held_out, rows, days, lives):
    """`benchmarks/monitoring.py` does this for years. A check each day would alarm in most of these lives."""
    alarms = 0
    for _ in range(lives):
        monitor = tc.Monitor(calibrated(draw(held_out, 0), clusters=2 if draw is clustered else None))
        for day in range(days):
            monitor.update([batch := draw(rows, 100 + day)])
            monitor.update_labelled([batch])
        alarms += monitor.status.is_alarmed
    assert alarms / lives <= 0.05 + binomial_margin(0.05, lives)


def test_a_broken_promise_is_told_from_changed_inputs_and_dated():
    monitor = tc.Monitor(calibrated(delta=0.1))
    for day in range(1, 16):
        monitor.update([batch := labelled(200, noise=1 if day <= 10 else 2)])
        status = monitor.update_labelled([batch])
    assert (status.inputs_have_changed, status.promise_broken_since, status.rate_bound) == (False, 11, 0.1)
    assert status.verdict.startswith("The promise is broken, since about labelled update 11 of 15")
    assert json.loads(json.dumps(status.to_dict(), allow_nan=False))["is_promise_broken"] == 1
    assert len(monitor.plot().axes) == 2
    for _ in range(20):
        status = monitor.update_labelled([labelled(2000, noise=0.1)])
    assert status.label_evidence < 0
    assert status.is_alarmed
    monitor.reset()
    assert "rate" not in monitor.status.to_dict()
    assert not monitor.status.is_alarmed


def test_without_delta_the_bound_is_what_most_calibrations_keep():
    rates = []
    for _ in range(200):
        predictor = calibrated(labelled(100))
        rates.append(math.erfc(float(predictor(torch.zeros(1, 1)).upper) / math.sqrt(2)))
    bound = tc.Monitor(predictor).status.rate_bound
    assert 0.1 < bound < 0.2
    assert sum(rate > bound for rate in rates) / 200 <= 0.01 + binomial_margin(0.01, 200)


def test_batches_of_one_row_find_a_change():
    monitor = tc.Monitor(calibrated())
    for row in torch.cat([torch.randn(100, 1), 3 + torch.randn(30, 1)]):
        status = monitor.update([row[None]])
    assert 90 <= status.inputs_changed_since <= 105


def test_nan_and_the_share_accepted_are_watched():
    assert "NaN or infinity for 100.0%" in tc.Monitor(calibrated()).update([torch.full((50, 1), math.nan)]).verdict
    x = torch.randn(2000, 2)
    selector = tc.ConformalSelector(nn.Identity(), 0.1, above=0, confidence=lambda out: out[:, 1])
    monitor = tc.Monitor(selector.calibrate([(x, x[:, 1])]))
    assert monitor.update([torch.randn(500, 2) - torch.tensor([0, 2])]).inputs_have_changed


@pytest.mark.parametrize("method", ["update", "update_labelled"])
def test_repeats_and_bad_updates_change_nothing(method):
    monitor, (x, y) = tc.Monitor(calibrated()), labelled(50)
    update = getattr(monitor, method)
    before = update([(x, y)]).to_dict()
    with pytest.warns(tc.CalibrationWarning, match="given before"):
        update([(x[25:], y[25:]), (x[:25], y[:25])])
    with pytest.raises(ValueError, match="empty or used up"):
        update([])
    with pytest.raises(ValueError, match="shape"):
        update([labelled(50), (torch.randn(5, 3), y[:5])])
    assert monitor.status.to_dict() == before


def test_discrete_batches_are_not_taken_for_repeats():
    def discrete():
        return (x := torch.randint(12, (500, 1)).float()), x + torch.randint(2, x.shape)

    with warnings.catch_warnings(action="ignore"):
        monitor = tc.Monitor(calibrated(discrete()))
        for _ in range(5):
            monitor.update([discrete()])
            status = monitor.update_labelled([discrete()])
    assert (status.samples, status.labelled) == (2500, 2500)


def test_a_cluster_counts_once():
    monitor = tc.Monitor(calibrated(clustered(500, 0), clusters=2))
    monitor.update([clustered(200, 5)])
    with pytest.warns(tc.CalibrationWarning, match="20 of these clusters"):
        assert monitor.update([clustered(200, 5)]).samples == 20


def test_weights_are_those_of_the_promise():
    """Heavy samples are noisy here. So the weighted promise breaks, while the plain share of misses stays low."""

    def weighted(rows, noise):
        x, is_heavy = torch.randn(rows, 1), torch.rand(rows, 1) < 0.1
        return x, x + torch.randn(rows, 1) * torch.where(is_heavy, noise, 0.1), 1 + 19 * is_heavy[:, 0].float()

    monitor = tc.Monitor(calibrated(weighted(10_000, 1.0), weights=2))
    assert not monitor.update_labelled([weighted(5000, 1.0)]).is_alarmed
    assert monitor.update_labelled([weighted(5000, 3.0)]).is_promise_broken


def test_of_an_online_predictor_only_the_inputs_are_watched(tmp_path):
    tc.Monitor(calibrated().online()).save(tmp_path / "file")
    monitor = tc.load(tmp_path / "file", nn.Identity())
    assert monitor.update([5 + torch.randn(50, 1)]).inputs_have_changed
    with pytest.raises(TypeError, match=r"online\.status"):
        monitor.update_labelled([labelled(5)])


def test_randomised_sets_carry_on_exactly_and_leave_the_predictor_alone(tmp_path):
    def classes():
        return (logits := torch.randn(300, 4)), torch.distributions.Categorical(logits=logits).sample()

    predictor = tc.ConformalClassifier(nn.Identity(), score="aps", features=None).calibrate([classes()])
    monitor, batch = tc.Monitor(predictor), classes()
    monitor.update_labelled([classes()])
    monitor.save(tmp_path / "file")
    restored = tc.load(tmp_path / "file", nn.Identity())
    predictor.calibrate([classes()])
    assert restored.update_labelled([batch]).to_dict() == monitor.update_labelled([batch]).to_dict()


def test_light_samples_alone_do_not_break_a_weighted_promise():
    def weighted(rows):
        x, is_heavy = torch.randn(rows, 1), torch.rand(rows, 1) < 0.02
        return x, x + torch.randn(rows, 1) * torch.where(is_heavy, 0.1, 5), 1 + 999 * is_heavy[:, 0].float()

    predictor = calibrated(weighted(50_000), weights=2)
    alarms = sum(tc.Monitor(predictor).update_labelled([weighted(100)]).is_alarmed for _ in range(30))
    assert alarms / 30 <= 0.05 + binomial_margin(0.05, 30)


def test_the_bound_on_misses_follows_the_number_of_right_answers():
    scores = torch.randn(3000, 1)
    selector = tc.ConformalSelector(nn.Identity(), max_miss=0.1, label=1, delta=None)
    selector.calibrate([(scores, (torch.arange(3000) < 99).long())])
    assert tc.Monitor(selector).status.rate_bound == pytest.approx(beta.ppf(0.99, 10, 90))


def test_a_passing_fault_keeps_its_date():
    monitor = tc.Monitor(calibrated())
    for day in range(1, 41):
        status = monitor.update_labelled([labelled(200, noise=20 if day == 6 else 1)])
    assert status.promise_broken_since == 6
    assert "From then to update 6," in status.verdict
