"""The audit of probabilities and distributions."""

import json

import numpy as np
import pytest
import torch
from sklearn.calibration import calibration_curve
from sklearn.metrics import log_loss
from torch import nn

import torchconformal as tc

from ..oracles import binomial_margin
from .test_labels import calibrated, draw


def test_the_figures_are_scikit_learns():
    predictor, (logits, labels) = calibrated(*draw(1000, 4)), draw(3000, 4)
    report, probabilities = tc.audit(predictor, [(logits, labels)]), predictor(logits)
    assert report.loss == pytest.approx(log_loss(labels, probabilities))
    observed, stated = calibration_curve(nn.functional.one_hot(labels).flatten(), probabilities.flatten(), n_bins=10)
    np.testing.assert_allclose(
        [(each.stated, each.observed) for each in report.rows[0].bins], np.c_[stated, observed], atol=1e-5
    )
    assert report.is_kept
    assert json.loads(json.dumps(report.to_dict()))["rows"][1]["kind"] == "hard"


def test_other_data_is_found_off_and_little_data_is_undecided():
    predictor, (logits, labels) = calibrated(*draw(1000, 4)), draw(3000, 4)
    report = tc.audit(predictor, [(2 * logits, labels)])
    assert report.is_kept is False
    assert report.verdict.startswith("The probabilities are off")
    assert tc.audit(predictor, [(logits[:30], labels[:30])]).is_kept is None


def test_a_group_that_is_off_is_named_though_the_whole_is_right():
    def mixed(n):
        x, is_noisy = 5 * torch.randn(n), torch.rand(n) < 0.2
        return x, x + torch.where(is_noisy, 3.0, 1.0) * torch.randn(n), is_noisy

    predictor, (x, y, is_noisy) = tc.CalibratedRegressor(nn.Identity()).calibrate([mixed(3000)[:2]]), mixed(3000)
    report = tc.audit(predictor, [(x, y)], groups={"noisy": is_noisy})
    assert report.is_kept
    assert "Most off: group noisy" in report.verdict
    assert report.loss == pytest.approx(float(tc.metrics.CRPS()(predictor(x), y)), rel=1e-4)
    assert [text.get_text() for text in report.plot("group").axes[0].get_legend().texts] == ["group noisy", "ideal"]


def test_targets_that_err_in_opposite_ways_do_not_cancel():
    def pair(n, shift):
        x = 5 * torch.randn(n, 2)
        return [(x, x + torch.randn(n, 2) + torch.tensor([shift, -shift]))]

    report = tc.audit(tc.CalibratedRegressor(nn.Identity()).calibrate(pair(2000, 0.0)), pair(2000, 0.4))
    assert [row.worst.is_off for row in report.rows if row.kind == "target"] == [True, True]
    assert report.is_kept is False


def test_an_atom_is_no_sign_of_a_fault():
    def censored(n):
        x = torch.randn(n, dtype=torch.float64)
        return [(x.float(), (x + 0.5 * torch.randn(n)).clamp(min=-0.1))]

    assert tc.audit(tc.CalibratedRegressor(nn.Identity()).calibrate(censored(4000)), censored(4000)).is_kept


@pytest.mark.slow
def test_clusters_of_copies_raise_few_false_alarms():
    logits, labels = draw(20_000, 3)
    predictor = tc.CalibratedClassifier(nn.Identity(), clusters=2).calibrate([(logits, labels, torch.arange(20_000))])
    trials, alarms = 100, 0
    for _ in range(trials):
        batch = [column.repeat_interleave(20, 0) for column in (*draw(60, 3), torch.arange(60))]
        alarms += any(row.worst.is_off for row in tc.audit(predictor, [batch]).rows)
    assert alarms / trials <= 0.05 + binomial_margin(0.05, trials)


def test_rare_events_that_are_many_times_as_common_as_stated():
    logits = torch.randn(20_000) - 7.5
    predictor = calibrated(logits, logits.sigmoid().bernoulli())
    new = torch.randn(20_000) - 7.5
    assert tc.audit(predictor, [(new, (new + 2.5).sigmoid().bernoulli())]).is_kept is False
