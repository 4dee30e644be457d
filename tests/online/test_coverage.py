"""Every kind of output regains its coverage after a change that the calibration alone does not survive."""

import math

import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal.metrics import Coverage

from ..conformance.entries import SETS
from ..models import share
from ..oracles import binomial_margin
from .streams import FirstColumns, classifier, guessed, noisy, regressor

pytestmark = pytest.mark.slow

ROWS = 4000
SETTLED = slice(ROWS // 2, None)
MARGIN = binomial_margin(0.9, ROWS // 2)


@pytest.mark.parametrize("score", ["nll", "logit", "lac", "margin", "aps", "raps", "saps", "topk"])
def test_a_classifier_with_any_score(score):
    predictor, (logits, y) = classifier(score=score), guessed(ROWS, sharpness=0.3)
    sets = predictor.online().replay([(logits, y)])
    assert share(predictor(logits).covers(y)) < 0.9 - MARGIN
    assert share(sets.covers(y)[SETTLED]) > 0.9 - MARGIN  # each band gets that much, so the whole may get more
    assert (sets.sizes() > 0).all()
    assert not sets.mask[SETTLED].all()


def test_no_set_is_empty_that_the_calibration_would_have_filled():
    predictor, logits = classifier(features=None), guessed(ROWS)[0]
    sets = predictor.online().replay([(logits, logits.argmax(1))])
    assert (sets.sizes() >= predictor(logits).sizes().clamp(max=1)).all()
    assert share(sets.sizes()[SETTLED]) < 1.1


def test_by_class_each_class_is_covered():
    logits, y = guessed(3 * ROWS)
    logits[:, 0] -= 2
    predictor = classifier(by_class=True)
    is_late = (y == 0) & (torch.arange(len(y)) > ROWS)
    margin = binomial_margin(0.9, int(is_late.sum()))
    assert share(predictor(logits).covers(y)[is_late]) < 0.9 - margin
    assert share(predictor.online().replay([(logits, y)]).covers(y)[is_late]) > 0.9 - margin


@pytest.mark.parametrize("side", ["both", "upper", "lower"])
@pytest.mark.parametrize("score", ["absolute", "signed", "normalized", "cqr"])
def test_a_regressor_with_any_score(score, side):
    def rows(n, noise):
        x, y = noisy(n, noise=noise)
        mean, scale = x.unbind(1)
        columns = {"normalized": (mean, scale), "cqr": (mean - scale, mean + scale)}.get(score, (mean,))
        return torch.stack(columns, dim=1), y[:, 0]

    predictor = tc.ConformalRegressor(nn.Identity(), score=score, side=side, features=None).calibrate([rows(500, 1)])
    x, y = rows(ROWS, 4)
    intervals = predictor.online().replay([(x, y)])
    assert share(predictor(x).covers(y)) < 0.9 - MARGIN
    assert share(intervals.covers(y)[SETTLED]) == pytest.approx(0.9, abs=MARGIN)
    assert intervals.lower.isfinite().all() == (side != "upper")
    assert intervals.upper.isfinite().all() == (side != "lower")


def test_hard_inputs_keep_their_coverage_and_their_width():
    x, y = noisy(2 * ROWS, noise=3)
    intervals = regressor().online().replay([(x, y)])
    is_hard, is_easy = x[:, -1] > 1.0, x[:, -1] < 0.4
    assert share(intervals.covers(y)[is_hard]) > 0.9 - binomial_margin(0.9, int(is_hard.sum()))
    assert intervals.sizes()[is_hard].mean() > 2 * intervals.sizes()[is_easy].mean()


def test_recentering_follows_a_bias():
    x, y = noisy(ROWS, bias=5)
    moved, fixed = (regressor().online(recenter=flag).replay([(x, y)]) for flag in (True, False))
    assert share((moved.prediction - x[:, 0])[SETTLED]) == pytest.approx(5, abs=0.5)
    assert torch.equal(fixed.prediction, x[:, 0])
    assert moved.sizes()[SETTLED].mean() < fixed.sizes()[SETTLED].mean() / 2


def test_each_horizon_learns_from_its_own_truth():
    x, y = noisy(ROWS, targets=3)
    y = x[:, :3] + (y - x[:, :3]) * torch.tensor([0.1, 1, 10])
    covered = regressor(3).online().replay([(x, y)], delay=torch.tensor([1, 5, 20])).covers(y)[SETTLED]
    assert covered.double().mean(0).tolist() == pytest.approx([0.9] * 3, abs=MARGIN)


def test_joint_intervals_hold_all_targets():
    x, y = noisy(ROWS, targets=3, noise=3)
    covered = regressor(3, joint=True).online().replay([(x, y)], delay=torch.tensor([1, 2, 3])).covers(y).all(1)
    assert share(covered[SETTLED]) == pytest.approx(0.9, abs=MARGIN)


def test_intervals_stay_within_the_range():
    x, y = noisy(1000, bias=30)
    intervals = regressor(target_range=(-9, 9)).online().replay([(x, y.clamp(max=9))])
    assert ((intervals.lower >= -9) & (intervals.lower < intervals.upper) & (intervals.upper <= 9)).all()
    assert share(intervals.covers(y.clamp(max=9))[500:]) > 0.9 - binomial_margin(0.9, 500)


@pytest.mark.parametrize("kind", ["tokens", "pixels", "tags", "masks", "depth"])
def test_samples_whose_miss_is_a_share(kind):
    """Half of the samples get the truth of another."""
    predictor, (x, y) = SETS[kind].calibrated(), SETS[kind].build()[1]
    order = torch.randint(len(x), (ROWS // 2,))
    x, y = x[order], y[order.where(torch.rand(len(order)) < 0.5, order.roll(1))]
    sets = predictor.online().replay(list(zip(x.split(100), y.split(100), strict=True)))
    assert [field.shape for field in sets] == [field.shape for field in predictor(x)]

    def coverage(result):
        return float(Coverage()(type(result)(*(field[ROWS // 4 :] for field in result)), y[ROWS // 4 :]))

    margin = binomial_margin(0.9, ROWS // 4)
    assert coverage(predictor(x)) < 0.9 - margin
    assert coverage(sets) == pytest.approx(0.9, abs=margin)


@pytest.mark.filterwarnings("ignore:Too few calibration")
def test_what_the_calibration_cannot_judge_stays_unbounded_and_teaches_nothing():
    x, y = noisy(200)
    tiny = tc.ConformalRegressor(nn.Identity()).calibrate([(x[:3, :1], y[:3])])
    assert tiny.online().replay([(x[:, :1], y)]).sizes().isinf().all()

    broken = x.index_fill(0, torch.arange(0, 200, 2), math.nan)
    mixed, clean = (regressor().online().replay([batch]) for batch in ((broken, y), (x[1::2], y[1::2])))
    assert mixed.covers(y)[::2].all()
    torch.testing.assert_close(mixed.upper[1::2], clean.upper)


def accurate(n, *positions):
    logits = 9 * torch.randn(n, *positions, 6)
    return logits, torch.distributions.Categorical(logits=logits).sample()


@pytest.mark.parametrize("positions", [(), (2,)])
def test_easy_inputs_do_not_pull_the_hard_ones_down(positions):
    predictor, (logits, y) = (
        tc.ConformalClassifier(nn.Identity()).calibrate([accurate(2000, *positions)]),
        accurate(ROWS, *positions),
    )
    top = logits.softmax(-1).amax(-1)
    covered = predictor.online().replay([(logits, y)]).covers(y)[top < top.quantile(0.2)]
    assert share(covered) > 0.9 - binomial_margin(0.9, len(covered))


def test_a_common_class_does_not_pull_the_rare_ones_down():
    def rows(n):
        logits = torch.randn(n, 3) + torch.tensor([0.95, 0.03, 0.02]).log()
        return logits, torch.distributions.Categorical(logits=logits).sample()

    predictor, (logits, y) = tc.ConformalClassifier(nn.Identity(), by_class=True).calibrate([rows(ROWS)]), rows(ROWS)
    covered = predictor.online().replay([(logits, y)]).covers(y)[y > 0]
    assert share(covered) > 0.9 - binomial_margin(0.9, len(covered), len(covered))


def test_a_new_series_gets_at_least_its_calibration():
    x = noisy(100)[0]
    assert (regressor().online()(x, series=range(100)).sizes() >= regressor()(x).sizes() - 1e-9).all()


def test_a_bound_may_lie_below_a_biased_prediction():
    predictor = tc.ConformalRegressor(FirstColumns(), side="upper", features=None).calibrate([noisy(500, bias=-10)])
    x, y = noisy(1000, bias=-10)
    assert (predictor.online(recenter=False).replay([(x, y)]).upper < x[:, 0] - 5).all()
