"""What a detector promises, judged by pycocotools."""

import math

import numpy as np
import pytest
import torch

import torchconformal as tc

from ..conformance.entries import our_warnings
from ..inputs.advice import keywords
from ..models import share
from ..oracles import binomial_margin, claimed, mean_margin
from .scenes import by_coco, changed, detector, is_inside, scene, scenes


@pytest.mark.parametrize("iou", [0.3, 0.5, 0.75])
@pytest.mark.parametrize("options", [{}, {"max_error": 0.8}])
def test_the_matching_is_that_of_pycocotools_in_crowded_scenes(iou, options):
    crowded = {"most": 25, "extra_boxes": 10, "classes": 2, "crowds": 0.15, "extent": 50}
    predictor, fresh = detector(scenes(80, **crowded), iou=iou, **options), scenes(60, **crowded)
    recall, error_rate, found = by_coco(predictor(fresh[0]), fresh[1], iou)
    report = tc.audit(predictor, [fresh])
    assert (report.recall, report.error_rate) == pytest.approx((recall, error_rate), abs=1e-12)
    assert report.coverage == pytest.approx(share(is_inside(found)), abs=1e-12)
    assert report.ceiling == pytest.approx(by_coco(*fresh, iou)[0], abs=1e-12)


def test_small_and_doubtful_objects_are_held_too():
    held_out, fresh = scenes(1500), scenes(2000)
    worst = {}
    for features in ("auto", None):
        found = by_coco(detector(held_out, features=features)(fresh[0]), fresh[1])[2]
        sizes = (found["boxes"][:, 2:] - found["boxes"][:, :2]).prod(1)
        thirds = [third for values in (sizes, found["scores"]) for third in values.argsort().tensor_split(3)]
        assert share(is_inside(found)) == pytest.approx(0.9, abs=binomial_margin(0.9, 2700, 3600))
        worst[features] = min(share(is_inside(found)[third]) for third in thirds)
    assert worst[None] < 0.9 - binomial_margin(0.9, 900, 1200) < worst["auto"]


def test_objects_that_are_never_found_are_misses_and_the_advice_works():
    held_out = scenes(600)
    with our_warnings() as warned:
        predictor = detector(held_out, max_miss=0.05)
    assert "out of reach" in warned[0]
    assert (predictor.cutoff, claimed(predictor, "miss rate")) == (-math.inf, {})
    assert predictor.calibration.guarantee.startswith("No limit on missed objects is promised")
    assert claimed(predictor, "ceiling")["overall"].bound == pytest.approx(by_coco(*held_out)[0])
    limit = float(warned[0].split("max_miss=")[-1].split()[0])
    assert claimed(detector(held_out, max_miss=limit), "miss rate")["overall"].bound == limit


def test_only_a_bound_on_the_objects_gives_a_proof():
    held_out = scenes(600)
    cases = [({}, False), ({"max_objects": 4}, True), ({"max_objects": 4, "delta": None}, False)]
    for options, is_proved in [*cases, ({"max_objects": 4, "clusters": 2}, False)]:
        predictor = detector((*held_out, torch.arange(600) // 2), max_miss=0.25, **options)
        assert claimed(predictor, "miss rate")["overall"].is_proved == is_proved
        assert predictor.calibration.guarantee.startswith("Proved") == is_proved
        assert not claimed(predictor)["overall"].is_proved
    with pytest.raises(ValueError, match="has 4 objects, but max_objects=3"):
        detector(held_out, max_miss=0.25, max_objects=3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchconformal.CalibrationWarning")
def test_a_rare_crowded_image_whose_objects_are_all_missed():
    """One image in 200 holds a fifth of the objects. A calibration that saw none must not promise 15%."""
    usual, (output, target) = scenes(398, most=2), scene(50)
    crowded = {key: value[:0] for key, value in output.items()}, target
    outputs, targets = ([*each, rare, rare] for each, rare in zip(usual, crowded, strict=True))
    assert by_coco(outputs, targets)[0] < 0.85
    claims = {None: [], 50: []}
    for drawn in torch.randint(400, (25, 150)).tolist():
        for bound, made in claims.items():
            batch = [outputs[each] for each in drawn], [targets[each] for each in drawn]
            made += claimed(detector(batch, max_miss=0.15, max_objects=bound), "miss rate").values()
    assert len(claims[50]) / 25 <= 0.1 + binomial_margin(0.1, 25)
    assert claims[None]
    assert not any(claim.is_proved for claim in claims[None])


@pytest.mark.parametrize("limit", [{"max_miss": 0.3}, {"max_error": 0.1}])
def test_each_class_gets_a_cutoff_of_its_own(limit):
    def with_a_timid_class(images):
        outputs, targets = scenes(images, classes=2)
        return [each | {"scores": each["scores"] - 3 * each["labels"]} for each in outputs], targets

    predictor, fresh = detector(with_a_timid_class(1500), by_class=True, **limit), with_a_timid_class(1500)
    assert predictor.cutoff[0] - predictor.cutoff[1] == pytest.approx(3, abs=1)
    for given, served in zip(fresh[0], predictor(fresh[0]), strict=True):
        cutoffs = torch.tensor([predictor.cutoff[label] for label in given["labels"].tolist()])
        assert torch.equal(served["scores"], given["scores"][given["scores"] > cutoffs])
    report = tc.audit(predictor, [fresh], false_alarm=0.001)
    assert report.is_kept is not False
    assert [row.is_promised for row in report.rows if row.kind == "class"] == [True] * 4
    unseen = changed(fresh[0][:20], labels=lambda labels: labels + 5)
    assert [len(each["boxes"]) for each in predictor(unseen)] == [
        len(each["boxes"]) * ("max_miss" in limit) for each in unseen
    ]


def test_a_class_that_cannot_keep_the_limit_is_named_and_not_promised():
    outputs, targets = scenes(900)
    outputs = [{key: value[each["labels"] != 2] for key, value in each.items()} for each in outputs]
    with pytest.warns(tc.CalibrationWarning, match="every box of the class bike, for which the model finds too few"):
        predictor = detector((outputs, targets), max_miss=0.3, by_class=True, class_names=["car", "bus", "bike"])
    assert list(claimed(predictor, "miss rate")) == ["some classes"]
    assert "in each class except bike" in predictor.calibration.guarantee


def test_the_frames_of_a_video_count_as_one():
    def frames(videos):
        outputs, targets = scenes(videos)
        jittered = [changed(outputs, boxes=lambda boxes: boxes + 0.01 * torch.randn_like(boxes)) for _ in range(30)]
        return [each for frame in jittered for each in frame], targets * 30, np.tile(np.arange(videos), 30)

    with pytest.warns(tc.CalibrationWarning, match="Too few clusters"):
        predictor = detector(frames(6), clusters=2)
    assert predictor.calibration.n == 6
    fresh = scenes(300)
    assert is_inside(by_coco(predictor(fresh[0]), fresh[1])[2]).all()
    with pytest.warns(tc.CalibrationWarning, match="These clusters cannot show"):
        detector(frames(15), clusters=2, max_miss=0.2)


@pytest.mark.parametrize("limit", [{"max_miss": 0.3}, {"max_error": 0.1}])
def test_any_rising_scale_of_scores_serves_the_same_boxes(limit):
    held_out, fresh = scenes(500), scenes(200)[0]
    expected = [each["outer_boxes"] for each in detector(held_out, **limit)(fresh)]
    for scale in (torch.sigmoid, lambda scores: (20 * scores).exp(), lambda scores: -1e6 * (-scores).exp()):
        calibrated, served = (changed(each, scores=lambda s, f=scale: f(s.double())) for each in (held_out[0], fresh))
        actual = detector((calibrated, held_out[1]), **limit)(served)
        torch.testing.assert_close([each["outer_boxes"] for each in actual], expected, atol=0.01, rtol=0)


def test_the_audit_and_the_monitor_see_a_model_that_has_got_worse():
    predictor, (outputs, targets) = detector(scenes(800), max_miss=0.25), scenes(800)
    worse = changed(outputs, scores=lambda scores: scores - 1), targets
    assert tc.audit(predictor, [(outputs, targets)], false_alarm=0.001).is_kept
    report = tc.audit(predictor, [worse], class_names={0: "car", 1: "bus", 2: "bike"})
    assert report.is_kept is False
    assert [row.name for row in report.rows if row.is_too_high][:4] == ["all", "car", "bus", "bike"]
    status = tc.Monitor(predictor).update_labelled([worse])
    assert status.is_promise_broken
    assert "missed objects" in status.verdict


def test_the_advice_on_a_reversed_score():
    outputs, targets = scenes(300)
    negated = changed(outputs, scores=torch.neg), targets
    with our_warnings() as warned:
        detector(negated)
    mended = detector(negated, max_error=0.1, **keywords(warned[0], "output=lambda"))
    assert mended.cutoff == detector((outputs, targets), max_error=0.1).cutoff


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchconformal.CalibrationWarning")
def test_few_videos_keep_the_limit_on_average():
    """Every object has a box, and all of one video's share their score's level."""
    box, rates = torch.tensor([[0.0, 0, 9, 9]]), []
    for levels in torch.randn(100, 4):
        scores = levels.repeat_interleave(20) + 0.05 * torch.randn(80)
        outputs = [{"boxes": box, "scores": score, "labels": [0]} for score in scores]
        batch = outputs, [{"boxes": box, "labels": [0]}] * 80, torch.arange(80) // 20
        cutoff = detector(batch, max_miss=0.1, delta=None, clusters=2).cutoff
        rates.append(float(torch.special.ndtr(torch.tensor(cutoff))))
    assert np.mean(rates) <= 0.1 + mean_margin(rates)


def test_images_more_crowded_than_any_in_calibration_are_not_passed_over_in_silence():
    predictor, (outputs, targets) = detector(scenes(800), max_miss=0.25, max_objects=4), scenes(300)
    targets[:10] = [scene(60)[1] for _ in range(10)]
    with pytest.warns(tc.CalibrationWarning, match="60 objects, but max_objects=4"):
        tc.audit(predictor, [(outputs, targets)])
    with pytest.warns(tc.CalibrationWarning, match="60 objects, but max_objects=4"):
        status = tc.Monitor(predictor).update_labelled([(outputs, targets)])
    assert f"at its full weight, it is {1 - by_coco(predictor(outputs), targets)[0]:.1%}" in status.verdict
