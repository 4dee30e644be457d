"""The figures and the advice in a guarantee are those of the served sets, and appear only where the sample has them."""

import math
import re

import numpy as np
import pytest
import torch
from torch import nn

import torchconformal as tc

from ..models import classifier, in_batches, labelled, share
from ..oracles import binomial_margin, claimed, mean_margin


def drawn(logits):
    return logits, torch.distributions.Categorical(logits=logits).sample()


def calibrated(batch, **options):
    return tc.ConformalClassifier(nn.Identity(), **options).calibrate([batch])


def test_the_default_is_the_promise_its_price_and_its_limits():
    guarantee = tc.ConformalClassifier(classifier()).calibrate([labelled(2000)]).calibration.guarantee
    promise, limits = guarantee.split("\nNot promised:\n")
    assert [line.split()[0] for line in promise.splitlines()] == ["Estimated,", "Overall,", "Sets"]
    assert len(limits.splitlines()) == 3
    assert "=" not in guarantee  # no option is advised


@pytest.mark.parametrize("order", ["drawn", "sorted"])
@pytest.mark.slow
def test_the_price_is_that_of_fresh_data_however_the_calibration_is_sorted(order):
    def draw(n):
        return drawn(torch.randn(n, 30) * (1 + 5 * torch.rand(n, 1)))

    (logits, y), (fresh, _) = draw(20_000), draw(20_000)
    rows = logits.std(1).argsort() if order == "sorted" else slice(None)
    predictors = [
        tc.ConformalClassifier(nn.Identity(), features=features).calibrate(in_batches(logits[rows], y[rows], size=999))
        for features in ("auto", None)
    ]
    printed = re.search(r"hold ([\d.]+) labels on average, against ([\d.]+)", predictors[0].calibration.guarantee)
    for figure, predictor in zip(printed.groups(), predictors, strict=True):
        sizes = predictor(fresh).sizes().double()
        assert float(figure) == pytest.approx(float(sizes.mean()), abs=0.05 + mean_margin(sizes[:1024]))


def test_the_tail_of_the_sizes_is_that_of_fresh_data():
    def draw(n):
        return drawn(torch.randn(n, 100) * (1 + 9 * torch.rand(n, 1)))

    predictor = calibrated(draw(4000))
    sizes = predictor(draw(10_000)[0]).sizes()
    median, size, tail = (
        claimed(predictor, name)["overall"].bound for name in ("median size", "tail size", "tail share")
    )
    assert f"median is {median:.0f}, and about {tail:.0%} hold more than {size:.0f}." in predictor.calibration.guarantee
    assert (
        share(sizes < median) - binomial_margin(0.5, 1024) < 0.5 < share(sizes <= median) + binomial_margin(0.5, 1024)
    )
    assert tail == pytest.approx(share(sizes > size), abs=binomial_margin(0.1, 1024, 10_000))
    assert tail >= 0.1 > share(sizes > size + 1) - binomial_margin(0.1, 1024, 10_000)


def test_twenty_rows_give_no_estimate():
    for _ in range(60):
        claims = calibrated(drawn(2 * torch.randn(20, 2))).calibration.claims
        assert {claim.quantity for claim in claims} == {"coverage"}


@pytest.mark.slow
def test_rows_that_set_their_class_threshold_do_not_count_as_covered():
    """With ten rows a class each threshold is the largest score. It covers all of its own rows, and 10 of 11 others."""
    y = torch.arange(3000) % 300
    logits = torch.randn(3000, 300) + 3 * nn.functional.one_hot(y)
    assert not claimed(calibrated((logits, y), by_class=True, features=None), "expected coverage")


@pytest.mark.slow
def test_the_expected_coverage_counts_intervals_as_they_are_stretched():
    model = nn.Identity()

    def draw(n):
        x = torch.randn(n)
        return x.relu() + 0.02 * torch.randn(n), (x + 0.3 * torch.randn(n) * (x > 0)).relu()

    predictor, (x, y) = tc.ConformalRegressor(model).calibrate([draw(4000)]), draw(20_000)
    printed = float(re.search(r"nearer (\d+)%", predictor.calibration.guarantee)[1]) / 100
    assert printed == pytest.approx(share(predictor(x).covers(y)), abs=0.005 + binomial_margin(printed, 4000, 20_000))


def test_a_class_of_tokens_is_counted_as_the_served_sets_cover_it():
    """Class 1 is missed only in sentences of one token, which would outweigh the others as shares of a sentence."""
    y = (torch.rand(1000, 40) < 0.05).long()
    y[:30, 0], y[:30, 1:] = 1, -100
    logits = 8 * nn.functional.one_hot(y.clamp(min=0), 3) + torch.randn(1000, 40, 3)
    logits[:30, 0, 1] -= 20
    predictor = tc.ConformalClassifier(nn.Identity(), 0.05, features=None).calibrate([(logits, y)])
    assert share(predictor(logits).covers(y)[y == 1]) > 0.93
    assert "class 1" not in predictor.calibration.guarantee


def test_by_class_is_not_advised_where_most_classes_are_too_rare():
    def draw(n):
        logits, y = drawn(3 * torch.randn(n, 2000))
        return logits, y.masked_fill(torch.rand(n) < 0.05, 7)

    predictor = tc.ConformalClassifier(nn.Identity()).calibrate([draw(1000)])
    report = tc.audit(predictor, [draw(1000)])
    assert "class 7 got" in predictor.calibration.guarantee
    assert "class 7" in report.verdict
    assert "by_class" not in str(report)


@pytest.mark.parametrize(("delta", "sizes"), [(None, [80, 81, 140, 141, 199, 200]), (0.05, [199, 200, 799, 800])])
@pytest.mark.slow
def test_one_more_row_makes_no_cliff(delta, sizes):
    def draw(n):
        return drawn(torch.randn(n, 100) * (1 + 4 * torch.rand(n, 1)))

    fresh, growth = draw(1000)[0], []
    for _ in range(15):
        logits, y = draw(max(sizes))
        predictors = (
            tc.ConformalClassifier(nn.Identity(), delta=delta).calibrate([(logits[:n], y[:n])]) for n in sizes
        )
        growth.append(np.diff([math.log(share(each(fresh).sizes())) for each in predictors])[::2])
    assert (np.mean(growth, 0) < mean_margin(growth) + 0.01).all()


def test_features_that_are_followed_in_part_claim_nothing_for_hard_inputs_and_still_cover():
    coverage, (x, y) = [], labelled(3000)
    for _ in range(30):
        predictor = tc.ConformalClassifier(classifier(), min_size=0).calibrate([labelled(140)])
        coverage.append(share(predictor(x).covers(y)))
    assert "hard inputs" not in claimed(predictor)
    assert np.mean(coverage) > 0.9 - mean_margin(coverage) - binomial_margin(0.9, 3000)


def test_a_model_that_is_never_wrong_is_suspected_of_having_seen_the_data():
    logits = 3 * torch.randn(300, 5)
    predictor = calibrated((logits, logits.argmax(1)))
    assert "right on all 300 samples, which looks like training data" in predictor.calibration.guarantee
    assert not claimed(predictor, "expected coverage")
    assert "training data" not in calibrated(drawn(logits)).calibration.guarantee


@pytest.mark.parametrize("wrapper", [tc.ConformalClassifier, tc.ConformalMultilabel])
@pytest.mark.slow
def test_equal_masks_keep_different_pixels(wrapper):
    """Scores depend on the place alone, so a calibration that kept the same 128 pixels would be off by 3 points."""
    margin = torch.randn(1, 1, 40, 40).expand(500, -1, -1, -1) + 3
    if wrapper is tc.ConformalClassifier:
        x, y = torch.cat([margin, -margin], 1), torch.zeros(500, 40, 40, dtype=torch.long)
    else:
        x, y = margin, torch.ones_like(margin)
    for seed in range(5):
        batched, whole = (
            wrapper(nn.Identity(), features=None, seed=seed).calibrate(in_batches(x, y, size=size))
            for size in (70, 500)
        )
        assert torch.equal(batched(x[:1]).threshold, whole(x[:1]).threshold)
        assert share(whole(x[:1]).mask[:, 0]) == pytest.approx(0.9 * 501 / 500, abs=binomial_margin(0.9, 500 * 128))


def test_targets_that_share_a_head_are_promised_hard_inputs_only_on_average():
    x = torch.randn(600, 1) + torch.zeros(70)
    predictor = tc.ConformalRegressor(nn.Identity()).calibrate([(x, x + torch.randn_like(x) * x.exp())])
    lines = predictor.calibration.guarantee.splitlines()
    assert lines[0].endswith("for each target separately, overall.")
    assert lines[1] == "Hard inputs get about 90% on average over the targets, by estimate only."
    assert any(line.startswith("- A single target's hard inputs") for line in lines)


@pytest.mark.parametrize("options", [{"weights": 2}, {"delta": 0.05}, {"delta": 0.05, "features": None}])
@pytest.mark.filterwarnings("ignore:Too few calibration samples in classes")
def test_the_advice_on_classes_does_not_understate_its_cost(options):
    advised = 0
    for n in (300, 500, 700, 1000, 1500, 3000):
        logits, y = drawn(3 * torch.randn(n, 10) - 0.2 * torch.arange(10))
        batch = logits, y.masked_fill(torch.rand(n) < 0.1, 9), torch.randn(n).exp()
        guarantee = calibrated(batch, **options).calibration.guarantee
        if advice := re.search(r"by_class=True\.(?: It may add (\d))?", guarantee):
            sets = tc.ConformalClassifier(nn.Identity(), by_class=True, **options).calibrate([batch])(logits)
            # Under delta a random half sets the thresholds, so a class can still be unlucky.
            assert sets.threshold.isinf().all(0).sum() <= int(advice[1] or 0) + ("delta" in options)
            advised += 1
    assert advised
