"""Clusters and weights. With uniform scores, a threshold's true coverage is known exactly."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import torchconformal as tc

from ..models import in_batches, share
from ..oracles import binomial_margin, mean_margin

NORMAL = torch.distributions.Normal(0.0, 1.0)


def unequal_clusters(count):
    """Nine in ten have 2 rows and scores in [0, 1]. The others have 200, in [0, 0.1], and would drown them."""
    is_large = torch.rand(count) < 0.1
    cluster = torch.arange(count).repeat_interleave(torch.where(is_large, 200, 2))
    level = torch.rand(count)[cluster]
    return cluster, torch.where(is_large[cluster], 0.1 * torch.rand(len(cluster)), level)


def coverage_of_a_new_cluster(threshold):
    return float((0.9 * threshold.clamp(0, 1) + 0.1 * (10 * threshold).clamp(0, 1)).mean())


def test_the_static_threshold_by_hand():
    """Ten clusters need a weight of 0.7 x 11 = 7.7. The first seven give 7, and the eighth a quarter a row."""
    scores, cluster = [*range(1, 8), 10, 11, 12, 13, 20, 21], [*range(7), 7, 7, 7, 7, 8, 9]
    assert tc.fit_threshold(None, scores, 0.3, clusters=cluster)() == 12
    # A total of 10, and a new point as heavy as the heaviest: 0.5 x 14 = 7.
    assert tc.fit_threshold(None, [1, 2, 3, 4, 5], 0.5, weights=[4, 1, 2, 3, 0])() == 3


@pytest.mark.parametrize("option", [{"clusters": np.arange(19)}, {"weights": np.full(19, 0.3)}])
def test_rows_that_count_alike_get_the_plain_threshold(option):
    assert tc.fit_threshold(None, range(1, 20), **option)() == 18


@pytest.mark.parametrize("correction", ["static", "holdout", "loo"])
@pytest.mark.slow
def test_a_new_cluster_is_covered_whatever_the_sizes(correction):
    coverage, ignoring = [], []
    for seed in range(300 if correction == "static" else 100):
        cluster, scores = unequal_clusters(80)
        features = None if correction == "static" else torch.randn(80, 2)[cluster]
        options = {"correction": "auto" if correction == "static" else correction, "seed": seed}
        for results, clusters in ((coverage, cluster), (ignoring, None)):
            head = tc.fit_threshold(features, scores, clusters=clusters, **options)
            results.append(coverage_of_a_new_cluster(head(torch.randn(200, 2))))
    assert np.mean(ignoring) + mean_margin(ignoring) < 0.9 < np.mean(coverage) + mean_margin(coverage)
    if correction == "static":
        assert np.mean(coverage) < 0.9 + 2 / 81 + mean_margin(coverage)


@pytest.mark.parametrize("has_features", [False, True])
@pytest.mark.slow
def test_delta_holds_with_clusters(has_features):
    trials, short = 200, []
    for seed in range(trials):
        cluster, scores = unequal_clusters(200)
        features = torch.randn(200, 1)[cluster] if has_features else None
        head = tc.fit_threshold(features, scores, delta=0.1, clusters=cluster, seed=seed)
        short.append(coverage_of_a_new_cluster(head(torch.randn(200, 1))) < 0.9)
        assert head(torch.zeros(1, 1)).isfinite()
    assert np.mean(short) < 0.1 + binomial_margin(0.1, trials)


@pytest.mark.parametrize("correction", ["static", "holdout", "loo"])
@pytest.mark.slow
def test_weights_cover_the_population_that_they_describe(correction):
    """Hard samples, with scores in [1, 2], are a fifth of the sample and half of the population."""
    coverage = []
    for seed in range(100):
        is_hard = torch.rand(300) < 0.2
        features = None if correction == "static" else torch.randn(300, 2)
        options = {"correction": "auto" if correction == "static" else correction, "seed": seed}
        head = tc.fit_threshold(features, torch.rand(300) + is_hard, weights=1 + 3 * is_hard, **options)
        coverage.append(float((head(torch.randn(200, 2)) / 2).clamp(0, 1).mean()))
    assert 0.9 - mean_margin(coverage) < np.mean(coverage) < 0.9 + 4 / 240 + mean_margin(coverage)
    assert "by their weights" in head.calibration.guarantee


def patients(count, rows):
    patient = torch.arange(count).repeat_interleave(rows)
    return torch.randn(count, 8)[patient] + 0.1 * torch.randn(len(patient), 8), torch.randn(count)[patient], patient


def windows(count, rows):
    """Of one series. Windows that overlap share their errors, and a block of them is a cluster."""
    smooth = nn.functional.avg_pool1d(torch.randn(9, count * rows + 29), 30, stride=1).T * 30**0.5
    return smooth[:, :8], smooth[:, 8], torch.arange(count * rows) // rows


@pytest.mark.parametrize("draw", [patients, windows])
@pytest.mark.slow
def test_the_default_covers_new_patients_and_blocks(draw):
    model, coverage = nn.Linear(8, 1), []
    for _ in range(50):
        x, error, cluster = draw(40, 100)
        loader = in_batches(x, model(x).detach()[:, 0] + error, cluster, size=330)  # clusters span batches
        predictor = tc.ConformalRegressor(model, clusters=2).calibrate(loader)
        coverage.append(share(2 * NORMAL.cdf(predictor(torch.randn(500, 8)).sizes() / 2) - 1))
    assert np.mean(coverage) > 0.9 - mean_margin(coverage)
    assert predictor.calibration.n == 40
    assert "within a new cluster" in predictor.calibration.guarantee


@pytest.mark.slow
def test_the_learner_keeps_clusters_whole():
    """Otherwise a row's own patient would tell its score."""
    model, coverage = nn.Linear(8, 1), []
    for _ in range(10):
        x, error, cluster = patients(300, 10)
        predictor = tc.ConformalRegressor(model, clusters=2).calibrate([(x, model(x).detach()[:, 0] + error, cluster)])
        coverage.append(share(2 * NORMAL.cdf(predictor(torch.randn(500, 8)).sizes() / 2) - 1))
    assert np.mean(coverage) > 0.9 - mean_margin(coverage)


def test_selectors_and_names_in_any_form():
    x, y, patient = patients(60, 5)
    weight, model = torch.rand(300), nn.Linear(8, 1)
    expected = tc.ConformalRegressor(model, clusters=2, weights=3).calibrate([(x, y, patient, weight)])(x)
    batch = {"x": x, "y": y, "patient": [f"p{number}" for number in patient], "weight": weight.numpy()}
    predictor = tc.ConformalRegressor(model, clusters="patient", weights=lambda batch: batch["weight"])
    torch.testing.assert_close(predictor.calibrate([batch])(x), expected)


def test_too_few_clusters():
    with pytest.warns(tc.CalibrationWarning, match="Too few calibration clusters.*9 are needed"):
        assert tc.fit_threshold(None, torch.rand(800), clusters=torch.arange(800) % 8)() == math.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, -1, 1]}, "not negative, got -1.0 in row 1"),
        ({"weights": [1, 1, math.nan]}, "finite and not negative"),
        ({"weights": [0, 0, 0]}, "all zero|every weight zero"),
        ({"weights": [1, 1]}, "one value for each of the 3"),
        ({"clusters": [0.5, 1, 2]}, "whole numbers or names"),
    ],
)
def test_bad_values(options, message):
    ((name, values),) = options.items()
    with pytest.raises(ValueError, match=message):
        tc.fit_threshold(None, [1, 2, 3], **options)
    with pytest.raises(ValueError, match=message):
        tc.ConformalRegressor(nn.Identity(), **{name: 2}).calibrate([(torch.zeros(3), torch.ones(3), values)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": 2, "correction": "full"}, "does not work with clusters.*'holdout'"),
        ({"weights": 2, "correction": "scaling"}, "does not work with clusters, weights"),
        ({"weights": 2, "delta": 0.1}, "delta does not work with weights"),
        ({"clusters": [1, 2, 3]}, "put it in the batches"),
    ],
)
def test_what_cannot_be_supported_is_refused_before_any_data(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tc.ConformalRegressor(nn.Identity(), **options)


def test_a_group_of_few_patients_is_too_small_however_many_rows_it_has():
    x, y, patient = patients(100, 30)
    predictor = tc.ConformalRegressor(nn.Linear(8, 1), features=["auto", tc.features.Groups()], clusters=3)
    with pytest.warns(tc.CalibrationWarning, match=r"in groups.* 1: each needs 9"):
        predictor.calibrate([(x, y, patient < 3, patient)])
    assert predictor(x[:2], groups=[0, 1]).sizes().isinf().tolist() == [False, True]


def test_a_group_reckons_with_the_heaviest_sample_of_any_group():
    """Group 0 has 19 rows of weight 1. With a new one of weight 2, it needs 0.9 x 21 of them."""
    weights = torch.ones(60).index_fill(0, torch.tensor(59), 2)
    head = tc.fit_threshold(torch.arange(60) >= 19, torch.arange(1, 61), weights=weights)
    assert head([0.0]) == 19


@pytest.mark.filterwarnings("ignore:This is data that the predictor was calibrated on")
@pytest.mark.slow
def test_each_sample_of_a_cluster_counts_once_however_many_labels_it_has():
    y = torch.where(torch.arange(2000)[:, None] % 2 == 0, torch.arange(13) > 0, torch.arange(13) == 0)
    logits = torch.randn(2000, 13) - 10 * (torch.arange(13) == 0)  # the lone label is hard
    batch = logits, y, torch.arange(2000) // 4
    predictor = tc.ConformalMultilabel(nn.Identity(), features=None, clusters=2).calibrate([batch])
    assert share(predictor(logits).recall(y)) == pytest.approx(0.9 * 501 / 500, abs=1e-3)
    assert tc.audit(predictor, [batch]).coverage == pytest.approx(share(predictor(logits).recall(y)))


@pytest.mark.parametrize("correction", ["auto", "none"])
def test_a_class_of_few_patients_is_too_rare_however_many_rows_it_has(correction):
    patient = torch.arange(2000) // 20
    label = torch.where(patient < 2, 2, torch.randint(2, (2000,)))
    logits = torch.randn(2000, 3) + nn.functional.one_hot(label)
    predictor = tc.ConformalClassifier(nn.Identity(), by_class=True, clusters=2, correction=correction)
    with pytest.warns(tc.CalibrationWarning, match="Too few calibration samples in classes 2:"):
        predictor.calibrate([(logits, label, patient)])
    assert predictor(logits).threshold.isinf().all(0).tolist() == [False, False, True]
