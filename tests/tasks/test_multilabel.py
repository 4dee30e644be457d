import math

import numpy as np
import pytest
import torch
from torch import nn

import torchconformal as tc

from ..models import in_batches, share
from ..oracles import binomial_margin, mean_margin


def tagged(n, shape=(12,)):
    """The probabilities are right, and the model is sure of some samples and unsure of others."""
    logits = torch.randn(n, *shape) * (0.5 + 4 * torch.rand(n, *[1] * len(shape))) - 2
    return logits, torch.bernoulli(logits.sigmoid())


def calibrated(*batches, **options):
    return tc.ConformalMultilabel(nn.Identity(), **options).calibrate(batches)


def recalls(sets, y):
    recall = sets.recall(y)
    return recall[~recall.isnan()].numpy()


def test_static_sets_by_hand():
    """Four samples with labels need a weight of 0.5 x 5. The scores 1, 2, 3 and 4 weigh 1, 1/2, 1/2 and 1."""
    logits = -torch.tensor([[1.0, 9], [2, 3], [9, 4], [5, 9], [0, 0]])
    predictor = calibrated((logits, [[1, 0], [1, 1], [0, 1], [1, 0], [0, 0]]), alpha=0.5, features=None)
    sets = predictor(-torch.tensor([[3.9, 4.1], [4, 0]]))
    assert sets.threshold.tolist() == [4, 4]
    assert sets.labels(["cat", "dog"]) == [["cat"], ["dog", "cat"]]
    assert sets.recall([[1, 1], [0, 0]]).tolist() == pytest.approx([0.5, math.nan], nan_ok=True)
    assert predictor.calibration.n == 4


@pytest.mark.parametrize("shape", [(12,), (2, 20, 20)], ids=["labels", "masks"])
@pytest.mark.parametrize(
    "options", [{"features": None}, {"correction": "holdout", "features": tc.features.Confidence()}]
)
@pytest.mark.slow
def test_the_mean_recall_is_as_proved(shape, options):
    recall = []
    for seed in range(60):
        predictor, (x, y) = calibrated(tagged(60, shape), seed=seed, **options), tagged(100, shape)
        recall.append(recalls(predictor(x), y).mean())
    assert 0.9 - mean_margin(recall) < np.mean(recall) < 0.96
    assert predictor.calibration.guarantee.startswith("Proved: sets hold at least 90% of a sample's true")


@pytest.mark.parametrize("shape", [(40,), (1, 16, 16)], ids=["labels", "masks"])
@pytest.mark.slow
def test_the_default_keeps_the_recall_of_hard_samples(shape):
    held_out, (x, y) = tagged(3000, shape), tagged(3000, shape)
    is_hard = x.flatten(1).std(1) < 1.2
    static, default = (recalls(calibrated(held_out, features=f)(x[is_hard]), y[is_hard]) for f in (None, "auto"))
    assert static.mean() + mean_margin(static) < 0.9 < default.mean() + 2**0.5 * mean_margin(default)


@pytest.mark.parametrize("features", [None, "auto"])
@pytest.mark.slow
def test_by_class_keeps_the_recall_of_a_neglected_label(features):
    (held_x, held_y), (x, y), neglect = tagged(4000), tagged(4000), 4 * torch.eye(12)[0]
    sets = calibrated((held_x - neglect, held_y), by_class=True, features=features)(x - neglect)
    recall = (sets.mask * y).sum(0) / y.sum(0)
    assert recall.min() > 0.9 - binomial_margin(0.9, y.sum(0).min(), held_y.sum(0).min())
    torch.testing.assert_close(tc.metrics.ClassCoverage(12)(sets, y), recall)


@pytest.mark.parametrize(
    "form",
    [
        lambda x, y: (x, y.bool()),
        lambda x, y: (x, y.to(torch.uint8).numpy()),
        lambda x, y: (x.double().sigmoid(), y),
        lambda x, y: (x, y.masked_fill((y == 0) & (x > 0), math.nan)),
        lambda x, y: (x, y.long().masked_fill((y == 0) & (x > 0), -100)),
    ],
)
def test_outputs_and_targets_in_any_form(form):
    x, y = tagged(500)
    x = x.clamp(-15, 15)
    assert torch.equal(calibrated(form(x, y))(form(x, y)[0]).mask, calibrated((x, y))(x).mask)


def test_masks_of_any_size_and_without_a_channel():
    small, large = tagged(30, (1, 8, 8)), tagged(30, (1, 16, 20))
    predictor = calibrated(small, (large[0], large[1][:, 0]))
    assert predictor.calibration.n == 60
    assert predictor(large[0]).mask.shape == large[0].shape
    assert predictor(torch.full((1, 1, 3, 3), math.nan)).mask.all()


def test_metrics_and_the_audit_give_the_mean_recall():
    (x, y), predictor = tagged(500), calibrated(tagged(500))
    sets, has_labels = predictor(x), y.any(1)
    report, measured = tc.audit(predictor, in_batches(x, y)), tc.metrics.summary()(sets, y)
    expected = pytest.approx((recalls(sets, y).mean(), share(sets.sizes()[has_labels])), abs=1e-5)
    assert (report.coverage, report.mean_size) == expected
    assert (measured["coverage"], measured["mean_size"]) == expected
    assert report.n == has_labels.sum()
    assert report.of_kind("class")[3][2:4] == (y[:, 3].sum(), pytest.approx(share(sets.mask[y[:, 3] == 1, 3])))


def test_errors_name_the_right_wrapper():
    x, y = tagged(50)
    with pytest.raises(ValueError, match="ConformalMultilabel"):
        tc.ConformalClassifier(nn.Identity()).calibrate([(x, y)])
    with pytest.raises(ValueError, match="ConformalClassifier"):
        calibrated((x, y.argmax(1)))
    with pytest.raises(ValueError, match="must be 0 or 1"):
        calibrated((x, 255 * y))
    for options, message in (({"correction": "full"}, "multi-label.*'holdout'"), ({"score": "aps"}, "score='logit'")):
        with pytest.raises(ValueError, match=message):
            tc.ConformalMultilabel(nn.Identity(), **options)


def test_a_single_label():
    x, y = tagged(500, (1,))
    sets = calibrated((x, y[:, 0]), min_size=0)(x)
    assert tc.metrics.Coverage()(sets, y[:, 0]) == pytest.approx(recalls(sets, y).mean())
