"""One-sided bounds."""

import math

import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal import metrics

from ..models import share
from ..oracles import binomial_margin

SIDES = {"upper": 1, "lower": -1}


def rows(n, score="absolute", targets=()):
    """The model is too high by more than its noise, so a right upper bound lies below its prediction."""
    mean, scale = torch.randn(n, *targets).double() * 10, 0.2 + torch.rand(n, *targets)
    columns = {"normalized": (mean, scale), "cqr": (mean - scale, mean, mean + 2 * scale)}.get(score, (mean,))
    return torch.stack(columns, dim=-1), mean - 3 + scale * torch.randn(n, *targets)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("score", ["absolute", "signed", "normalized", "cqr"])
def test_a_static_bound_is_the_order_statistic_of_signed_errors(score, side):
    (x, y), sign = rows(99, score), SIDES[side]
    intervals = tc.ConformalRegressor(nn.Identity(), score=score, side=side, features=None).calibrate([(x, y)])(x)
    start = x[:, -1 if score == "cqr" and side == "upper" else 0]
    scale = x[:, 1] if score == "normalized" else 1
    expected = start + sign * scale * (sign * (y - start) / scale).sort().values[89]
    bound, free = (intervals.upper, intervals.lower)[::sign]
    torch.testing.assert_close(bound, expected)
    assert (free == -sign * math.inf).all()


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("options", [{}, {"correction": "holdout"}, {"joint": True}])
@pytest.mark.slow
def test_several_targets_and_levels(side, options):
    predictor = tc.ConformalRegressor(nn.Flatten(), [0.1, 0.3], side=side, target_range=(-99, 99), **options)
    predictor.calibrate([rows(2000, targets=(2,))])
    x, y = rows(10_000, targets=(2,))
    for alpha in (0.1, 0.3):
        intervals = predictor.at(alpha)(x)
        covered = intervals.covers(y).all(1, keepdim=True) if "joint" in options else intervals.covers(y)
        for each in covered.T:
            assert share(each) == pytest.approx(1 - alpha, abs=binomial_margin(1 - alpha, 1000, 10_000))
        assert (intervals.lower == -99).all() if side == "upper" else (intervals.upper == 99).all()
    assert f"the {side} bound" in predictor.calibration.guarantee


class Relative(tc.scores.Absolute):
    def __call__(self, output, target):
        return (target[..., None] / output).log().abs()

    def interval(self, output, threshold):
        return (output / threshold.exp())[..., 0], (output * threshold.exp())[..., 0]


@pytest.mark.parametrize("side", SIDES)
def test_a_score_of_the_users_own(side):
    x = 1 + 100 * torch.rand(6000, 1)
    y = x[:, 0] * (0.2 * torch.randn(6000)).exp()
    predictor = tc.ConformalRegressor(nn.Identity(), score=Relative(), side=side, features=None)
    covered = predictor.calibrate([(x[:2000], y[:2000])])(x[2000:]).covers(y[2000:])
    assert share(covered) == pytest.approx(0.9, abs=binomial_margin(0.9, 2000, 4000))


def test_the_audit_and_the_metrics_measure_the_distance_to_the_bound():
    predictor, (x, y) = tc.ConformalRegressor(nn.Identity(), side="lower").calibrate([rows(1000)]), rows(2000)
    intervals, report = predictor(x), tc.audit(predictor, [(x, y)])
    margin, shortfall = x[:, 0] - intervals.lower, (intervals.lower - y).clamp(min=0)
    figures = metrics.summary(side="lower")(intervals, y)
    assert report.coverage == pytest.approx(share(y >= intervals.lower)) == float(figures["coverage"])
    assert report.mean_size == pytest.approx(share(margin), rel=1e-5) == float(figures["mean_size"])
    assert report.full_share == figures["full_share"] == 0
    score = metrics.IntervalScore(0.1, side="lower")(intervals, y)
    assert float(score) == pytest.approx(share(margin + 10 * shortfall), rel=1e-5)


def test_the_side_is_saved_and_exported(tmp_path):
    predictor, x = tc.ConformalRegressor(nn.Identity(), side="upper").calibrate([rows(500)]), rows(5)[0]
    predictor.save(tmp_path / "bound.pt")
    for other in (tc.load(tmp_path / "bound.pt", nn.Identity()), torch.export.export(predictor, (x,)).module()):
        torch.testing.assert_close(other(x), predictor(x))


def test_a_wrong_side_is_refused():
    with pytest.raises(ValueError, match="Unknown side 'above'"):
        tc.ConformalRegressor(nn.Identity(), side="above")
    with pytest.raises(ValueError, match="regression only"):
        tc.ConformalCallback(task="classification", side="upper")
