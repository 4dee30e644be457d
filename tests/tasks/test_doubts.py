"""A model whose outputs are not predictions of the targets gets one warning, and a sound one gets none."""

import warnings

import pytest
import torch
from torch import nn

import torchconformal as tc

from ..inputs.advice import complaint
from ..oracles import binomial_margin, mean_margin

N = 2000


def warnings_of(wrapper, outputs, target, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        wrapper(nn.Identity(), **options).calibrate([(outputs, target)])
    return [str(warning.message) for warning in caught if issubclass(warning.category, tc.CalibrationWarning)]


@pytest.mark.parametrize(
    "mistake",
    [
        lambda mean, y: (mean.log(), y),
        lambda mean, y: ((mean - y.mean()) / y.std(), y),
        lambda mean, y: (mean, (y - y.mean()) / y.std()),
        lambda mean, y: (mean.flip(0), y),
    ],
    ids=["log", "standardised outputs", "standardised targets", "unrelated"],
)
@pytest.mark.slow
def test_a_regressor_in_other_units(mistake):
    mean = (5 + torch.randn(N) / 2).exp()
    y = mean * (torch.randn(N) / 10).exp()
    (message,) = warnings_of(tc.ConformalRegressor, *mistake(mean, y))
    assert all(part in message for part in ("no better than a constant", "output=", "unpack="))
    assert warnings_of(tc.ConformalRegressor, mean.log(), y, output=torch.exp) == []


def test_an_argmax():
    y = torch.randint(5, (N,))
    (message,) = warnings_of(tc.ConformalRegressor, torch.where(torch.rand(N) < 0.9, y, 0), y)
    assert "argmax" in message
    with pytest.raises(ValueError, match=r"argmax.*output="):
        warnings_of(tc.ConformalClassifier, y, y)


@pytest.mark.parametrize("is_lucky", [False, True])
def test_an_embedding(is_lucky):
    """Each class has its own place, which may happen to lie along the axis with its number."""
    y, places = torch.randint(5, (N,)), torch.randn(5, 32)
    places[0, 0] = 5 if is_lucky else 0
    (message,) = warnings_of(tc.ConformalClassifier, places[y] + torch.randn(N, 32) / 2, y)
    assert "an embedding" in message


def test_sets_that_are_always_full():
    logit = torch.randn(N) / 2
    (message,) = warnings_of(tc.ConformalClassifier, logit, torch.bernoulli(logit.sigmoid()))
    assert "Nearly every set holds every label" in message


def test_multi_label_logits_of_the_wrong_sign():
    logits = 3 * torch.randn(N, 6)
    y = torch.bernoulli(logits.sigmoid())
    assert warnings_of(tc.ConformalMultilabel, logits, y) == []
    assert "no better than a constant" in warnings_of(tc.ConformalMultilabel, -logits, y)[0]


def test_sound_models_that_lose_to_a_constant_in_one_way():
    rare = torch.randn(10 * N) - 5  # its top label is always the common one
    assert warnings_of(tc.ConformalClassifier, rare, torch.bernoulli(rare.sigmoid())) == []
    logits = 2 * torch.randn(N, 5)
    assert (
        warnings_of(tc.ConformalClassifier, 20 * logits, torch.distributions.Categorical(logits=logits).sample()) == []
    )
    chance = torch.rand(N) / 2  # the median, 0, has the smaller absolute error
    assert warnings_of(tc.ConformalRegressor, chance, torch.bernoulli(chance)) == []


class Wrapped(nn.Module):
    def forward(self, scores):
        return {"logits": scores}


@pytest.mark.parametrize("model", [nn.Identity(), Wrapped()], ids=["bare", "in a dict"])
@pytest.mark.parametrize("squash", [lambda logits: (logits / 20).clamp(-1, 1), lambda logits: (logits - 4).sigmoid()])
def test_cosines_and_sigmoid_scores_get_a_line_that_shrinks_the_sets(model, squash):
    # As in retrieval, a query's scores share an offset, and some queries are far clearer than others.
    logits = torch.randn(2 * N, 50) * (1 + 4 * torch.rand(2 * N, 1)) + torch.randn(2 * N, 1)
    y, scores = torch.distributions.Categorical(logits=logits).sample(), squash(logits)

    def sets(**options):
        return tc.ConformalClassifier(model, features=None, **options).calibrate([(scores[:N], y[:N])])(scores[N:])

    message = complaint(sets)
    assert "cosines or sigmoid scores" in message
    with warnings.catch_warnings(action="ignore"):
        before = sets().sizes().double()
    with warnings.catch_warnings(action="error", category=tc.CalibrationWarning):
        after = sets(output=eval(message.partition("output=")[2].removesuffix(".")))
    saved = before - after.sizes()
    assert saved.mean() > mean_margin(saved)
    assert after.covers(y[N:]).double().mean() > 0.9 - binomial_margin(0.9, N, N)


def test_logits_that_are_rightly_small_get_no_advice_on_their_scale():
    logits = 2 * torch.rand(N, 5) - 1
    assert warnings_of(tc.ConformalClassifier, logits, torch.distributions.Categorical(logits=logits).sample()) == []
