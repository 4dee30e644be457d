"""A small model, data and options for each kind of output, to run through whatever every kind must work with."""

import math

import torch
from torch import nn

import torchconformal as tc

from .models import WIDTH, classifier, labelled, pixels, segmenter, tagger, tokens


def _network(*shape):
    return nn.Sequential(nn.Linear(WIDTH, 8), nn.Tanh(), nn.Linear(8, math.prod(shape)), nn.Unflatten(1, shape))


def _with_tags(model, x):
    return model, (x, torch.bernoulli((10 * model(x)).sigmoid()).detach())


def _with_noise(model, x, missing=0.0):
    y = model(x).detach()
    y = y + 0.1 * torch.randn_like(y) * x.flatten(1)[:, 0].abs().view(-1, *[1] * (y.ndim - 1))
    return model, (x, y.masked_fill(torch.rand_like(y) < missing, math.nan))


def _censored(model, batch):
    """Half of the targets share one value, to which the default stretches its intervals."""
    return model, (batch[0], batch[1].clamp(min=float(batch[1].median())))


def _with_patients(model, batch):
    return model, (*batch, torch.arange(len(batch[0])) % 251, 1 + torch.rand(len(batch[0])))


SETS = {
    "tokens": ("ConformalClassifier", {}, lambda: (tagger(), tokens(451, 7))),
    "pixels": ("ConformalClassifier", {}, lambda: (segmenter(), pixels(251))),
    "tags": ("ConformalMultilabel", {}, lambda: _with_tags(_network(7), torch.randn(451, WIDTH))),
    "masks": ("ConformalMultilabel", {"by_class": True}, lambda: _with_tags(segmenter(), pixels(251)[0])),
    "depth": ("ConformalRegressor", {}, lambda: _with_noise(segmenter(), pixels(251)[0], missing=0.2)),
    "forecast": ("ConformalRegressor", {}, lambda: _with_noise(_network(24, 3), torch.randn(451, WIDTH), missing=0.2)),
    "joint": (
        "ConformalRegressor",
        {"joint": True, "target_range": (-9, 9)},
        lambda: _with_noise(_network(3), torch.randn(451, WIDTH)),
    ),
    "lists": ("ConformalRanker", {"features": "auto"}, lambda: (classifier(), labelled(951))),
    "censored": ("ConformalRegressor", {}, lambda: _censored(*_with_noise(_network(1), torch.randn(451, WIDTH)))),
    "patients": (
        "ConformalRegressor",
        {"clusters": 2, "weights": 3, "alpha": [0.1, 0.2]},
        lambda: _with_patients(*_with_noise(_network(1), torch.randn(451, WIDTH))),
    ),
}
DECISIONS = {
    "automate": (
        "ConformalSelector",
        {"max_error": 0.6, "by_prediction": True},
        lambda: (classifier(), labelled(2951)),
    ),
    "flag": ("ConformalSelector", {"max_miss": 0.1, "label": 3}, lambda: (classifier(), labelled(451))),
    "trust": (
        "ConformalSelector",
        {"max_error": 0.15, "tolerance": 0.1},
        lambda: _with_noise(_network(1), torch.randn(951, WIDTH)),
    ),
}
KINDS = SETS | DECISIONS


def build(kind):
    """The model, one batch of all the data, and the options. They are the same in every process."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return *KINDS[kind][2](), KINDS[kind][1]


def calibrated(kind):
    model, batch, options = build(kind)
    return getattr(tc, KINDS[kind][0])(model, **options).calibrate([batch])


def assert_same(actual, expected):
    for ours, theirs in zip(actual, expected, strict=True):
        if theirs.dtype == torch.bool:  # a score that is tied with its threshold can be rounded either way
            assert (torch.as_tensor(ours) != theirs).double().mean() < 1e-3
        else:
            torch.testing.assert_close(torch.as_tensor(ours), theirs, rtol=1e-3, atol=1e-3)
