"""Small predictors, and the same rows given to them in different ways."""

from functools import cache

import torch
from torch import nn

import torchconformal as tc
from torchconformal.features import Custom


class FirstColumns(nn.Module):
    """Its input is the prediction, followed by the scale of its error."""

    def forward(self, x):
        return x[:, :-1]


def noisy(n, targets=1, noise=1.0, bias=0.0):
    x = torch.cat([torch.randn(n, targets), 0.2 + torch.rand(n, 1)], dim=1).double()
    return x, x[:, :-1] + bias + noise * x[:, -1:] * torch.randn(n, targets)


@cache
def regressor(targets=1, **options):
    """Shared between tests, since `online()` leaves a predictor as it is."""
    with torch.random.fork_rng([]):
        torch.manual_seed(1)
        predictor = tc.ConformalRegressor(FirstColumns(), **{"features": Custom(scale_of), **options})
        return predictor.calibrate([noisy(500, targets)])


def scale_of(x):
    return x[:, -1:]


def guessed(n, sharpness=1.0, classes=6):
    """Logits, and labels that follow them only with that `sharpness`."""
    logits = 3 * torch.randn(n, classes, dtype=torch.float64) * torch.rand(n, 1)
    return logits, torch.distributions.Categorical(logits=sharpness * logits).sample()


@cache
def classifier(**options):
    with torch.random.fork_rng([]):
        torch.manual_seed(1)
        return tc.ConformalClassifier(nn.Identity(), **options).calibrate([guessed(1000)])


def joined(results):
    return type(results[0])(*map(torch.cat, zip(*results, strict=True)))


def one_by_one(online, x, y):
    results = []
    for row, truth in zip(x.split(1), y.split(1), strict=True):
        results.append(online(row))
        online.update(truth)
    return joined(results)


def assert_equal(first, second):
    for ours, theirs in zip(first, second, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-9, atol=1e-9)
