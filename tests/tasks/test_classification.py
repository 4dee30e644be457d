import math

import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal._api.predictors.base import server_of
from torchconformal._tasks.confidence import ScoreHistogram
from torchconformal.features import Confidence

from ..models import CLASSES, assert_same_sets, calibrated, classifier, labelled, share
from ..oracles import binomial_margin


def test_default_sets_keep_their_coverage_on_hard_inputs():
    model = classifier()
    held_out, (x, y) = labelled(5000), labelled(20_000)
    confidence = model(x).softmax(1).amax(1)
    is_hard = confidence < confidence.quantile(0.2)
    margin = binomial_margin(0.9, 1000, 4000)
    sets = calibrated(model, *held_out)(x)
    assert share(sets.covers(y)[is_hard]) > 0.9 - margin
    assert sets.sizes().double().mean() < 2.5
    assert share(calibrated(model, *held_out, features=None)(x).covers(y)[is_hard]) < 0.9 - margin


@pytest.mark.parametrize(
    "score", ["nll", "logit", "lac", "margin", "aps", "raps", "saps", "topk", lambda z: -z.softmax(1)]
)
@pytest.mark.parametrize("features", [None, "auto"])
@pytest.mark.slow
def test_every_score_covers(score, features):
    x, y = labelled(10_000)
    coverage = share(calibrated(classifier(), *labelled(3000), score=score, features=features)(x).covers(y))
    assert coverage > 0.9 - binomial_margin(0.9, 3000, 10_000)
    # Otherwise scores tie with the threshold, which adds coverage: an adaptive one often sits on a label's score.
    if score in ("aps", "raps", "saps") or (features is None and score != "topk"):
        assert coverage < 0.9 + binomial_margin(0.9, 3000, 10_000)


def test_static_sets_by_hand():
    probability = torch.linspace(0.05, 0.95, 19)
    logits = torch.stack([probability, 1 - probability], dim=1).log()
    predictor = calibrated(nn.Identity(), logits, torch.zeros(19).long(), score="lac")
    sets = predictor(torch.tensor([[0.09, 0.91], [0.11, 0.89], [0.7, 0.3]]).log())
    assert sets.threshold.tolist() == pytest.approx([0.9] * 3)
    assert sets.labels() == [[1], [1, 0], [0, 1]]
    assert sets.sizes().tolist() == [1, 2, 2]
    assert sets.covers([0, 0, -100]).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "form",
    [
        lambda y: y.int(),
        lambda y: y.to(torch.uint8),
        lambda y: y.float(),
        lambda y: y[:, None],
        lambda y: nn.functional.one_hot(y, CLASSES),
        lambda y: nn.functional.one_hot(y, CLASSES).float(),
    ],
)
def test_labels_in_any_form(form):
    x, y = labelled(500)
    expected = calibrated(classifier(), x, y)(x)
    assert_same_sets(calibrated(classifier(), x, form(y))(x), expected)
    assert torch.equal(expected.covers(form(y)), expected.covers(y))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (torch.tensor([1, 2, 3, 4]), r"label 4 is outside the range 0\.\.3"),
        (torch.tensor([0, -1, 1, 2]), "label -1 is outside"),
        (torch.full((4, 4), 0.25), "mixup"),
        (torch.tensor([0.5, 1, 2, 3]), "not whole numbers"),
        (torch.zeros(4, 2), "Expected 4 labels"),
        (torch.zeros(3), "first dimension must be the batch"),
    ],
)
def test_bad_labels_are_refused_on_the_first_batch(labels, message):
    def loader():
        yield torch.randn(4, 4), labels
        pytest.fail("read a second batch")

    with pytest.raises(ValueError, match=message):
        tc.ConformalClassifier(nn.Identity()).calibrate(loader())


def test_ignored_rows_are_left_out_and_counted():
    x, y = labelled(300)
    with pytest.warns(tc.CalibrationWarning, match="100 calibration rows have the label -100"):
        predictor = calibrated(classifier(), x, torch.where(torch.arange(300) < 100, -100, y), features=None)
    assert predictor.calibration.n == 200
    assert_same_sets(predictor(x), calibrated(classifier(), x[100:], y[100:], features=None)(x))


@pytest.mark.parametrize("features", [None, "auto"])
@pytest.mark.parametrize("correction", ["auto", "holdout", "full"])
def test_absent_and_rare_classes(features, correction):
    x, y = labelled(1000)
    y = torch.where(y > 2, 0, y).index_fill(0, torch.arange(3), 3)
    assert calibrated(classifier(), x, y, features=features, correction=correction)(x).sizes().min() < CLASSES
    with pytest.warns(tc.CalibrationWarning, match=r"classes .*3, 4.*always in the set"):
        predictor = calibrated(classifier(), x, y, features=features, correction=correction, by_class=True)
    sets = predictor(x[:50])
    assert sets.threshold.shape == (50, CLASSES)
    assert sets.mask[:, 3:].all()
    assert not sets.mask[:, 0].all()


def test_by_class_without_features_is_the_classwise_order_statistic():
    logits, y = torch.randn(57, 3).double(), torch.arange(57) % 3
    threshold = calibrated(nn.Identity(), logits, y, score="logit", features=None, by_class=True)(logits).threshold
    assert threshold[0].tolist() == [(-logits[y == k, k]).sort().values[17].item() for k in range(3)]


@pytest.mark.parametrize("options", [{}, {"correction": "holdout"}, {"correction": "full", "features": Confidence()}])
@pytest.mark.slow
def test_by_class_covers_a_class_that_the_model_neglects(options):
    def draw(n):
        logits = 2 * torch.randn(n, 3)
        return logits - torch.tensor([2.5, 0, 0]), torch.distributions.Categorical(logits=logits).sample()

    held_out, (x, y) = draw(6000), draw(6000)
    margin = binomial_margin(0.9, 1000, 2000)
    assert share(calibrated(nn.Identity(), *held_out, features=None)(x).covers(y)[y == 0]) < 0.9 - margin
    covered = calibrated(nn.Identity(), *held_out, by_class=True, **options)(x).covers(y)
    assert all(share(covered[y == label]) > 0.9 - margin for label in range(3))


@pytest.mark.parametrize("tail", [nn.Identity(), nn.Flatten(0), nn.Sigmoid()])
def test_a_binary_model_with_one_output(tail):
    logit = 3 * torch.randn(1000, 1)
    y = torch.bernoulli(logit.sigmoid())
    expected = calibrated(nn.Identity(), torch.cat([0 * logit, logit], dim=1), y)(torch.cat([0 * logit, logit], dim=1))
    assert torch.equal(calibrated(tail, logit.double(), y)(logit.double()).mask, expected.mask)


@pytest.mark.parametrize("tail", [nn.Softmax(1), nn.LogSoftmax(1)])
@pytest.mark.parametrize("score", ["nll", "aps"])
def test_a_final_softmax_changes_no_set(tail, score):
    x, y = labelled(1000)
    assert_same_sets(
        calibrated(nn.Sequential(*classifier(), tail), x, y, score=score)(x),
        calibrated(classifier(), x, y, score=score)(x),
    )


@pytest.mark.parametrize("score", ["nll", "logit", "lac", "margin", "aps", "raps", "saps", "topk"])
def test_masked_classes_are_never_in_a_finite_set(score):
    logits = torch.randn(1000, 4).masked_fill(torch.rand(1000, 4) < 0.5, -math.inf)
    logits[:, 0] = 0
    y = torch.distributions.Categorical(logits=logits).sample()
    sets = calibrated(nn.Identity(), logits, y, score=score, min_size=2)(logits)
    assert sets.threshold.isfinite().all()
    assert not sets.mask[logits == -math.inf].any()
    assert share(sets.covers(y)) > 0.9 - binomial_margin(0.9, 1000)


def test_a_large_finite_mask_is_like_minus_infinity():
    logits, y = torch.randn(1000, 4), torch.randint(4, (1000,))
    is_masked = (torch.rand(1000, 4) < 0.03).index_fill(1, torch.tensor(0), False)
    with pytest.warns(tc.CalibrationWarning, match="scores are infinite"):
        sets = [calibrated(nn.Identity(), logits.masked_fill(is_masked, low), y)(logits) for low in (-math.inf, -1e9)]
    assert_same_sets(*sets)


def test_a_saturated_sigmoid_masks_nothing():
    logit = 3 * torch.randn(6000)
    y, output = torch.bernoulli((logit / 3).sigmoid()), (10 * logit).sigmoid()
    covered = calibrated(nn.Identity(), output[:3000], y[:3000])(output[3000:]).covers(y[3000:])
    assert share(covered[output[3000:] == 1]) > 0.9 - binomial_margin(0.9, 800, 800)


@pytest.mark.slow
def test_temperatures_lift_the_worst_decile_of_an_overconfident_model(monkeypatch):
    logits = 3 * torch.randn(130_000, 10)
    y = torch.distributions.Categorical(logits=logits).sample()
    order = logits[30_000:].topk(2).values.diff()[:, 0].argsort()

    def worst_decile():
        sets = calibrated(nn.Identity(), 10 * logits[:30_000], y[:30_000], features=Confidence())(10 * logits[30_000:])
        return sets.covers(y[30_000:])[order].view(10, -1).double().mean(1).min()

    tempered = worst_decile()
    monkeypatch.setattr("torchconformal._tasks.confidence.TEMPERATURES", ())
    assert tempered - worst_decile() > binomial_margin(0.9, 3000, 10_000)


def test_min_size_keeps_randomized_sets_from_being_empty():
    logits = torch.tensor([[0.99, 0.01]]).log().expand(2000, 2)
    y = (torch.rand(2000) < 0.01).long()
    free = calibrated(nn.Identity(), logits, y, score="aps", min_size=0)(logits)
    assert abs(share(free.sizes() == 0) - 0.1 / 1.1) < binomial_margin(0.1, 2000, 2000)
    assert calibrated(nn.Identity(), logits, y, score="aps")(logits).mask[:, 0].all()


def test_an_atom_of_a_static_threshold_survives_rounding():
    """With discrete inputs, a batch size that moves the logits by one rounding error must not drop a whole cell."""
    logits, y = torch.tensor([[2.0, 0], [1, 0]]).repeat(100, 1), torch.zeros(200).long()
    predictor = calibrated(nn.Identity(), logits, y, features=None)
    assert predictor(logits * (1 - 2e-7)).covers(y).all()


@pytest.mark.parametrize(
    "options", [{}, {"features": None}, {"score": "topk", "features": None}, {"correction": "full"}]
)
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_nan_at_prediction_gives_every_label(options, value):
    logits = 5 * torch.randn(500, 4)
    predictor = calibrated(nn.Identity(), logits, logits.argmax(1), **options)
    sets = predictor(torch.tensor([[value, 0, 0, 0], [20, 0, 0, 0]]))
    assert sets.sizes().tolist() == [4, 1]
    assert sets.threshold[0] == math.inf


@pytest.mark.parametrize("mask", [-math.inf, -1e9, torch.finfo(torch.float32).min])
def test_static_sets_in_float32_are_those_of_float64(mask):
    logits = (3 * torch.randn(2000, 10)).round()
    y = torch.distributions.Categorical(logits=logits).sample()
    fresh = torch.cat([logits + 0.3 * torch.randn(2000, 10), torch.zeros(3, 10)])
    fresh[-2, 0], fresh[-1] = mask, mask
    quick, exact = (
        tc.ConformalClassifier(nn.Identity(), 0.7, score=score, features=None, min_size=1).calibrate([(logits, y)])
        for score in ("nll", lambda logits: -logits.log_softmax(1))
    )
    assert (quick(fresh).mask != exact(fresh).mask).double().mean() < 1e-3  # rounding may tip a score
    assert quick(fresh).labels()[-3:] == [[0], [1], list(range(10))]


@pytest.mark.parametrize("by_class", [False, True])
def test_a_static_threshold_among_scores_that_float32_would_round_to_zero(by_class):
    """Of the model, or of only one class. Tied at zero, all of them would be covered."""

    def draw(n):
        y = torch.randint(3, (n,))
        lead = 20 + 5 * torch.rand(n) if not by_class else torch.where(y == 0, 20 + 5 * torch.rand(n), torch.rand(n))
        return lead[:, None] * nn.functional.one_hot(y), y

    predictor = tc.ConformalClassifier(nn.Identity(), features=None, by_class=by_class).calibrate([draw(6000)])
    logits, y = draw(6000)
    assert share(predictor(logits).covers(y)[y == 0]) == pytest.approx(0.9, abs=binomial_margin(0.9, 2000, 2000))


@pytest.mark.parametrize(("scale", "has_histogram"), [(30.0, False), (1.0, True)])
def test_the_labels_after_the_top_five_count_only_if_calibration_needed_them(scale, has_histogram):
    logits = scale * torch.randn(3000, 40)
    y = torch.distributions.Categorical(logits=logits).sample()
    conformalizer = server_of(tc.ConformalClassifier(nn.Identity()).calibrate([(logits, y)])).conformalizer
    assert (conformalizer.scorer.task.quick_confidence.histogram is not None) == has_histogram


@pytest.mark.parametrize("classes", [6, 100, 1000])
def test_the_histogram_finds_the_bin_at_which_sorted_probabilities_reach_the_level(classes):
    scores = -(torch.randn(500, classes) * 8 * torch.rand(500, 1)).log_softmax(1)
    histogram, ordered = ScoreHistogram.at(0.1, classes), scores.double().sort(1).values
    reaching = ordered.gather(1, ((-ordered).exp().cumsum(1) < 0.9).sum(1, keepdim=True))
    assert (histogram(scores) - reaching * histogram.bins_per_score).abs().max() < 1.001
