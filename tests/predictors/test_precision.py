"""Calibrated in one precision, and served in another."""

import numpy as np
import pytest
import torch
from torch import nn
from transformers import BertConfig, BertForSequenceClassification

import torchconformal as tc

from ..lightning.modules import Module, loader, trainer
from ..models import WIDTH, classifier, labelled
from ..oracles import binomial_margin, mean_margin


def true_coverage(sets, probability):
    return float((sets.mask * probability).sum(1).mean())


@pytest.mark.parametrize("correction", ["holdout", "auto"])
@pytest.mark.parametrize("served", ["float32", "bfloat16"])
@pytest.mark.slow
def test_tied_scores_stay_in_their_sets_in_the_other_precision(served, correction):
    """There are 16 distinct inputs, so whole sixteenths of the data sit on their thresholds."""
    coverage = []
    for seed in range(8):
        model, distinct = classifier(seed), torch.randn(16, WIDTH)
        probability, rows = model(distinct).softmax(1).detach(), torch.randint(16, (2000,))
        held_out = loader((distinct[rows], probability[rows].multinomial(1)[:, 0]), batch_size=500)
        callback = tc.ConformalCallback(correction=correction)
        precision = "bf16-mixed" if served == "float32" else "32-true"
        trainer(callback, precision=precision).validate(Module(model), held_out, verbose=False)
        masks = {}
        for name in ("float32", "bfloat16"):
            with torch.autocast("cpu", torch.bfloat16, enabled=name == "bfloat16"):
                masks[name] = callback.predictor(distinct)
        coverage.append(true_coverage(masks[served], probability))
        assert "by estimate only" in callback.predictor.calibration.guarantee.partition("All this holds")[2]
    assert np.mean(coverage) > 0.9 - binomial_margin(0.9, 8 * 1000)


def test_tied_intervals():
    model, distinct = nn.Sequential(nn.Linear(WIDTH, 16), nn.Tanh(), nn.Linear(16, 1)), torch.randn(16, WIDTH)
    x = distinct.repeat(125, 1)
    y = (3 * model(x)[:, 0].detach()).round() / 3 + torch.randint(2, (2000,))
    predictor = tc.ConformalRegressor(model, correction="holdout").calibrate([(x, y)])
    exact = predictor(x)
    with torch.autocast("cpu", torch.bfloat16):
        assert predictor(x).covers(y).double().mean() >= exact.covers(y).double().mean() - 0.005
        assert predictor(x).sizes().mean() < 1.2 * exact.sizes().mean()


@pytest.mark.slow
def test_a_small_bert_keeps_its_coverage_in_bfloat16():
    """Its features differ between inputs by little more than bfloat16 rounds them."""
    losses = []
    for _ in range(14):
        sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
        model = BertForSequenceClassification(BertConfig(vocab_size=50, num_labels=12, **sizes)).eval()
        words = torch.randint(50, (4000, 8))
        with torch.no_grad():
            probability = model(words).logits.softmax(1)
        labels = probability.multinomial(1)[:, 0]
        predictor = tc.ConformalClassifier(model).calibrate([(words[:2000], labels[:2000])])
        exact = true_coverage(predictor(words[2000:]), probability[2000:])
        losses.append(exact - true_coverage(predictor.bfloat16()(words[2000:]), probability[2000:]))
    assert max(losses) < 0.005 + predictor.calibration.rank / 2000  # what the allowance tolerates
    assert np.mean(losses) < mean_margin(losses)


def test_an_ordinary_model_needs_no_allowance_and_records_its_precision():
    batch = labelled(3000)
    predictor = tc.ConformalClassifier(classifier()).calibrate([batch])
    assert predictor.calibration.precision == "float32"
    assert "precision" not in predictor.calibration.guarantee
    with torch.autocast("cpu", torch.bfloat16):
        calibration = predictor.calibrate([batch]).calibration
    assert calibration.precision == "bfloat16"
    assert "calibrated in bfloat16" in calibration.guarantee


class InUnits(nn.Linear):
    def forward(self, x):
        return super().forward(x).float() * 10.13


def test_autocast_is_noticed_though_the_model_goes_on_in_float32():
    model, x = InUnits(1, 1).requires_grad_(False), torch.randn(1000, 1)
    model.weight.fill_(1)
    model.bias.fill_(100)
    predictor = tc.ConformalRegressor(model, features=None).calibrate([(x, y := model(x) + torch.randn(1000, 1))])
    with torch.autocast("cpu", torch.bfloat16):
        with pytest.warns(tc.CalibrationWarning, match="bfloat16, which is too coarse"):
            assert predictor(x).covers(y).double().mean() < 0.9 - binomial_margin(0.9, 1000)
        assert predictor.calibrate([(x, y)])(x).covers(y).double().mean() >= 0.9  # as the warning advises
