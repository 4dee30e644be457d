"""Outputs that could be misread: padded options, a changed kind, quantiles out of order, and fewer steps."""

import warnings

import pytest
import torch
from torch import nn

import torchconformal as tc

from ..inputs.advice import complaint, keywords
from ..models import share
from ..oracles import binomial_margin


def options(n, padding=-torch.inf):
    """Few questions have more than four options, so the last classes are rare."""
    count = torch.where(torch.rand(n, 1) < 0.03, 8, 2 + torch.randint(3, (n, 1)))
    logits = (2 * torch.randn(n, 8)).masked_fill(torch.arange(8) >= count, padding)
    return logits, torch.distributions.Categorical(logits=logits).sample()


@pytest.mark.parametrize("padding", [-torch.inf, -1e9])
@pytest.mark.parametrize("features", ["auto", None])
@pytest.mark.filterwarnings("ignore:Too few calibration")
def test_options_that_do_not_exist_stay_out(padding, features, tmp_path):
    predictor = tc.ConformalClassifier(nn.Identity(), 0.05, by_class=True, features=features)
    predictor.calibrate([options(1000, padding)]).save(tmp_path / "file")
    predictor, (logits, y) = tc.load(tmp_path / "file", nn.Identity()), options(2000, padding)
    for sets in (predictor(logits), predictor.online().replay([(logits, y)])):
        assert not sets.mask[logits == padding].any()
        assert sets.mask[logits[:, 7] > padding, 7].all()
        assert share(sets.covers(y)) > 0.95 - binomial_margin(0.95, 1000, 2000)
    assert predictor(torch.full((1, 8), torch.nan)).mask.all()
    assert "never masks the true label" in predictor.calibration.guarantee
    if features is None:
        assert predictor(logits).mask[predictor.p_values(logits) > 0.05].all()


@pytest.mark.filterwarnings("ignore:Too few calibration", "ignore:1 of 1000 calibration scores")
def test_unless_calibration_saw_a_true_one_masked():
    logits, y = options(1000)
    logits[0, 7], y[0] = -torch.inf, 7
    assert tc.ConformalClassifier(nn.Identity(), 0.05, by_class=True).calibrate([(logits, y)])(logits).mask[:, 7].all()


def test_a_score_beyond_the_range_of_probabilities_gets_the_extreme_p_value():
    normal = 0.9 * torch.rand(500), torch.zeros(500)
    predictor, scores = (
        tc.ConformalClassifier(nn.Identity(), features=None).calibrate([normal]),
        torch.tensor([1.5, 40]),
    )
    with pytest.warns(tc.CalibrationWarning, match="not probabilities"):
        assert predictor.p_values(scores)[:, 0].tolist() == pytest.approx([1 / 501] * 2)
    advice = keywords(complaint(lambda: predictor(scores)), "output=")
    mended = tc.ConformalClassifier(nn.Identity(), features=None, **advice).calibrate([normal])
    assert mended.p_values(scores)[:, 0].tolist() == pytest.approx([1 / 501] * 2)
    assert mended(scores).labels() == [[1], [1]]


@pytest.mark.parametrize(
    ("wrapper", "shape", "squash"),
    [
        (tc.ConformalClassifier, (5,), lambda logits: logits.softmax(1)),
        (tc.ConformalClassifier, (1,), torch.sigmoid),
        (tc.ConformalMultilabel, (3,), torch.sigmoid),
    ],
)
def test_a_changed_kind_of_output_is_never_silent(wrapper, shape, squash):
    logits = 3 * torch.randn(1000, *shape)
    y = squash(logits).multinomial(1) if shape == (5,) else logits.sigmoid().bernoulli()
    on_logits, on_probabilities = (wrapper(nn.Identity()).calibrate([(x, y)]) for x in (logits, squash(logits)))
    with warnings.catch_warnings(action="error", category=tc.CalibrationWarning):
        for row in torch.cat([logits[:300], torch.full((50, *shape), torch.nan)]).split(1):
            on_logits(row), on_probabilities(squash(row))
    with pytest.warns(tc.CalibrationWarning, match="not probabilities"):
        on_probabilities(logits)
    with pytest.warns(tc.CalibrationWarning, match="look like probabilities"):
        list(map(on_logits, squash(logits[:30]).split(1)))


@pytest.mark.parametrize("order", [[1, 0, 2], [2, 1, 0]])
@pytest.mark.parametrize("side", ["both", "upper"])
def test_quantiles_in_any_order(order, side):
    middle, spread = torch.randn(500, 1), torch.rand(500, 1) + 0.5
    quantiles, y = middle + spread * torch.tensor([-1.6, 0, 1.6]), middle + spread * torch.randn(500, 1)
    ours, expected = (
        tc.ConformalRegressor(nn.Identity(), score="cqr", side=side).calibrate([(x, y)])(x)
        for x in (quantiles[:, order], quantiles)
    )
    torch.testing.assert_close(tuple(ours), tuple(expected))


def test_a_forecast_of_fewer_steps_is_advised_to_slice():
    x = torch.randn(300, 12)
    predictor = tc.ConformalRegressor(nn.Identity(), features=None).calibrate([(x, x + torch.randn(300, 12))])
    message = complaint(lambda: predictor(x[:, :3]))
    assert "positions" not in message
    assert eval(message.partition("as in ")[2].rstrip("."), {"intervals": predictor(x)}).shape == (300, 3)
