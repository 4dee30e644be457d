import math

import numpy as np
import pytest
import torch
from scipy.linalg import subspace_angles
from torch import nn

import torchconformal as tc
from torchconformal._api.predictors.base import server_of
from torchconformal._core.randomness import is_held_out
from torchconformal._tasks.confidence import classifier_confidence
from torchconformal.features import PCA, Confidence, Custom, Groups, Penultimate, RandomProjection
from torchconformal.features._base import Pilot

from ..models import assert_same_sets, classifier, in_batches, labelled, share
from ..oracles import binomial_margin


@pytest.mark.parametrize(
    ("features", "n", "rank"),
    [
        ("auto", 80, 1),
        ("auto", 199, 1 + 11),
        ("auto", 1000, 1 + 5 + 11),
        (PCA(3), 500, 4),
        (RandomProjection(4), 500, 5),
        (Penultimate(), 500, 17),
        (Confidence(), 500, 11),
        ([Custom(lambda x: x[:, :2]), Custom(lambda x: x[:, 1]), Groups(lambda x: x[:, 0] > 0)], 500, 4),
        ([], 500, 1),
    ],
)
def test_rank(features, n, rank):
    predictor = tc.ConformalClassifier(classifier(), features=features).calibrate(in_batches(*labelled(n)))
    assert predictor.calibration.rank == rank


def head_of(predictor):
    return server_of(predictor).conformalizer.levels[0].rules[0].head


@pytest.mark.parametrize("feature_map", [Penultimate(), RandomProjection(4)])
def test_a_wrapper_is_fit_threshold_on_the_penultimate_features(feature_map):
    model, (x, y) = classifier(), labelled(600)
    with torch.no_grad():
        features, scores = model[:-1](x).double(), -model(x).double().log_softmax(1)[range(600), y]
    if isinstance(feature_map, RandomProjection):
        features = features @ feature_map.directions(16, seed=5)
    predictor = tc.ConformalClassifier(model, features=feature_map, seed=5).calibrate([(x, y)])
    head = tc.fit_threshold(features, scores, seed=5)(features)
    torch.testing.assert_close(head_of(predictor)(features), head)
    # It raises only the lowest 2% of the thresholds, and those of the 1% of unfamiliar rows.
    raised = predictor(x).threshold - head
    assert raised.min() > -1e-9
    assert share(raised > 1e-9) <= 0.03 + share(head <= scores.min())


def test_pca_finds_the_principal_subspace_and_drops_rounding_error():
    signal = (torch.randn(2000, 5) * torch.tensor([30, 20, 10, 1, 1])) @ torch.linalg.qr(torch.randn(80, 5)).Q.T + 3
    view = Pilot(signal)
    expected = np.linalg.svd((signal - signal.mean(0)).numpy(), full_matrices=False)[2][:3].T
    assert subspace_angles(PCA(3).prepare(view, 0).directions.numpy(), expected).max() < 1e-4
    assert PCA(30).prepare(view, 0).directions.shape == (80, 5)


@pytest.mark.parametrize("features", ["auto", ["auto", tc.features.Learned()]])
def test_held_out_rows_have_no_say_in_the_features(features):
    (x, y), is_held = labelled(600), is_held_out(torch.arange(600), seed=0)
    changed = torch.where(is_held[:, None], 3 * torch.randn_like(x), x), torch.where(is_held, y.flip(0), y)
    first, second = (
        head_of(tc.ConformalClassifier(classifier(), correction="holdout", features=features).calibrate([batch]))
        for batch in ((x, y), changed)
    )
    torch.testing.assert_close(first.weight, second.weight)
    assert abs(first.bias - second.bias) > 1e-6


def test_confidence_by_hand():
    probability = torch.tensor([[0.07, 0.5, 0.35, 0.06, 0.02]]).double()
    entropy = -(probability * probability.log()).sum().item()
    assert classifier_confidence(probability.log(), 1 - probability, 0.1)[0].tolist() == pytest.approx(
        [0.5, entropy, 0.5, 0.65, 0.65, 0.93, 0.94, 0.94, 0.98, 0.98]
    )


@pytest.mark.parametrize("others", [[], ["auto"]])
def test_groups_from_a_function_the_batch_or_a_matrix_agree(others):
    x, y = labelled(900)

    def ids(x):
        return 10 * (x[:, 0] > 0).long() - 7 * (x[:, 1] > 0).long()

    def predictor(groups, loader):
        return tc.ConformalClassifier(classifier(), features=[*others, groups]).calibrate(loader)

    expected = predictor(Groups(ids), [(x, y)])(x)
    assert_same_sets(
        predictor(Groups(), in_batches(x, y, ids(x).float()[:, None]))(x, groups=ids(x).tolist()), expected
    )
    matrix = ids(x)[:, None] == ids(x).unique()
    assert_same_sets(predictor(Groups(), [{"x": x, "y": y, "groups": matrix}])(x, groups=matrix.int()), expected)


def test_overlapping_groups_are_each_covered():
    def draw(n):
        member = torch.rand(n, 3) < 0.3
        return torch.zeros(n), torch.randn(n) * (1 + member.float() @ torch.tensor([0.0, 2, 6])), member

    prediction, y, member = draw(20_000)
    predictor = tc.ConformalRegressor(nn.Identity(), features=Groups()).calibrate([draw(5000)])
    coverage = predictor(prediction, groups=member).covers(y).float() @ member.float() / member.sum(0)
    assert (coverage - 0.9).abs().max() < binomial_margin(0.9, 1500, 6000)


@pytest.mark.parametrize("correction", ["auto", "loo", "holdout", "full-randomized"])
@pytest.mark.parametrize("as_matrix", [False, True])
def test_unseen_and_tiny_groups_get_infinite_intervals(correction, as_matrix):
    def form(ids):
        return ids[:, None] == torch.arange(4) if as_matrix else ids

    batch = torch.zeros(403), torch.randn(403), form(torch.tensor([0, 1] * 200 + [2] * 3))
    with pytest.warns(tc.CalibrationWarning, match="Too few calibration samples in groups.* 2"):
        predictor = tc.ConformalRegressor(nn.Identity(), features=Groups(), correction=correction).calibrate([batch])
    assert (predictor(torch.zeros(4), groups=form(torch.arange(4))).upper == math.inf).tolist() == [0, 0, 1, 1]


def test_signed_needs_twice_the_samples_in_a_group():
    batch = torch.randn(400), torch.randn(400), torch.arange(400) < 18
    with pytest.warns(tc.CalibrationWarning, match="groups 1: each needs 19"):
        tc.ConformalRegressor(nn.Identity(), score="signed", features=["auto", Groups()]).calibrate([batch])


def test_one_wild_row_does_not_cost_the_features():
    model, x = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 1)), torch.randn(3000, 6)
    wild = x.clone()
    wild[10:12, 3] = -99999
    clean, spoilt = (
        tc.ConformalRegressor(model, features=PCA(15)).calibrate([(inputs, torch.randn(3000))]) for inputs in (x, wild)
    )
    assert spoilt.calibration.rank >= clean.calibration.rank > 15


def test_misused_groups():
    x, y = labelled(100)
    predictor = tc.ConformalClassifier(classifier(), features=Groups())
    for groups, message in [(x[:, 0], "whole-number ids"), (y[:5], "first dim")]:
        with pytest.raises((ValueError, TypeError), match=message):
            predictor.calibrate([(x, y, groups)])
    predictor.calibrate([(x, y, x[:, 0] > 0)])
    for groups, message in [(None, "needs each row's group"), (x > 0, "same form"), ([1], "first dimension")]:
        with pytest.raises(ValueError, match=message):
            predictor(x, groups=groups)
    with pytest.raises(ValueError, match="knows of no such groups"):
        tc.ConformalClassifier(classifier()).calibrate([(x, y, y)])(x, groups=y)
