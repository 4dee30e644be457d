"""Sparse and lumpy demand, dormant series, caps and wild values. The status must count what was served."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchconformal as tc
from torchconformal.features import Groups

from ..inputs.advice import complaint
from ..models import share
from ..oracles import binomial_margin, mean_margin
from .streams import guessed, joined, noisy, regressor


def sales(n, chance=1.0):
    return torch.poisson(torch.full((n,), 20.0)) * (torch.rand(n) < chance)


DEMANDS = {
    "dormant": torch.zeros,
    "sparse": lambda n: sales(n, 0.05),
    "lumpy": lambda n: (torch.rand(n) < 0.15) * (torch.randn(n) + 1).exp(),
    "skewed": lambda n: torch.randn(n).exp(),
    "capped": lambda n: sales(n).clamp(max=21),
    "busy": sales,
}
MEANS = {"lumpy": 0.15 * math.exp(1.5), "skewed": math.exp(0.5), "sparse": 1.0}
OPTIONS = [{}, {"target_range": (0, None)}, {"side": "upper"}, {"score": "signed"}, {"features": None}]


def online_for(forecast, demand, **options):
    return (
        tc.ConformalRegressor(nn.Identity(), **options)
        .calibrate([(torch.full_like(demand, forecast), demand)])
        .online()
    )


def served(online, x, y, size=1, **keywords):
    results = []
    for rows, truth in zip(x.split(size), y.split(size), strict=True):
        results.append(online(rows, **keywords))
        online.update(truth)
    return joined(results)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("before", ["dormant", "sparse"])
def test_a_product_that_starts_to_sell_is_covered_within_a_few_dozen_labels(before, options):
    y = sales(1500)
    intervals = online_for(0.0, DEMANDS[before](1000), **options).replay([(0 * y, y)])
    assert (~intervals.covers(y)[:60]).sum() < 20
    assert share(intervals.covers(y)[60:]) == pytest.approx(0.9, abs=binomial_margin(0.9, 1440))
    assert (intervals.upper[500:] < 60).all()


@pytest.mark.parametrize("options", [{"joint": True}, {"positions": True}], ids=str)
def test_and_so_are_several_at_once(options):
    x, y = torch.zeros(1000, 3), sales(3000).view(1000, 3)
    covered = online_for(0.0, x, **options).replay([(x, y)]).covers(y)[60:]
    assert share(covered.all(1) if "joint" in options else covered) > 0.9 - binomial_margin(0.9, 940)


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from(list(DEMANDS)), min_size=3, max_size=3),
    st.sampled_from([*OPTIONS, {"target_range": (0, 21)}, {"side": "lower", "target_range": (0, None)}]),
    st.sampled_from([0.0, 1.0, 20.0]),
    st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from([None, 1e30, -1e30]),
    st.integers(0, 999),
)
@pytest.mark.slow
def test_any_change_of_demand_is_covered_and_the_status_counts_what_was_served(
    kinds, options, forecast, dtype, wild, seed
):
    torch.manual_seed(seed)
    low, high = options.get("target_range", (None, None))
    before, *after = (DEMANDS[kind](400).to(dtype).clamp(0, high) for kind in kinds)
    online, y = online_for(forecast, before, **options), torch.cat(after)
    x = torch.full_like(y, forecast).index_fill(0, torch.tensor([5, 300]), wild or forecast)
    intervals = served(online, x, y, size=2)
    assert online.status.coverage == pytest.approx(share(intervals.covers(y)), abs=1e-12)
    assert online.status.coverage > 0.9 - binomial_margin(0.9, len(y))
    assert intervals.upper[310:].where(intervals.upper[310:].isfinite(), 0).max() < 1e4
    if low is not None and forecast <= (high or math.inf):
        assert intervals.prediction[x == forecast].min() >= 0
        assert not ((intervals.lower > 0) & (intervals.lower < 1e-12) & (intervals.upper > 1e-3)).any()


@pytest.mark.parametrize("options", OPTIONS[:4], ids=str)
@pytest.mark.parametrize("kind", MEANS)
@pytest.mark.slow
def test_a_perfect_forecast_stays_unbiased(kind, options):
    y = DEMANDS[kind](5000)
    prediction = online_for(MEANS[kind], DEMANDS[kind](1000), **options).replay([(0 * y + MEANS[kind], y)]).prediction
    # It follows recent errors, so it can be off by as much as their mean is.
    assert share(prediction) == pytest.approx(MEANS[kind], abs=mean_margin(y.double()))
    assert prediction.min() >= 0 or "target_range" not in options


@pytest.mark.parametrize("wild", [1e30, 1e6])
def test_one_wild_input_costs_a_few_rows(wild):
    model, x = nn.Linear(3, 1).requires_grad_(False), torch.randn(2500, 3)
    y = model(x)[:, 0] + torch.randn(2500) * (0.5 * x[:, 0]).exp()
    online = tc.ConformalRegressor(model).calibrate([(x[:1000], y[:1000])]).online()
    usual = online.replay([(x[1000:], y[1000:])]).sizes()
    x[1200, 0] = wild
    assert (online.replay([(x[1000:], y[1000:])]).sizes() > 2 * usual).sum() <= 5


@pytest.mark.parametrize(("in_a_row", "most"), [(1, 5), (3, 10), (8, 60)])
def test_wild_labels_are_outliers_or_are_soon_forgotten(in_a_row, most):
    x, y = noisy(1500)
    usual = regressor().online().replay([(x, y)]).sizes()
    y[200 : 200 + in_a_row] = 1e30
    assert (regressor().online().replay([(x, y)]).sizes() > 3 * usual).sum() <= most


def test_joint_learns_from_the_targets_that_it_has():
    x, y = noisy(2000, 3, noise=3)
    online = regressor(3, joint=True).online()
    covered = served(online, x, y.index_fill(1, torch.tensor(2), math.nan), size=2).covers(y)[:, :2].all(1)
    assert online.status.coverage == pytest.approx(share(covered))
    assert share(covered[500:]) == pytest.approx(0.9, abs=binomial_margin(0.9, 1500))


def test_a_joint_row_whose_truth_comes_in_parts_counts_once():
    (x, y), online = noisy(300, 3, noise=2), regressor(3, joint=True).online()
    covered = online(x).covers(y).all(1)
    for target in range(3):
        online.update(y.where(torch.arange(3) == target, math.nan))
    assert (online.status.labelled, online.status.coverage) == (300, pytest.approx(share(covered)))


@pytest.mark.parametrize(("stride", "series", "channels"), [(1, 1, ()), (4, 1, ()), (1, 2, ()), (1, 1, (2,))])
def test_a_backtest_on_overlapping_windows_is_told_its_delay(stride, series, channels):
    walk = torch.randn(series, 600, *channels).cumsum(1)
    y = walk.unfold(1, 12, stride).movedim(-1, 2).transpose(0, 1).flatten(0, 1)
    x, names = y + torch.randn_like(y), torch.arange(len(y)) % series
    online = tc.ConformalRegressor(nn.Identity(), features=None).calibrate([(x, y)]).online()
    message = complaint(lambda: online.replay([(x, y, names)], series=2))
    delay = eval(message.partition("delay=")[2].rstrip("."))
    assert delay.flatten().tolist() == [series * (1 + step // stride) for step in range(12)]
    online.replay([(x, y, names)], delay, series=2)
    order = torch.randperm(len(y))
    online.replay([(x[order], y[order])])


def test_sparse_targets_are_not_taken_for_overlapping_windows():
    y = sales(6000, 0.03).view(500, 12)
    online_for(0.0, y).replay([(0 * y, y)])


def test_a_group_that_calibration_never_saw_gets_finite_intervals_from_its_own_labels(tmp_path):
    x = torch.zeros(1500)
    predictor = tc.ConformalRegressor(nn.Identity(), features=Groups()).calibrate([(x, torch.randn(1500), x)])
    online, y, new = predictor.online(), 5 * torch.randn(1500), torch.tensor([7])
    first = served(online, x[:10], y[:10], groups=new)
    online.save(tmp_path / "file")
    online = tc.load(tmp_path / "file", nn.Identity())
    intervals = joined([first, served(online, x[10:], y[10:], groups=new)])
    assert intervals.upper.isinf().tolist() == [True] * 20 + [False] * 1480
    assert share(intervals.covers(y)) == pytest.approx(0.9, abs=binomial_margin(0.9, 1500))
    assert online.status.coverage == pytest.approx(share(intervals.covers(y)))
    assert online(x[:1], groups=[8]).upper.isinf()
    torch.testing.assert_close(online(x[:1], groups=[0]).upper, predictor(x[:1], groups=[0]).upper, rtol=0.15, atol=0)


@pytest.mark.parametrize("unbounded", ["group", "NaN"])
@pytest.mark.slow
def test_by_class_rows_that_cannot_miss_do_not_pay_for_the_others(unbounded):
    options = {"by_class": True, "features": ["auto", Groups()]}
    predictor = tc.ConformalClassifier(nn.Identity(), **options).calibrate([(*guessed(2000), torch.zeros(2000))])
    (logits, y), is_other = guessed(12_000, sharpness=0.3), torch.rand(12_000) < 0.5
    if unbounded == "NaN":
        logits[is_other] = math.nan
    covered = predictor.online().replay([(logits, y, is_other & (unbounded == "group"))]).covers(y)[~is_other][1000:]
    assert share(covered) > 0.9 - binomial_margin(0.9, len(covered))


@pytest.mark.parametrize("side", ["upper", "lower"])
@pytest.mark.parametrize("alpha", [0.5, 0.7, 0.9])
def test_a_bound_that_is_to_be_missed_more_often_than_not(side, alpha):
    online, margin = regressor(side=side, alpha=alpha).online(), binomial_margin(alpha, 3000)
    (x, y), (later, drifted) = noisy(3000), noisy(3000, noise=2, bias=0.5)
    assert share(online.replay([(x, y)]).covers(y)) == pytest.approx(1 - alpha, abs=margin)
    assert share(online.replay([(later, drifted)]).covers(drifted)) > 1 - alpha - margin


@pytest.mark.parametrize("options", [{}, {"score": "topk"}, {"by_class": True}, {"features": None}], ids=str)
def test_the_status_counts_the_label_sets_that_were_served(options):
    online = tc.ConformalClassifier(nn.Identity(), **options).calibrate([guessed(500)]).online()
    logits, y = guessed(600, sharpness=0.3)
    logits[::7, 0], logits[5] = -math.inf, math.nan
    sets = served(online, logits.float(), y, size=3)
    assert online.status.coverage == pytest.approx(share(sets.covers(y)), abs=1e-12)
