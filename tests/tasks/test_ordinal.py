"""Ordered classes."""

import pytest
import torch
from torch import nn

import torchconformal as tc

from ..inputs.advice import complaint, keywords
from ..oracles import binomial_margin

GRADES = 7
EDGES = torch.linspace(-4, 4, GRADES - 1)


def jumbled(n):
    """The likely classes lie anywhere, so most sets would have a gap."""
    logits = 2 * torch.randn(n, GRADES)
    return logits, torch.distributions.Categorical(logits=logits).sample()


def spans(mask):
    """From each set's lowest label to its highest."""
    return torch.tensor([[any(row[: k + 1]) and any(row[k:]) for k in range(GRADES)] for row in mask.tolist()])


def calibrated(**options):
    return tc.ConformalClassifier(nn.Identity(), **options).calibrate([jumbled(1000)])


@pytest.mark.parametrize(
    "options",
    [{}, {"by_class": True}, {"features": None, "score": "aps"}, {"min_size": 2, "alpha": [0.5, 0.6]}],
    ids=str,
)
def test_no_set_has_a_gap_also_online(options):
    x, y = jumbled(300)
    usual, predictor = calibrated(**options)(x).mask, calibrated(ordinal=True, **options)
    assert not torch.equal(usual, spans(usual))
    online = predictor.online()
    served = online(x)
    online.update(y)
    for sets in (predictor(x), served):
        assert torch.equal(sets.mask, spans(sets.mask))
    assert online.status.coverage == pytest.approx(float(served.covers(y).double().mean()))


def test_filling_gaps_adds_no_coverage_beyond_the_target():
    """Split conformal prediction covers exactly 701 of its own 1,000 rows, give or take the one on the threshold."""
    x, y = jumbled(1000)
    ordered, unordered = (
        tc.ConformalClassifier(nn.Identity(), 0.3, features=None, ordinal=ordinal).calibrate([(x, y)])(x)
        for ordinal in (True, False)
    )
    assert 700 <= ordered.covers(y).sum() <= 701 < spans(unordered.mask).gather(1, y[:, None]).sum()


@pytest.mark.parametrize("by_class", [False, True])
def test_p_values_agree_with_the_sets(by_class):
    predictor, (x, y) = calibrated(ordinal=True, features=None, by_class=by_class), jumbled(500)
    p = predictor.p_values(x)
    assert torch.equal(p > 0.1, predictor(x).mask)
    assert torch.equal(predictor.p_values(x, targets=y), p.gather(1, y[:, None])[:, 0])


def test_pixels_have_no_gaps():
    logits, labels = jumbled(60 * 16)
    pixels, truth = logits.view(60, 4, 4, GRADES).movedim(3, 1), labels.view(60, 4, 4)
    sets = tc.ConformalClassifier(nn.Identity(), ordinal=True).calibrate([(pixels, truth)])(pixels)
    rows = sets.mask.movedim(1, 3).flatten(0, 2)
    assert torch.equal(rows, spans(rows))


def ordered_logit(n):
    """The logits of a grade above each edge, and grades that follow them."""
    logits = 3 * torch.randn(n, 1) - EDGES
    return logits, (logits.sigmoid() > torch.rand(n, 1)).sum(1)


@pytest.mark.parametrize("head", [torch.clone, torch.neg, torch.sigmoid])
@pytest.mark.parametrize(("ordinal", "has_levels"), [(True, False), (True, True), (False, False)])
def test_the_advice_on_a_cumulative_head(head, ordinal, has_levels):
    (logits, y), (new, truth) = ordered_logit(2000), ordered_logit(2000)
    batches = [(head(logits), (y[:, None] > torch.arange(GRADES - 1)).float() if has_levels else y)]
    message = complaint(lambda: tc.ConformalClassifier(nn.Identity(), ordinal=ordinal).calibrate(batches))
    advice = keywords(message, "output=") | (keywords(message, "unpack=") if has_levels else {})
    sets = tc.ConformalClassifier(nn.Identity(), ordinal=ordinal, features=None, **advice).calibrate(batches)(head(new))
    assert sets.covers(truth).double().mean() > 0.9 - binomial_margin(0.9, 2000, 2000)

    def true_probabilities(logits):
        return -logits.double().sigmoid().diff(prepend=torch.ones(2000, 1), append=torch.zeros(2000, 1))

    best = tc.ConformalClassifier(nn.Identity(), features=None).calibrate([(true_probabilities(logits), y)])
    assert sets.sizes().double().mean() < 1.1 * best(true_probabilities(new)).sizes().double().mean()


def test_grades_from_one_and_other_tasks():
    x, y = jumbled(100)
    classifier = tc.ConformalClassifier(nn.Identity(), ordinal=True)
    assert "number them from 0" in complaint(lambda: classifier.calibrate([(x, y + 1)]))
    for task in ("multilabel", "regression", "ranking"):
        assert "ordinal" in complaint(lambda task=task: tc.ConformalCallback(task=task, ordinal=True))
