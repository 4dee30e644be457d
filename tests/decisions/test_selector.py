import math
import pickle
import re

import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal.features import Groups

from ..models import classifier, in_batches, labelled, share, tagger, tokens
from ..oracles import binomial_margin

MODEL, IDENTITY = classifier(), nn.Identity()


def noisy(n):
    x = torch.randn(n)
    return x, x + 0.5 * torch.randn(n)


def with_scale(n):
    mean, scale = torch.randn(n), torch.rand(n)
    return torch.stack([mean, scale], 1), mean + scale * torch.randn(n)


def scored(n):
    logit = 3 * torch.randn(n)
    return 1e6 + 1e4 * logit.double(), torch.bernoulli(logit.sigmoid())


def out_of_scope(n):
    x, y = labelled(n)
    return x, y.masked_fill(MODEL(x).softmax(1).amax(1) < 0.6, -1)


JOBS = {
    "automate": (MODEL, {}, labelled, lambda x, y: MODEL(x).argmax(1) == y),
    "out of scope": (MODEL, {}, out_of_scope, lambda x, y: MODEL(x).argmax(1) == y),
    "flag": (MODEL, {"label": 3}, labelled, lambda x, y: y == 3),
    "one score": (IDENTITY, {"label": 1}, scored, lambda x, y: y == 1),
    "one score, label 0": (IDENTITY, {"label": 0}, scored, lambda x, y: y == 0),
    "above": (IDENTITY, {"above": 0.3}, noisy, lambda x, y: y >= 0.3),
    "below": (IDENTITY, {"below": 0.3}, noisy, lambda x, y: y <= 0.3),
    "own confidence": (
        IDENTITY,
        {"tolerance": 0.5, "confidence": lambda out: -out[:, 1]},
        with_scale,
        lambda x, y: (y - x[:, 0]).abs() <= 0.5,
    ),
}


@pytest.mark.parametrize("limit", ["max_error", "max_miss"])
@pytest.mark.parametrize("job", JOBS)
def test_each_job_comes_near_its_limit_and_is_measured_alike_everywhere(job, limit):
    (model, options, draw, is_right), n = JOBS[job], 20_000
    selector = tc.ConformalSelector(model, **{limit: 0.1}, **options).calibrate(in_batches(*draw(n), size=5000))
    x, y = draw(n)
    decisions, right = selector(x), is_right(x, y)
    error, miss = share(~right[decisions.accepted]), share(~decisions.accepted[right])
    rate, count = (error, decisions.accepted.sum()) if limit == "max_error" else (miss, right.sum())
    assert abs(rate - 0.1) < 1.5 * binomial_margin(0.1, count, count)  # delta takes under 2 standard errors
    claims = {claim.quantity: claim.bound for claim in selector.calibration.claims}
    assert claims["accepted share"] == pytest.approx(share(decisions.accepted), abs=binomial_margin(0.5, n, n))

    expected, report = (share(decisions.accepted), error, miss), tc.audit(selector, [(x, y)])
    assert (report.accepted_share, report.error_rate, report.miss_rate) == pytest.approx(expected)
    assert report.is_kept
    criterion = {name: options[name] for name in ("above", "below", "tolerance") if name in options}
    kinds = tc.metrics.AcceptedShare, tc.metrics.ErrorRate, tc.metrics.MissRate
    assert [float(kind(**criterion)(decisions, y)) for kind in kinds] == pytest.approx(expected, abs=1e-6)
    accepted, errors = tc.metrics.ErrorCurve(**criterion)(decisions, y)
    assert errors[(accepted - expected[0]).abs().argmin()] == pytest.approx(error, abs=1e-3)


def test_the_confidence_is_the_log_odds_for_logits_and_for_probabilities():
    logits, y = MODEL(labelled(1000)[0]).detach().double(), torch.zeros(1000)
    for output in (logits, logits.softmax(1)):
        decisions = tc.ConformalSelector(IDENTITY, max_miss=0.5).calibrate([(output, y)])(output)
        torch.testing.assert_close(decisions.confidence, logits.softmax(1).amax(1).logit())
        assert torch.equal(decisions.prediction, logits.argmax(1))


@pytest.mark.parametrize("limit", ["max_error", "max_miss"])
@pytest.mark.parametrize("job", ["flag", "one score", "above", "own confidence"])
def test_nan_is_never_accepted(job, limit):
    model, options, draw, _ = JOBS[job]
    x, y = draw(2000)
    selector = tc.ConformalSelector(model, **{limit: 0.9}, **options).calibrate([(x, y)])
    assert selector(x).accepted.any()
    x.view(len(x), -1)[:, 0] = math.nan
    assert not selector(x).accepted.any()


@pytest.mark.parametrize("options", [{"max_error": 0.2}, {"max_error": 0.2, "delta": None}, {"max_miss": 0.3}])
def test_tied_confidences_go_together_whatever_their_rounding(options):
    score = torch.randint(6, (3000,)).float()
    selector = tc.ConformalSelector(IDENTITY, label=1, **options).calibrate([(score, torch.bernoulli(score / 5))])
    values = torch.arange(6.0)
    exact, lower, higher = (selector(values * factor).accepted.tolist() for factor in (1, 1 - 3e-7, 1 + 3e-7))
    assert exact == lower == higher == sorted(exact)
    assert 0 < sum(exact) < 6


def test_a_group_that_the_overall_limit_hides_gets_its_own():
    def draw(n):
        score, group = 3 * torch.randn(n), (torch.rand(n) < 0.2).long()
        return score, torch.bernoulli((score - 2 * group).sigmoid()), group

    held_out, fresh = [draw(20_000)], [draw(20_000)]
    overall = tc.audit(tc.ConformalSelector(IDENTITY, 0.1, label=1).calibrate(held_out), fresh, groups=Groups())
    assert "Too high: group 1" in overall.verdict
    assert "groups=Groups(...)" in overall.verdict
    selector = tc.ConformalSelector(IDENTITY, 0.1, label=1, groups=Groups()).calibrate(held_out)
    rows = tc.audit(selector, fresh).rows
    assert [(row.name, row.is_promised, row.is_too_high, row.n > 100) for row in rows[1:]] == [
        (name, True, False, True) for name in "01"
    ]
    assert selector(torch.full((3,), 50.0), groups=[0, 1, 7]).accepted.tolist() == [True, True, False]


def test_many_groups_each_get_their_own_cutoff():
    group = torch.arange(200).repeat(100)
    score = group + torch.rand(len(group))
    selector = tc.ConformalSelector(IDENTITY, max_miss=0.3, delta=None, label=1, groups=Groups())
    accepted = selector.calibrate([(score, torch.ones_like(group), group)])(score, groups=group).accepted
    assert group[accepted].bincount().tolist() == [math.ceil(0.7 * 101)] * 200


def test_the_audit_finds_a_broken_promise_and_knows_the_calibration_data():
    x, y = labelled(3000)
    selector = tc.ConformalSelector(MODEL, 0.05).calibrate([(x, y)])
    with pytest.warns(tc.CalibrationWarning, match="calibrated on"):
        assert tc.audit(selector, [(x, y)]).is_kept is None
    x, y = labelled(3000)
    assert tc.audit(selector, [(x[:40], y[:40])]).is_kept is None
    report = tc.audit(selector, [(x, y.where(torch.rand(3000) > 0.1, -1))], class_names=["<b>", *"abcd"])
    assert report.is_kept is False
    assert "<b>" in repr(report)
    assert "<b>" not in report._repr_html_()
    assert report.to_dict()["rows"][0]["rate"] == pytest.approx(report.error_rate)
    (point,) = [line.get_xydata()[0] for line in report.plot().axes[0].lines if len(line.get_xydata()) == 1]
    assert list(point) == pytest.approx([report.accepted_share, report.error_rate])


def test_where_it_accepts_nothing_its_advice_works():
    def warning_for(limit, data):
        with pytest.warns(tc.CalibrationWarning, match="It accepts nothing") as caught:
            selector = tc.ConformalSelector(IDENTITY, limit, label=1).calibrate([data])
        assert str(caught[0].message) in selector.calibration.guarantee
        assert not selector(data[0]).accepted.any()
        return str(caught[0].message)

    def accepts(limit, data):
        return tc.ConformalSelector(IDENTITY, limit, label=1).calibrate([data])(data[0]).accepted.any()

    few = torch.randn(50), torch.ones(50)
    needed, looser = re.search(r"needs (\d+) .* max_error=([\d.]+) would", warning_for(0.01, few)).groups()
    assert accepts(float(looser), few)
    assert accepts(0.01, (torch.randn(int(needed)), torch.ones(int(needed))))

    def one_in_twelve_wrong(n):
        return torch.zeros(n), torch.arange(n) % 12 > 0

    times = int(re.search(r"About (\d+) times", warning_for(0.1, one_in_twelve_wrong(240)))[1])
    assert accepts(0.1, one_in_twelve_wrong(240 * times))
    assert "better model" in warning_for(0.1, (torch.randn(500), torch.zeros(500)))


def test_too_few_right_answers_turn_nothing_away():
    with pytest.warns(tc.CalibrationWarning, match="accepts everything.*needs 114"):
        selector = tc.ConformalSelector(IDENTITY, max_miss=0.02, label=1).calibrate([scored(100)])
    assert selector(torch.tensor([-1e30, math.nan])).accepted.tolist() == [True, False]


def test_functions_are_asked_for_again_and_other_weights_refused(tmp_path):
    model, (x, y) = classifier(), labelled(3000)
    options = {"confidence": lambda out: out.amax(1), "groups": Groups(lambda x: x[:, 0] > 0)}
    selector = tc.ConformalSelector(model, 0.3, **options).calibrate([(x, y)])
    selector.save(tmp_path / "file")
    with pytest.raises(ValueError, match="Pass groups=, confidence= to load"):
        tc.load(tmp_path / "file", model)
    torch.testing.assert_close(tc.load(tmp_path / "file", model, **options)(x), selector(x))
    model[0].weight.data.add_(1)
    with pytest.raises(tc.StaleCalibrationError):
        selector(x)


@pytest.mark.parametrize("name", ["max_error", "max_miss"])
def test_compare_takes_several_limits(name):
    outputs = tc.read(MODEL, [labelled(2000)])
    together = tc.compare(MODEL, outputs, trials=2, **{name: torch.tensor([0.0625, 0.125])})
    apart = [row for limit in (0.0625, 0.125) for row in tc.compare(MODEL, outputs, trials=2, **{name: limit}).rows]
    assert repr(together.rows) == repr(tuple(apart))
    assert "default, 0.125" in [text.get_text() for text in together.plot().axes[0].get_legend().get_texts()]


def test_compare_takes_selectors():
    outputs = tc.read(MODEL, [labelled(4000)])
    comparison = tc.compare(MODEL, outputs, max_error=0.05, trials=2)
    assert [row.option for row in comparison.rows] == ["default", "delta=None", "by_prediction"]
    splits = [outputs.split(0.5, seed) for seed in range(2)]
    reports = [tc.audit(tc.ConformalSelector(MODEL, 0.05).calibrate(first), rest) for first, rest in splits]
    assert comparison.rows[0].accepted_share == pytest.approx(sum(each.accepted_share for each in reports) / 2)
    assert "errors among those" in repr(pickle.loads(pickle.dumps(comparison)))
    assert comparison.plot().axes[0].get_xlabel() == "share accepted"
    with pytest.raises(ValueError, match="in a call of its own"):
        tc.compare(MODEL, outputs, options={"sets": {}, "selector": {"max_error": 0.1}})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_error": None, "label": 1}, "either max_error"),
        ({"max_miss": 0.1}, "either max_error"),
        ({"max_error": 2}, "max_error must be"),
        ({"above": 1, "tolerance": 1}, "Choose one"),
        ({"above": math.nan}, "finite number"),
        ({"tolerance": -1}, "cannot be -1"),
        ({"above": 1, "label": 1}, "label is for a classifier"),
        ({"label": 1, "by_prediction": True}, "nothing to split"),
        ({"groups": Groups(), "by_prediction": True}, "Choose one"),
        ({"groups": [0, 1]}, "must be torchconformal.features.Groups"),
        ({"confidence": "margin"}, "must be a function"),
    ],
)
def test_options_that_contradict_each_other(options, message):
    for make in (lambda **given: tc.ConformalSelector(MODEL, **given), tc.ConformalCallback):
        with pytest.raises((ValueError, TypeError), match=message):
            make(**{"max_error": 0.1, **options})


@pytest.mark.parametrize(
    "options",
    [{"alpha": 0.2}, {"features": "auto"}, {"floor": 0.5}, {"by_class": True}, {"weights": 2}, {"task": "multilabel"}],
)
def test_the_callback_refuses_options_for_sets(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tc.ConformalCallback(max_error=0.1, **options)


def test_the_callbacks_delta_is_the_selectors_unless_it_is_given():
    keys = [tc.ConformalCallback(max_error=0.1, **given).state_key for given in ({}, {"delta": 0.1}, {"delta": None})]
    assert keys[0] == keys[1] != keys[2]
    assert tc.ConformalCallback(max_error=0.1, task="classification").state_key == keys[0]


@pytest.mark.parametrize(
    ("model", "options", "batch", "message"),
    [
        (tagger(), {}, lambda: tokens(50, 4), "once for each input"),
        (IDENTITY, {}, lambda: (torch.randn(50, 4), torch.rand(50, 4).round()), "multi-hot"),
        (IDENTITY, {}, lambda: noisy(50), "above=, below= or tolerance="),
        (IDENTITY, {"above": 0}, lambda: (torch.randn(50, 2),) * 2, "once for each input"),
        (IDENTITY, {"above": 0}, lambda: with_scale(50), "Pick the prediction"),
        (MODEL, {"label": 5}, lambda: labelled(50), "0 to 4"),
        (MODEL, {}, lambda: (labelled(50)[0], torch.full((50,), 5)), "give it the label -1"),
        (MODEL, {"confidence": lambda out: out}, lambda: labelled(50), "one number for each input"),
        (MODEL, {"groups": Groups(lambda x: x > 0)}, lambda: labelled(50), "must not overlap"),
    ],
)
def test_data_that_it_does_not_support(model, options, batch, message):
    with pytest.raises(ValueError, match=message):
        tc.ConformalSelector(model, 0.1, **options).calibrate([batch()])


@pytest.mark.parametrize(("limit", "dtype"), [(1_700_000_050, torch.int64), (257, torch.bfloat16)])
def test_a_limit_that_the_targets_dtype_would_round(limit, dtype):
    x = limit + 100 * (torch.rand(3000, dtype=torch.float64) - 0.5)
    y = (x + 5 * torch.randn(3000)).to(dtype)
    given, exact = (tc.ConformalSelector(IDENTITY, 0.1, above=limit).calibrate([(x, each)]) for each in (y, y.double()))
    assert torch.equal(given(x).accepted, exact(x).accepted)
    assert f"below {limit}" in given.calibration.guarantee


def test_an_integer_score():
    score = torch.randint(100, (2000,))
    y = torch.bernoulli(score / 100)
    given, exact = (tc.ConformalSelector(IDENTITY, 0.2, label=1).calibrate([(x, y)]) for x in (score, score.float()))
    assert given(score).accepted.any()
    assert torch.equal(given(score).accepted, exact(score.float()).accepted)


def test_labels_of_minus_one_and_one():
    logit = 3 * torch.randn(2000)
    with pytest.warns(tc.CalibrationWarning, match="relabel it 0"):
        tc.ConformalSelector(IDENTITY, max_miss=0.1).calibrate([(logit, 2 * torch.bernoulli(logit.sigmoid()) - 1)])


def test_accepting_nothing_does_not_pass_the_audit():
    with pytest.warns(tc.CalibrationWarning, match="accepts nothing"):
        selector = tc.ConformalSelector(MODEL, 0.001).calibrate([labelled(200)])
    report = tc.audit(selector, [labelled(500)])
    assert (report.is_kept, report.verdict[:10]) == (None, "No verdict")
