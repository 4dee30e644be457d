"""What a guarantee says is so, on data that is made to break it."""

import re
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torchconformal as tc
from benchmarks import claims
from torchconformal.features import PCA, Custom, Groups, RandomProjection

from ..models import assert_same_sets, classifier, labelled, share
from ..oracles import binomial_margin, claimed, mean_margin

COMBINATIONS = list(claims.combinations(40, seed=0))


def printed_claims(guarantee):
    """For each place, the coverage that is claimed, and whether that is said to be proved."""
    opening, *others = re.split(r"\.\s", guarantee)
    if not (found := re.search(r"(?:at least|about) ([\d.]+)%", opening)):
        return {}
    bias = re.search(r"takes off roughly ([\d.]+) points", guarantee)
    main = (float(found[1]) - (float(bias[1]) if bias else 0)) / 100, opening.startswith("Proved")
    claims = {} if "not for all rows together" in guarantee else {"overall": main}
    phrases = {"hard inputs": "on hard inputs", "groups": "group", "classes": "true class"}
    claims |= {where: main for where, phrase in phrases.items() if phrase in opening}
    for sentence in others:
        if found := re.match(r"(.*) get about ([\d.]+)%", sentence):
            places = [where for where in ("hard inputs", "groups") if where in found[1].lower()]
            claims |= dict.fromkeys(places, (float(found[2]) / 100, False))
        elif found := re.match(r"Overall, expect nearer ([\d.]+)%", sentence):
            claims["expected"] = float(found[1]) / 100, False
        elif found := re.match(r"(?:Sets hold|Intervals are|Bounds lie) ([\d.]+) .*on average, against", sentence):
            claims["size"] = float(found[1]), False
    return claims


def name_of(combination):
    words = (
        value if isinstance(value, str) or name == "alpha" else name for name, value in combination.items() if value
    )
    return " ".join(map(str, words))


@pytest.mark.slow
@pytest.mark.parametrize("combination", COMBINATIONS, ids=name_of)
def test_each_claim_that_is_printed_holds(combination):
    findings = list(claims.measure(combination, trials=12))
    assert findings
    assert [finding for finding in findings if not finding.holds] == []


@pytest.mark.slow
@pytest.mark.parametrize("combination", claims.REGRESSIONS + claims.MASKS, ids=name_of)
def test_every_score_side_and_level_and_masks_that_repeat(combination):
    findings = list(claims.measure(combination, trials=20 if combination["task"] == "masks" else 8))
    assert findings
    assert [finding for finding in findings if not finding.holds] == []


@pytest.mark.slow
def test_nearly_all_calibrations_on_equal_masks_reach_the_target_under_delta():
    """It takes many calibrations to tell one in a hundred from one in ten."""
    findings = claims.measure(claims.MASKS[0] | {"delta": 0.01}, trials=120)
    (reached,) = (finding for finding in findings if finding.where == "calibrations")
    assert reached.holds


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"score": "signed"}, {"side": "lower", "noise": "skewed"}, {"alpha": 0.5}], ids=name_of
)
def test_the_widest_intervals_that_are_served_get_the_target_itself(options):
    findings = claims.measure(claims.PLAIN | {"task": "numbers", "noise": "steep"} | options, trials=80)
    (hard,) = (finding for finding in findings if finding.where == "hard inputs")
    assert hard.measured > hard.claimed - (hard.tolerance - claims.ABOUT)


@pytest.mark.slow
def test_the_widest_intervals_are_covered_where_the_noise_grows_exponentially():
    model, coverage = claims.model_for("numbers"), []
    for seed in range(30):
        x, fresh = torch.randn(1000, claims.WIDTH), torch.randn(10_000, claims.WIDTH)
        predictor = tc.ConformalRegressor(model, features=claims.FEATURES["auto and Groups"], seed=seed)
        intervals = predictor.calibrate([(x, claims.draw("numbers", model, x))])(fresh)
        is_covered = intervals.covers(claims.draw("numbers", model, fresh))
        coverage.append(share(is_covered[intervals.sizes().topk(1000).indices]))
    assert np.mean(coverage) > 0.9 - mean_margin(coverage)


@pytest.mark.slow
def test_the_widest_intervals_of_targets_that_are_too_many_to_learn():
    model, coverage = nn.Linear(4, 9).requires_grad_(False), []
    for seed in range(8):
        x = torch.randn(7000, 4)
        y = model(x) + torch.randn(7000, 9) * x[:, 1:2].exp()
        intervals = tc.ConformalRegressor(model, seed=seed).calibrate([(x[:2000], y[:2000])])(x[2000:])
        coverage.append(share(intervals.covers(y[2000:]).gather(0, intervals.sizes().topk(500, dim=0).indices)))
    assert np.mean(coverage) > 0.9 - mean_margin(coverage)


def test_one_wild_target_does_not_set_the_widest_intervals():
    model, x = nn.Linear(4, 1).requires_grad_(False), torch.randn(1500, 4)
    y = model(x)[:, 0] + torch.randn(1500) * (0.5 * x[:, 1]).exp()
    wild = y.index_fill(0, x[:, 1].argsort()[-30], 9999)
    assert tc.ConformalRegressor(model, alpha=0.01).calibrate([(x, wild)])(x).sizes().max() < 999


def test_the_expected_coverage_counts_both_sides_and_the_least_covered_target():
    x, y = torch.zeros(1000, 2), torch.stack([torch.randint(2, (1000,)) * 1.0, torch.rand(1000)], 1)
    options = {"score": "signed", "features": None, "delta": 0.001}
    predictor = tc.ConformalRegressor(nn.Identity(), **options).calibrate([(x, y)])
    printed = printed_claims(predictor.calibration.guarantee)["expected"][0]
    # The coverage of a uniform target is the width. The text is rounded to a point.
    assert printed == pytest.approx(float(predictor(x).sizes()[0, 1]), abs=0.005 + binomial_margin(0.95, 1000))


@pytest.mark.parametrize("combination", COMBINATIONS, ids=name_of)
@pytest.mark.slow
def test_the_claims_are_those_that_are_printed(combination):
    predictor = claims.predictor_for(combination, seed=0)
    with warnings.catch_warnings(action="ignore"):
        predictor.calibrate([claims.calibration_data(combination)])
    printed = printed_claims(predictor.calibration.guarantee)
    records = claims.claims_by_place(predictor.calibration, names_groups=True)
    assert printed.keys() == records.keys()
    for where, (bound, is_proved) in records.items():
        rounding = {"expected": 0.005, "size": claims.TWO_DIGITS * bound}.get(where, 1e-3)
        assert printed[where] == (pytest.approx(bound, abs=rounding), is_proved)


def calibrated(**options):
    return tc.ConformalClassifier(classifier(), **options).calibrate([labelled(1000)])


def guarantee_of(**options):
    return calibrated(**options).calibration.guarantee


@pytest.mark.parametrize(
    "features", [PCA(10), RandomProjection(10), Groups(lambda x: x[:, :2] > 0)], ids=lambda each: type(each).__name__
)
def test_features_that_do_not_show_hardness_promise_nothing_for_hard_inputs(features):
    predictor = calibrated(features=features)
    assert "hard inputs" not in claimed(predictor)
    assert "Not promised:\n- Hard inputs" in predictor.calibration.guarantee


@pytest.mark.parametrize("options", [{"correction": "holdout"}, {"delta": 0.1}])
def test_nothing_is_claimed_for_groups_that_nobody_named(options):
    assert "groups" not in claimed(calibrated(**options))


def test_under_a_floor_groups_are_promised_the_floor():
    assert "Your groups get about 80%" in guarantee_of(features=["auto", Groups(lambda x: x[:, 0] > 0)], floor=0.8)


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"delta": 1e-6}, "delta"), ({"weights": 2}, "heaviest"), ({"correction": "holdout"}, None)],
)
def test_continuous_scores_are_not_called_tied(options, reason):
    for _ in range(10):
        x, weight = torch.randn(1000, 2), torch.ones(1000).index_fill(0, torch.tensor(0), 60)
        predictor = tc.ConformalRegressor(nn.Linear(2, 1), features=PCA(1) if reason is None else None, **options)
        guarantee = predictor.calibrate([(x, torch.randn(1000), weight)]).calibration.guarantee
        assert "tied" not in guarantee
    assert reason is None or reason in guarantee.partition("expect nearer")[2].splitlines()[0]


def test_tied_scores_are():
    predictor = tc.ConformalRegressor(nn.Identity(), features=None)
    assert "tied" in predictor.calibrate([(torch.zeros(500), torch.randint(3, (500,)) * 1.0)]).calibration.guarantee


@pytest.mark.parametrize("features", ["auto", None])
def test_a_neglected_class_is_named_and_the_advice_works(features):
    def draw(n):
        logit = 1.5 * torch.randn(n) - 5.6
        return logit, logit.sigmoid().bernoulli()

    batch, (x, y) = draw(2000), draw(100_000)
    predictor = tc.ConformalClassifier(nn.Identity(), features=features).calibrate([batch])
    assert f"class 1 got {share(predictor(batch[0]).mask[batch[1] == 1, 1]):.0%}" in predictor.calibration.guarantee
    assert "by_class=True" in predictor.calibration.guarantee
    mended = tc.ConformalClassifier(nn.Identity(), features=features, by_class=True).calibrate([batch])
    assert share(mended(x).mask[y == 1, 1]) > 0.9 - binomial_margin(0.9, int(batch[1].sum()))
    assert "by_class" not in guarantee_of(alpha=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("correction", ["loo", "holdout"])
def test_rows_that_are_given_twice(correction):
    """A fit of 30 columns to 300 distinct rows knows its own rows well."""
    coverage, fresh = [], torch.randn(4000, 30)
    for seed in range(30):
        x, y = torch.randn(300, 30), torch.randn(300)
        model, features = nn.Linear(30, 1).requires_grad_(False), Custom(torch.clone)
        predictor = tc.ConformalRegressor(model, features=features, correction=correction, seed=seed)
        predictor.calibrate([(x, y), (x, y)])
        coverage.append(share(predictor(fresh).covers(torch.randn(4000))))
    assert np.mean(coverage) > 0.9 - mean_margin(coverage)
    assert predictor.calibration.failed_assumptions == ("repeats",)


@pytest.mark.slow
def test_the_holdout_proof_survives_sorted_data():
    def draw(n):
        store = torch.randint(50, (n,))
        return nn.functional.one_hot(store, 50).float(), torch.randn(n).exp() * (1 + store / 10), store

    model, coverage = nn.Linear(50, 1).requires_grad_(False), []
    for seed in range(100):
        (x, y, store), (fresh, truth, _) = draw(600), draw(2000)
        order = (store * 1e4 + y.double()).argsort()
        predictor = tc.ConformalRegressor(model, features=Custom(torch.clone), correction="holdout", seed=seed)
        coverage.append(share(predictor.calibrate([(x[order], y[order])])(fresh).covers(truth)))
    assert np.mean(coverage) > 0.9 - mean_margin(coverage)


def test_a_class_is_charged_only_its_own_heaviest_weight():
    y = (torch.arange(1000) < 300).long()
    batch = torch.randn(1000) + 2 * y - 1, y, torch.where(y == 1, 1.0, 42.0)
    plain, weighted, adaptive = (
        tc.ConformalClassifier(nn.Identity(), by_class=True, **options).calibrate([batch])
        for options in ({"features": None}, {"features": None, "weights": 2}, {"weights": 2})
    )
    assert_same_sets(weighted(batch[0]), plain(batch[0]))
    assert adaptive(batch[0]).threshold.isfinite().all()
    assert "the heaviest of its class" in weighted.calibration.guarantee


def test_rows_whose_targets_are_all_missing_get_the_caveat():
    x = torch.randn(300, 2)
    y = (x + torch.randn(300, 2)).index_fill(0, torch.arange(50), torch.nan)
    assert "not missing" in tc.ConformalRegressor(nn.Identity()).calibrate([(x, y)]).calibration.guarantee


@pytest.mark.slow
def test_joint_intervals_for_targets_that_are_mostly_missing():
    def draw(n):
        x = torch.randn(n, 96)
        return x, (x + 0.3 * torch.randn(n, 96)).masked_fill(torch.rand(n, 96) < 0.9, torch.nan)

    coverage = []
    for seed in range(60):
        x, y = draw(2000)
        intervals = tc.ConformalRegressor(nn.Identity(), joint=True, seed=seed).calibrate([draw(300)])(x)
        coverage.append(share((intervals.covers(y) | y.isnan()).all(1)))
    assert np.mean(coverage) > 0.9 - mean_margin(coverage)


def test_each_level_gets_the_features_that_it_can_carry():
    batch, x = labelled(300), labelled(500)[0]
    both, strict, usual = (tc.ConformalClassifier(classifier(), a).calibrate([batch]) for a in ([0.01, 0.1], 0.01, 0.1))
    assert both.calibration == strict.calibration
    assert both.at(0.1).calibration.rank == usual.calibration.rank > 1
    assert torch.equal(both(x).mask, strict(x).mask | both.at(0.1)(x).mask)
