import math
import pickle
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchconformal as tc
from torchconformal.features import PCA

from ..models import assert_same_sets, calibrated, classifier, labelled, share
from ..oracles import binomial_margin


@pytest.mark.parametrize("options", [{"score": "aps"}, {"features": PCA(10), "correction": "full-randomized"}])
@pytest.mark.slow
def test_a_predictor_that_is_loaded_for_each_input_still_covers(options, monkeypatch):
    """Its every draw is then the first of the stream. Here that is the worst one."""
    monkeypatch.setattr(np.random, "default_rng", lambda seed, real=np.random.default_rng: Stuck(real(seed)))
    coverage = []
    for _ in range(10):
        x, y = labelled(500)
        coverage.append(share(calibrated(classifier(), *labelled(100), **options)(x).covers(y)))
    assert np.mean(coverage) > 0.9 - binomial_margin(0.9, 1000, 5000)


class Stuck:
    def __init__(self, generator):
        self.uniform, self.standard_normal = generator.uniform, generator.standard_normal
        self.integers, self.permutation = generator.integers, generator.permutation

    def random(self, size):
        return np.full(size, 0.999)


@pytest.mark.parametrize("options", [{"score": "aps"}, {"correction": "full-randomized", "features": PCA(3)}])
def test_randomized_sets_repeat_under_a_seed_and_leave_global_state_alone(options):
    x, y = labelled(600)
    loader = DataLoader(TensorDataset(x, y), batch_size=64)
    model = classifier()
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first, again, other = (
        tc.ConformalClassifier(model, seed=seed, **options).calibrate(loader)(x).mask for seed in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (np.random.get_state()[1] == before[1]).all()
    assert random.getstate() == before[2]


def test_the_model_runs_in_eval_mode_and_is_left_as_it_was():
    model, (x, y) = classifier().train(), labelled(500)
    state = {name: value.clone() for name, value in model.state_dict().items()}
    predictor = calibrated(model, x, y).train()
    assert_same_sets(predictor(x), calibrated(classifier(), x, y)(x))
    assert all(module.training for module in model.modules())
    assert not any(module._forward_pre_hooks or module._forward_hooks for module in model.modules())
    torch.testing.assert_close(dict(model.state_dict()), state)
    assert all(ours is theirs for ours, theirs in zip(predictor.parameters(), model.parameters(), strict=True))


def test_forward_before_calibration():
    with pytest.raises(RuntimeError, match="not calibrated"):
        tc.ConformalClassifier(classifier())(torch.zeros(1, 6))


class Tagged(tc.ConformalClassifier):
    pass


def test_a_pickle_keeps_a_subclass_its_attributes_and_the_options_of_an_uncalibrated_predictor(batch):
    predictor = Tagged(classifier(), 0.2, layer="0", score="margin")
    predictor.tag = "mine"
    copied = pickle.loads(pickle.dumps(predictor))
    assert (type(copied), copied.tag) == (Tagged, "mine")
    assert_same_sets(copied.calibrate([batch])(batch[0]), predictor.calibrate([batch])(batch[0]))


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf, -1e9])
def test_an_unusual_row_alone_gets_the_set_that_it_gets_in_a_batch(value):
    logits = 3 * torch.randn(1000, 4)
    predictor = calibrated(nn.Identity(), logits, torch.distributions.Categorical(logits=logits).sample())
    logits[0, 1:] = value
    assert_same_sets(predictor(logits[:1]), tc.LabelSets(*(field[:1] for field in predictor(logits))))
