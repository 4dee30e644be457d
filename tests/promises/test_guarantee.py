import itertools
import re

import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal.features import PCA, Confidence, Groups, RandomProjection

from ..models import classifier, labelled
from ..oracles import claimed

FEATURES = {
    "static": None,
    "disjoint": Groups(lambda x: x[:, 0] > 0),
    "overlapping": Groups(lambda x: x[:, :2] > 0),
    "fixed": [RandomProjection(2), Confidence()],
    "learned": PCA(2),
}
CORRECTIONS = ["auto", "none", "naive", "scaling", "loo", "holdout", "full", "full-randomized"]


@pytest.mark.parametrize(
    ("kind", "correction", "delta", "by_class"),
    list(itertools.product(FEATURES, CORRECTIONS, [None, 0.05], [False, True])),
)
@pytest.mark.slow
def test_every_combination_claims_what_holds_and_no_more(kind, correction, delta, by_class):
    options = {"features": FEATURES[kind], "correction": correction, "delta": delta, "by_class": by_class}
    if delta and correction not in ("auto", "holdout"):
        with pytest.raises(ValueError, match="cannot promise"):
            tc.ConformalClassifier(classifier(), **options)
        return
    batch = labelled(1000)[0], torch.arange(1000) % 5
    sentence = tc.ConformalClassifier(classifier(), **options).calibrate([batch]).calibration.guarantee

    is_full = correction.startswith("full")
    is_groupwise = kind == "disjoint" and not by_class and (correction == "auto" or bool(delta))
    is_proved = (
        kind == "static" or is_groupwise or correction == "holdout" or bool(delta) or (is_full and kind != "learned")
    )
    assert sentence.startswith("Proved" if is_proved else "Estimated, not proved")
    assert ("at least 90%" in sentence) == is_proved
    assert ("with probability 95%" in sentence) == bool(delta)
    assert ("true class" in sentence) == by_class
    assert ("in every group" in sentence) == (is_groupwise or (is_full and is_proved and kind != "static"))
    assert ("no more" in sentence) == (correction == "full-randomized" and is_proved)
    assert ("fitted on the calibration inputs" in sentence) == (is_full and kind == "learned")
    assert ("uncorrected bias" in sentence) == (correction == "none" and not is_proved)
    assert sentence.endswith(".")
    assert max(len(part.split()) for part in re.split(r"[.:]\n|\. ", sentence)) <= 25
    assert "of sets hold the true label" in sentence.splitlines()[0]


def test_a_regressors_hinges_are_learned_features():
    predictor = tc.ConformalRegressor(nn.Identity(), features=Confidence(), correction="full")
    assert not claimed(predictor.calibrate([(torch.randn(500), torch.randn(500))]))["overall"].is_proved


def test_an_estimate_owns_up_to_ties():
    """No input of this model is 90% certain, so only both labels cover any of them."""
    logit = torch.rand(3000) - 0.5
    batch = logit, torch.bernoulli(logit.sigmoid())
    guarantee = tc.ConformalClassifier(nn.Identity()).calibrate([batch]).calibration.guarantee
    assert "nearer 100%" in guarantee
    assert "floor=" not in guarantee
    assert not claimed(tc.ConformalClassifier(nn.Identity(), score="aps").calibrate([batch]), "expected coverage")


def test_a_method_that_does_not_correct_small_groups_owns_up_to_them():
    batch = torch.randn(500), torch.randn(500), torch.arange(500) < 19
    predictor = tc.ConformalRegressor(nn.Identity(), features=["auto", Groups()], correction="scaling")
    assert "only 19 samples may fall 5 points short" in predictor.calibrate([batch]).calibration.guarantee


def test_a_coverage_given_as_alpha_is_pointed_out(batch):
    assert (
        "If you meant 90%, pass alpha=0.1."
        in tc.ConformalClassifier(classifier(), 0.9).calibrate([batch]).calibration.guarantee
    )
