"""Regression targets that are missing, many, joint, or bounded."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import torchconformal as tc

from ..models import in_batches, share
from ..oracles import binomial_margin, claimed, mean_margin

NORMAL = torch.distributions.Normal(0.0, 1.0)


def calibrated(x, y, **options):
    return tc.ConformalRegressor(nn.Identity(), **options).calibrate(in_batches(x, y, size=500))


def with_holes(y):
    return y.masked_fill(torch.rand_like(y) < 0.4, math.nan)


@pytest.mark.filterwarnings("ignore:This is data that the predictor was calibrated on")
def test_each_target_uses_its_own_rows():
    x = torch.randn(1000, 3)
    y = with_holes(x + torch.randn(1000, 3) * torch.tensor([1, 5, 25]))
    predictor = calibrated(x, y, features=None)
    intervals, is_present = predictor(x), ~y.isnan()
    report = tc.audit(predictor, [(x, y)])
    for target, rows in enumerate(is_present.T):
        alone = calibrated(x[rows, target], y[rows, target], features=None)(x[:, target])
        torch.testing.assert_close(intervals.upper[:, target], alone.upper)
        assert report.of_kind("overall")[target][2:4] == (rows.sum(), share(intervals.covers(y)[rows, target]))
    expected = share(intervals.covers(y)[is_present])
    assert (report.coverage, tc.metrics.Coverage()(intervals, y)) == pytest.approx((expected, expected))
    assert tc.metrics.IntervalScore()(intervals, y).isfinite()


def test_missing_targets_with_the_default_and_with_none_at_all():
    x, fresh = torch.randn(3000, 2), torch.randn(1000, 2)
    y = with_holes(x + torch.randn(3000, 2))
    coverage = (2 * NORMAL.cdf(calibrated(x, y)(fresh).sizes() / 2) - 1).mean(0)
    assert (coverage - 0.9).abs().max() < binomial_margin(0.9, 1800)
    with pytest.warns(tc.CalibrationWarning, match="Too few"):
        assert calibrated(x, y * torch.tensor([1, math.nan]))(fresh).sizes()[0].isinf().tolist() == [False, True]
    with pytest.warns(tc.CalibrationWarning, match=r"\d+ calibration rows have no target"):
        calibrated(x[:, 0], y[:, 0])


def forecasts(n, horizon, channels):
    """The errors grow with the horizon and with the level of the series, and each channel has its own unit."""
    level = 1 + 4 * torch.rand(n, 1, 1)
    scale = level * torch.linspace(1, 3, horizon)[:, None] * 10.0 ** torch.arange(channels)
    return level.expand_as(scale), level + scale * torch.randn_like(scale), scale


@pytest.mark.parametrize(("horizon", "channels"), [(3, 1), (4, 3), (96, 1), (48, 3)])
@pytest.mark.slow
def test_forecasts_are_covered_at_each_step_and_for_hard_series(horizon, channels):
    (x, y, _), (fresh, _, scale) = forecasts(3000, horizon, channels), forecasts(1000, horizon, channels)
    predictor = calibrated(x, with_holes(y))
    intervals = predictor(fresh)
    assert intervals.lower.shape == intervals.prediction.shape == fresh.shape
    coverage = 2 * NORMAL.cdf(intervals.sizes() / 2 / scale) - 1
    assert (coverage.mean(0) - 0.9).abs().max() < binomial_margin(0.9, 1800)
    assert coverage[fresh[:, 0, 0] > 4].mean() > 0.9 - binomial_margin(0.9, 1800 / 4)
    assert "for each target separately" in predictor.calibration.guarantee


@pytest.mark.slow
def test_a_shared_head_keeps_holdouts_proof_for_each_target():
    coverage = []
    for seed in range(20):
        (x, y, _), (fresh, _, scale) = forecasts(218, 70, 1), forecasts(300, 70, 1)
        predictor = calibrated(x, y, correction="holdout", seed=seed)
        coverage.append(share(2 * NORMAL.cdf(predictor(fresh).sizes() / 2 / scale) - 1))
    assert abs(np.mean(coverage) - 99 / 110) < mean_margin(coverage)


def test_the_audit_of_a_long_forecast_has_a_line_for_each_target():
    predictor, (x, y, _) = calibrated(*forecasts(1000, 40, 2)[:2]), forecasts(500, 40, 2)
    y[:, 3, 1] *= 3
    report = tc.audit(predictor, [(x, y)])
    assert "7" in [row.name for row in report.undercovered if row.kind == "target"]
    assert (len(report.of_kind("target")), len(report.of_kind("prediction"))) == (80, 10)
    assert report.of_kind("overall")[0][2:4] == (500, pytest.approx(share(predictor(x).covers(y))))


def correlated(n):
    unit = torch.tensor([1.0, 1, 10, 10, 100, 100])
    x = torch.randn(n, 6)
    return x, x + unit * (torch.randn(n, 1) + 0.2 * torch.randn(n, 6))


@pytest.mark.parametrize(
    "options", [{"features": None}, {"features": None, "score": "signed"}, {"correction": "holdout"}]
)
@pytest.mark.slow
def test_joint_intervals_cover_all_targets_as_proved(options):
    coverage = []
    for seed in range(100):
        predictor, (x, y) = calibrated(*correlated(78), joint=True, seed=seed, **options), correlated(200)
        coverage.append(share(predictor(x).covers(y).all(1)))
    assert abs(np.mean(coverage) - 36 / 40) < mean_margin(coverage)
    assert predictor.calibration.guarantee.startswith("Proved: at least 90% of samples have all their targets")


@pytest.mark.slow
def test_joint_is_narrower_than_dividing_alpha():
    held_out, (x, y) = correlated(4000), correlated(4000)
    predictor = calibrated(*held_out, joint=True)
    covered = share(predictor(x).covers(y).all(1))
    assert abs(covered - 0.9) < binomial_margin(0.9, 4000, 4000)
    assert (
        predictor(x).sizes().mean(0) < 0.9 * calibrated(*held_out, alpha=0.1 / 6, features=None)(x).sizes()[0]
    ).all()
    assert tc.audit(predictor, [(x, y)]).coverage == pytest.approx(covered)


def test_a_range_cuts_the_intervals_and_loses_no_target():
    x = torch.rand(1000)
    y = (x + torch.randn(1000)).clamp(min=0)
    free, cut = calibrated(x, y)(x), calibrated(x, y, target_range=(0, None))(x)
    assert free.lower.min() < 0
    torch.testing.assert_close(cut, free._replace(lower=free.lower.clamp(min=0)))
    assert torch.equal(cut.covers(y), free.covers(y))
    with pytest.raises(ValueError, match=r"outside target_range=\(0.0, 1.0\)"):
        calibrated(x, y, target_range=(0, 1))
    with pytest.raises(ValueError, match="target_range must be"):
        calibrated(x, y, target_range=(1, 0))


@pytest.mark.parametrize("output", [None, lambda quantiles: quantiles.unbind(1)], ids=["columns", "tuple"])
def test_three_quantiles(output):
    quantiles, y = torch.randn(500, 3).sort(1).values, torch.randn(500)
    three = calibrated(quantiles, y, score="cqr", features=None, output=output)(quantiles)
    two = calibrated(quantiles[:, ::2], y, score="cqr", features=None)(quantiles[:, ::2])
    torch.testing.assert_close(three, two._replace(prediction=quantiles[:, 1]))


def test_joint_intervals_in_each_group():
    (x, y), group = correlated(2000), torch.arange(2000) % 4 // 2
    predictor = tc.ConformalRegressor(nn.Identity(), joint=True, features=tc.features.Groups())
    sizes = predictor.calibrate([(x, x + (y - x) * (1 + 4 * group[:, None]), group)])(x[:2], groups=[0, 1]).sizes()
    assert (sizes[1] > 3 * sizes[0]).all()
    assert claimed(predictor)["groups"].is_proved


@pytest.mark.parametrize("features", [tc.features.Groups(), ["auto", tc.features.Groups()]])
def test_a_target_that_one_group_lacks_is_infinite_there(features):
    x, y, group = torch.zeros(600, 2), torch.randn(600, 2), torch.arange(600) % 2
    y[group == 1, 1] = math.nan
    with pytest.warns(tc.CalibrationWarning, match="in 1 of the groups"):
        predictor = tc.ConformalRegressor(nn.Identity(), features=features).calibrate([(x, y, group)])
    assert predictor(x[:2], groups=[0, 1]).sizes().isinf().tolist() == [[False, False], [False, True]]


@pytest.mark.parametrize("joint", [False, True])
def test_a_target_that_is_never_seen_is_infinite_and_the_guarantee_stays_true(joint):
    x, y = torch.zeros(300, 2), torch.randn(300, 2) * torch.tensor([math.nan, 1])
    with pytest.warns(tc.CalibrationWarning, match="Too few"):
        predictor = calibrated(x, y, features=None, joint=joint)
    assert predictor(x).sizes()[0].isinf().tolist() == [True, False]
    assert any(claim.is_proved and claim.bound == 0.9 for claim in claimed(predictor).values())
    assert (
        "Only the targets that are present" if joint else "get infinite intervals"
    ) in predictor.calibration.guarantee


def test_named_groups_keep_a_head_for_each_of_many_targets():
    x, group = torch.zeros(600, 65), torch.arange(600) % 2
    y = torch.randn(600, 65) * (1 + 9 * group[:, None] * (torch.arange(65) == 0))
    predictor = tc.ConformalRegressor(nn.Identity(), features=["auto", tc.features.Groups()]).calibrate([(x, y, group)])
    quiet, noisy = predictor(x[:2], groups=[0, 1]).sizes()[:, 0]
    assert noisy > 5 * quiet
