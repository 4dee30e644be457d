import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import betabinom
from torch import nn

import torchconformal as tc
from torchconformal._core.origin import Origin
from torchconformal._monitoring.audit import searches
from torchconformal._monitoring.audit.statistics import estimate
from torchconformal.features import Groups

from ..models import classifier, in_batches, labelled, share, tagger, tokens
from ..oracles import binomial_margin
from .test_audit import exact_predictor, uniform


@pytest.fixture(autouse=True)
def _quick_searches(monkeypatch):
    monkeypatch.setattr(searches, "SLAB_DIRECTIONS", 5)
    monkeypatch.setattr("torchconformal._monitoring.audit.searches.MIN_UNITS", 10**9)


def assert_seldom(events, rate=0.05):
    assert np.mean(events) < rate + binomial_margin(rate, len(events))


@pytest.mark.slow
@pytest.mark.parametrize(("samples", "rows_each"), [(100, 1), (30, 5)])
def test_little_data_with_a_shortfall_is_never_called_kept(samples, rows_each):
    """The true coverage is 0.79."""
    predictor, reports = exact_predictor(clusters=2 if rows_each > 1 else None), []
    for _ in range(100):
        x, y = (column.repeat_interleave(rows_each, 0) for column in uniform(samples))
        reports.append(tc.audit(predictor, [(x, y * 0.9 / 0.79, torch.arange(len(y)) // rows_each)]))
    assert_seldom([report.is_kept is True for report in reports], rate=0.01)
    undecided = [report.verdict for report in reports if report.is_kept is None]
    assert all(re.match(r"(?s)Too little data.*About [\d,]+ (samples|clusters) in all", each) for each in undecided)


def test_the_number_that_would_tell_does():
    predictor = exact_predictor()
    needed = int(re.search(r"About ([\d,]+)", tc.audit(predictor, [uniform(50)]).verdict)[1].replace(",", ""))
    x, y = uniform(needed)
    assert [tc.audit(predictor, [(x, y * 0.9 / truth)]).is_kept for truth in (0.91, 0.79)] == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("features", [None, "auto"])
def test_a_correct_calibration_is_not_blamed_for_its_own_chance(features):
    model = exact_predictor().model
    predictors = (tc.ConformalRegressor(model, features=features).calibrate([uniform(200)]) for _ in range(150))
    reports = [tc.audit(predictor, [uniform(2000)]) for predictor in predictors]
    assert_seldom([bool(report.undercovered) or report.drift is not None for report in reports])
    unlucky = [each for each in reports if each.of_kind("overall")[0].upper < 0.9 and each.is_kept is None]
    assert len(unlucky) > 5
    assert all("by chance. Calibrate on more data, or with a small delta=" in report.verdict for report in unlucky)
    assert not any(report.is_kept for report in reports if report.of_kind("overall")[0].upper < 0.9)


@pytest.mark.slow
def test_a_forecast_with_many_targets_is_not_flagged():
    model = nn.Sequential(nn.Linear(4, 72), nn.Unflatten(1, (24, 3))).requires_grad_(False)

    def draw(n):
        x = torch.randn(n, 4)
        return [(x, model(x) + 0.2 * torch.randn(n, 24, 3))]

    reports = [tc.audit(tc.ConformalRegressor(model).calibrate(draw(1000)), draw(3000)) for _ in range(20)]
    assert_seldom([bool(report.undercovered) for report in reports])
    assert np.mean([report.is_kept is True for report in reports]) > 0.5


def test_the_p_value_is_about_the_beta_binomial_one():
    for hits in (1600, 1680, 1750):
        found = estimate(torch.arange(2000) < hits, Origin(torch.arange(2000)), 0.9, 0.05, calibrated_on=200).p_value
        exact = betabinom.cdf(hits, 2000, 0.9 * 201, 0.1 * 201)
        assert exact <= found < 2.5 * exact


def test_the_calibration_data_is_recognised_in_other_batches_and_in_part(tmp_path):
    x, y = labelled(2000)
    tc.ConformalClassifier(classifier()).calibrate(in_batches(x, y)).save(tmp_path / "file")
    predictor, order = tc.load(tmp_path / "file", classifier()), torch.randperm(2000)
    for rows in (order, order[:400]):
        with pytest.warns(tc.CalibrationWarning, match="calibrated on"):
            report = tc.audit(predictor, in_batches(x[rows].double(), y[rows].int(), size=77))
        assert report.is_kept is None
        assert report.verdict.startswith("No verdict")
    assert tc.audit(predictor, [labelled(2000)]).is_kept


def test_padded_sentences_are_recognised():
    x, y = tokens(300, 5)
    predictor = tc.ConformalClassifier(tagger()).calibrate([(x, y)])
    with pytest.warns(tc.CalibrationWarning, match="calibrated on"):
        tc.audit(predictor, [(nn.functional.pad(x, (0, 0, 0, 3)), nn.functional.pad(y, (0, 3), value=-100))])


@pytest.mark.parametrize("values", [10, 300, 3000])
@pytest.mark.slow
def test_fresh_data_that_repeats_by_chance_is_not(values):
    distinct = labelled(values)

    def draw(n):
        rows = torch.randint(values, (n,))
        return [(distinct[0][rows], distinct[1][rows])]

    assert not tc.audit(tc.ConformalClassifier(classifier()).calibrate(draw(1000)), draw(5000)).is_calibration_data


@pytest.mark.parametrize("growth", [torch.linspace(0, 1, 2000), torch.arange(2000) > 1600], ids=["gradual", "late"])
def test_coverage_that_falls_along_the_order_is_called_drift(growth):
    x, y = uniform(2000)
    y = y * (0.9 + 0.25 * growth)
    report = tc.audit(exact_predictor(), in_batches(x, y))
    assert report.drift[0] > 0.9 > report.drift[1]
    assert "this is drift" in report.verdict
    assert "predictor.online()" in report.verdict
    assert not report.verdict.startswith("The promise is kept.")
    order = torch.randperm(2000)
    assert tc.audit(exact_predictor(), [(x[order], y[order])]).drift is None


def test_a_shortfall_breaks_the_promise_only_where_one_was_made():
    def rural(x):
        return x[:, 0] > 1.3

    x, y = uniform(5000)
    drifted = [(x, y * torch.where(rural(x), 1.5, 0.9))]
    named = tc.ConformalRegressor(exact_predictor().model, features=Groups(rural)).calibrate([uniform(5000)])
    for predictor, is_kept in ((named, False), (exact_predictor(), True)):
        report = tc.audit(predictor, drifted, groups=Groups(rural))
        assert report.of_kind("group")[1].is_undercovered
        assert report.is_kept is is_kept
        assert ("it was not promised" in report.verdict) is is_kept


def test_the_predictors_own_groups_are_judged_whatever_else_is_asked_for():
    def region(x):
        return (x[:, 0] > 1.3).long()

    model, x = nn.Linear(2, 1).requires_grad_(False), torch.randn(9000, 2)
    noise = torch.randn(9000) * torch.where(torch.arange(9000) < 5000, 1, 0.88 + 0.8 * region(x))
    y = model(x)[:, 0] + noise
    predictor = tc.ConformalRegressor(model, features=Groups(region)).calibrate([(x[:5000], y[:5000])])
    for groups in (None, region, region(x[5000:]), {"other": lambda x: x[:, 1] > 0}):
        report = tc.audit(predictor, [(x[5000:], y[5000:])], groups=groups)
        assert report.is_kept is False
        assert "not promised" not in report.verdict
    assert [row.name for row in report.of_kind("group")] == ["other"]


def test_a_regressors_hard_inputs_are_its_widest_intervals():
    model, x = nn.Linear(2, 1).requires_grad_(False), torch.randn(15_000, 2)
    noise = torch.randn(15_000) * (0.5 * x[:, 1]).exp()
    predictor = tc.ConformalRegressor(model).calibrate([(x[:5000], model(x[:5000])[:, 0] + noise[:5000])])
    x, noise = x[5000:], noise[5000:]
    is_widest = predictor(x).sizes().argsort().argsort() >= 9000
    y = model(x)[:, 0] + noise * torch.where(is_widest, 1.6, 0.85)
    report = tc.audit(predictor, [(x, y)])
    assert report.of_kind("width")[0].coverage == pytest.approx(share(predictor(x).covers(y)[is_widest]), abs=1e-3)
    assert report.coverage > 0.9
    assert report.is_kept is False


@pytest.mark.parametrize(("delta", "is_kept"), [(None, None), (0.001, False)])
def test_delta_leaves_less_to_the_calibrations_chance(delta, is_kept):
    predictor = tc.ConformalRegressor(nn.Identity(), features=None, delta=delta)
    x = torch.zeros(8000)
    reach = predictor.calibrate([(x[:300], torch.rand(300))])(x).upper
    assert tc.audit(predictor, [(x, reach * torch.rand(8000) / 0.875)]).is_kept is is_kept


def defects(n):
    y = (torch.rand(n) < 0.05).long()
    return 4.4 * y - 3.3 + torch.randn(n), y


def test_a_class_that_is_too_low_is_said_to_be_though_the_promise_is_kept():
    predictor = tc.ConformalClassifier(nn.Identity(), 0.02).calibrate([defects(1000)])
    _, y = defects(5000)
    is_missed = (y == 1) & (torch.rand(5000) < 0.1)
    report = tc.audit(predictor, [(torch.where(is_missed, -6, 8.0 * y - 4) + 0.1 * torch.randn(5000), y)])
    assert report.is_kept
    assert report.verdict.startswith("The promise is kept overall, but not everywhere")
    assert re.search("Weakest: class 1.*too low, though it was not promised", report.verdict)
    assert "by_class=True" in report.verdict
    assert "chance" not in report.verdict


def test_an_unlucky_calibration_keeps_its_promise_and_is_still_too_low():
    predictor = tc.ConformalRegressor(nn.Identity(), features=None).calibrate([(torch.zeros(100), torch.rand(100))])
    x = torch.zeros(20_000)
    report = tc.audit(predictor, [(x, predictor(x).upper * torch.rand(20_000) / 0.87)])
    assert report.is_kept is None
    assert report.undercovered == ()
    assert report.of_kind("overall")[0] in report.too_low
    assert "That is too low" in report.verdict


@pytest.mark.slow
def test_a_predictor_that_covers_everywhere_is_seldom_called_too_low():
    assert_seldom([bool(tc.audit(exact_predictor(), [uniform(500)]).too_low) for _ in range(150)])


def test_rows_sorted_by_class_name_the_class_and_are_not_drift():
    def draw(n):
        y = torch.arange(n) >= n // 2
        return torch.where(y, 1 + 1.5 * torch.randn(n), -2 + torch.randn(n)), y.long()

    predictor = tc.ConformalClassifier(nn.Identity(), features=None).calibrate([draw(3000)])
    logit, y = draw(4000)
    report = tc.audit(predictor, [(logit, y)])
    assert report.drift is None
    assert "Weakest: class 1" in report.verdict or "class 1" in [row.description for row in report.too_low]
    assert "by_class=True" in report.verdict
    assert tc.audit(predictor, [(logit - 2 * (torch.arange(4000) > 3000), y)]).drift is not None


def test_an_undecided_audit_by_class_names_the_classes():
    predictor = tc.ConformalClassifier(tagger(), by_class=True, features=None).calibrate([tokens(600, 7)])
    report = tc.audit(predictor, [tokens(100, 7)], class_names=list("vwxyz"))
    assert report.is_kept is None
    assert "anywhere from" not in report.verdict
    widest = min(report.of_kind("class"), key=lambda row: row.lower)
    assert f"Undecided: class {widest.name} ({widest.lower:.2f} to {widest.upper:.2f})" in report.verdict


def test_it_says_how_many_samples_it_left_out():
    predictor, (x, y) = tc.ConformalClassifier(classifier()).calibrate([labelled(500)]), labelled(1000)
    report = tc.audit(predictor, in_batches(x, y.masked_fill(torch.arange(1000) % 10 == 0, -100)))
    assert (report.n, report.left_out) == (900, 100)
    assert "Another 100 samples" in report.verdict
    assert "left out" not in tc.audit(predictor, [(x, y)]).verdict


def test_few_unfamiliar_inputs_reassure_nobody():
    predictor, (x, y) = tc.ConformalClassifier(classifier()).calibrate([labelled(500)]), labelled(500)
    (online := predictor.online())(x)
    assert not re.search("unfamiliar|unlike|normal", f"{tc.audit(predictor, [(x, y)])} {online.status}")
    online(20 * x)
    assert "unlike the calibration's" in str(online.status)


def test_advice_on_hard_inputs_keeps_the_users_features_and_counts_clusters():
    x, y = labelled(600)
    grouped = tc.ConformalClassifier(classifier(), features=Groups(lambda x: x[:, 0] > 0)).calibrate([(x, y)])
    assert "features=['auto', Groups(...)]" in tc.audit(grouped, [labelled(100)]).remedies[""]
    visit = torch.arange(600) % 60
    clustered = tc.ConformalClassifier(classifier(), clusters=2).calibrate([(x[visit], y[visit], visit)])
    remedies = tc.audit(clustered, [(*labelled(100), torch.arange(100) % 20)]).remedies
    assert remedies[""] == "To cover hard inputs, calibrate on at least 200 clusters."
    assert "Merge those with fewer than 9 calibration samples" in remedies["group"]


def test_under_a_floor_a_promised_class_is_held_to_the_full_target():
    rows = (
        tc.CoverageRow("overall", "", 2000, 0.9, 0.885, 0.915, 1.0, False),
        tc.CoverageRow("class", "2", 227, 0.84, 0.79, 0.905, 1.0, False),
    )
    report = tc.audit(tc.ConformalClassifier(classifier(), floor=0.8).calibrate([labelled(300)]), [labelled(100)])
    for is_promised in (True, False):
        verdict = replace(report, rows=rows, is_promised=(True, is_promised), is_too_low=(False, False)).verdict
        assert ("That is not below the target" in verdict) != is_promised
        assert ("Undecided: class 2" in verdict) == is_promised


@pytest.mark.filterwarnings("ignore:Too few calibration samples")
def test_groups_that_are_too_rare_to_have_been_seen_are_no_sign_of_a_change():
    def draw(n):
        x = torch.randn(n, 5)
        return x, model(x).detach()[:, 0] + torch.randn(n) * (0.5 * x[:, 0]).exp()

    model, groups = nn.Linear(5, 1), Groups(lambda x: (torch.special.ndtr(x[:, 4]) ** 2 * 130).long())
    for _ in range(4):
        predictor = tc.ConformalRegressor(model, features=["auto", groups]).calibrate([draw(400)])
        assert "differs" not in tc.audit(predictor, [draw(2000)]).verdict
