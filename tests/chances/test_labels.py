"""Calibrated probabilities of labels, on data whose true probabilities are known."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Categorical
from torch.nn.functional import cross_entropy, one_hot

import torchconformal as tc

from ..inputs.advice import complaint
from ..oracles import mean_margin

pytestmark = pytest.mark.filterwarnings("error::torchconformal.CalibrationWarning")


def draw(n, classes=10):
    logits = 3 * torch.randn(n, classes)
    return logits, Categorical(logits=logits).sample()


def calibrated(outputs, labels, **options):
    return tc.CalibratedClassifier(nn.Identity(), **options).calibrate([(outputs, labels)])


def divergence(true_logits, probabilities):
    """The mean Kullback-Leibler divergence from the truth."""
    return float((true_logits.softmax(1) * (true_logits.log_softmax(1) - probabilities.log())).sum(1).mean())


def allowance(parameters, n):
    """A maximum-likelihood fit diverges by a chi-square over 2 n. This is its mean, and four standard deviations."""
    return (parameters + 4 * math.sqrt(2 * parameters)) / (2 * n)


DISTORTIONS = {
    "overconfident": lambda logits: 40 * logits,
    "cosines": lambda logits: logits / 100,
    "probabilities": lambda logits: (2 * logits).softmax(1),
    "trained with class weights": lambda logits: logits + torch.linspace(-1.5, 1.5, logits.shape[1]),
    "far too sure of its top label": lambda logits: (gap := logits - logits.amax(1, True)) + 3 * (gap + 2).clamp(max=0),
}


@pytest.mark.parametrize("distortion", DISTORTIONS)
def test_it_recovers_the_true_probabilities(distortion):
    (logits, labels), new, distort = draw(3000), draw(2000)[0], DISTORTIONS[distortion]
    probabilities = calibrated(distort(logits), labels)(distort(new))
    assert divergence(new, probabilities) < allowance(16, 3000)
    torch.testing.assert_close(probabilities.sum(1), torch.ones(2000))


@pytest.mark.parametrize(("n", "classes"), [(30, 10), (300, 10), (300, 1000), (3000, 1000)])
def test_a_calibrated_model_changes_hardly_more_than_by_one_temperature(n, classes):
    new = draw(500, classes)[0]
    changes = [divergence(new, calibrated(*draw(n, classes))(new)) for _ in range(8)]
    assert sum(changes) / 8 < 4 / (2 * n) + mean_margin(changes)  # as if it had fitted four numbers, and not a thousand


@pytest.mark.parametrize("classes", [10, 33, 500])
def test_the_stated_losses_are_those_of_new_data(classes):
    (logits, labels), (new, truth) = draw(2000, classes), draw(4000, classes)
    predictor = calibrated(2 * logits, labels)
    claims = {claim.quantity: claim.bound for claim in predictor.calibration.claims}
    assert claims["plain loss"] == pytest.approx(float(cross_entropy(2 * logits, labels)), rel=1e-3)
    losses = cross_entropy(predictor(2 * new).log(), truth, reduction="none")
    assert claims["log loss"] == pytest.approx(float(losses.mean()), abs=math.sqrt(3) * mean_margin(losses.tolist()))


def test_the_loss_is_measured_on_rows_that_the_fit_did_not_see():
    """A bias for each of 30 classes would seem to help on the fit's own 60 rows."""
    gains = []
    for _ in range(20):
        loss, plain = (claim.bound for claim in calibrated(*draw(60, 30)).calibration.claims)
        gains.append(plain - loss)
    assert sum(gains) / 20 < 0


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_only_a_masked_label_is_impossible_and_none_is_certain(dtype):
    logits, labels = draw(500, 3)
    extreme = torch.tensor([[6e4, 0, -6e4], [math.inf, 0, 0], [1, -math.inf, 0]], dtype=dtype)
    probabilities = calibrated(logits.to(dtype), labels)(extreme)
    assert (probabilities == 0).nonzero().tolist() == [[2, 1]]
    assert probabilities.max() < 1
    saturated = calibrated(logits.softmax(1), labels)(torch.eye(3))
    assert 0 < saturated.min() < saturated.max() < 1


def test_a_true_label_that_is_masked():
    logits, labels = draw(500, 3)
    logits[:5].scatter_(1, labels[:5, None], -math.inf)
    with pytest.warns(tc.CalibrationWarning, match="masks a true label in 5 of 500"):
        assert calibrated(logits, labels)(logits).isfinite().all()


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
@pytest.mark.parametrize("squash", [torch.clone, torch.sigmoid])
def test_one_logit_that_was_trained_on_balanced_classes(shape, squash):
    true, new = 1.5 * torch.randn(3000) - 3, 1.5 * torch.randn(2000) - 3
    predictor = calibrated(squash(2 * true + 6).view(shape), true.sigmoid().bernoulli())
    probabilities = predictor(squash(2 * new + 6).view(shape))
    assert probabilities.shape == new.view(shape).shape
    both = torch.stack([1 - probabilities.flatten(), probabilities.flatten()], 1)
    assert divergence(torch.stack([0 * new, new], 1), both) < allowance(8, 3000)


@pytest.mark.parametrize("labels", [6, 200])
def test_several_labels_of_which_some_are_unknown(labels):
    true, new = (2 * torch.randn(n, labels) - 4 for n in (2000, 500))
    targets = true.sigmoid().bernoulli().masked_fill(torch.rand_like(true) < 0.3, math.nan)
    offsets = torch.linspace(0, 4, labels)
    probabilities = calibrated(1.5 * true + offsets, targets)(1.5 * new + offsets).flatten()
    both, truth = torch.stack([1 - probabilities, probabilities], 1), torch.stack([0 * new, new], 2).flatten(0, 1)
    # Of many labels, each row keeps a part, which makes their biases up to twice as noisy.
    assert divergence(truth, both) < 2 * allowance(labels + 8, 0.7 * 2000 * labels)


def test_one_hot_targets_are_one_label_unless_said_otherwise():
    logits, labels = draw(500, 4)
    torch.testing.assert_close(calibrated(logits, one_hot(labels))(logits), calibrated(logits, labels)(logits))
    assert calibrated(logits, one_hot(labels), multilabel=True)(logits).sum(1).std() > 0.1
    late = [(each, one_hot(labels)) for each in [logits + 1e-3 * step for step in range(9)]] + [(logits, logits > 0)]
    assert "multilabel=True" in complaint(lambda: tc.CalibratedClassifier(nn.Identity()).calibrate(late))
    assert "0 or 1 for each" in complaint(lambda: calibrated(logits, labels, multilabel=True))


def test_pixels_with_void_labels_and_another_size():
    logits, labels = draw(200 * 64, 5)
    pixels, truth = logits.view(200, 8, 8, 5).movedim(3, 1), labels.view(200, 8, 8).clone()
    truth[:, 0] = 255
    probabilities = calibrated(3 * pixels, truth, ignore_index=255)(3 * pixels[:, :, :4])
    by_row = (each.movedim(1, 3).flatten(0, 2) for each in (pixels[:, :, :4], probabilities))
    assert divergence(*by_row) < allowance(11, 200)


def test_weights_set_the_mix_that_the_probabilities_are_for():
    logits, labels = draw(4000, 2)
    weights = torch.where(labels == 1, 4.0, 1.0)
    predictor = tc.CalibratedClassifier(nn.Identity(), weights=2).calibrate([(logits, labels, weights)])
    assert divergence(logits + torch.tensor([0, math.log(4)]), predictor(logits)) < allowance(8, 2500)


def test_one_absurd_logit_does_not_flatten_the_rest():
    (logits, labels), new = draw(1000), draw(1000)[0]
    logits[0, labels[0]] = -9e3
    assert divergence(new, calibrated(logits, labels)(new)) < allowance(16, 1000)


def test_a_few_samples_of_one_class_are_noticed():
    assert "one class" in complaint(lambda: calibrated(torch.randn(30, 3), torch.zeros(30)))
