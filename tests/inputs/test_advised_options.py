"""Where a message suggests an option, the input that caused it calibrates with that option."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchconformal as tc
import torchconformal.plot
from torchconformal import features

from ..lightning.modules import HELD_OUT
from ..models import classifier, pixels, segmenter, tagger, tokens
from .advice import NAMES, C, M, R, X, Y, complaint, keywords, noisy
from .stand_ins import Returning


def coarse(wrap):
    x, y = pixels(60)
    return Returning(wrap, segmenter()[:3]), (x, y)


def with_void():
    x, y = pixels(60)
    return segmenter(), (x, y.masked_fill(y < 0, 255).byte())


def one_mask():
    model, x = Returning(lambda out: out[:, 0], segmenter()), pixels(60)[0]
    return model, (x, model(x).sigmoid().bernoulli())


def around(function, target=noisy):
    model = Returning(function)
    return model, (X, target(model.network))


def last_token(wrap):
    x, _ = tokens(200, 3)
    return Returning(wrap, tagger()), (x, tagger()(x)[:, -1].argmax(1))


def transposed():
    x, y = tokens(300, 3)
    return Returning(lambda out: out.mT, tagger()), (x, y)


def plain(batch=HELD_OUT):
    return lambda: (classifier(), batch)


TEXT = [NAMES[label] for label in Y]
# The wrapper, its model and batch, its options, and how the advice begins.
OPTIONS = {
    "void pixels": (C, with_void, {}, "ignore_index="),
    "coarse logits": (C, lambda: coarse(torch.clone), {}, "output=lambda"),
    "coarse logits in an object": (C, lambda: coarse(lambda out: SimpleNamespace(logits=out)), {}, "output=lambda"),
    "coarse logits in a dict": (C, lambda: coarse(lambda out: {"out": out, "aux": out}), {}, "output=lambda"),
    "coarse logits after a loss": (C, lambda: coarse(lambda out: (out.sum(), out)), {}, "output=lambda"),
    "coarse logits, chosen": (C, lambda: coarse(lambda out: {"a": out, "b": out}), {"output": "b"}, "output=lambda"),
    "a label for the last token": (C, lambda: last_token(lambda out: {"logits": out}), {}, "output=lambda"),
    "a label for the image": (C, lambda: (segmenter(), (pixels(451)[0], Y % 4)), {}, "output=lambda"),
    "classes on the other axis": (C, transposed, {"by_class": True, "alpha": 0.5}, "output=lambda"),
    "one mask": (M, one_mask, {}, "output=lambda"),
    "two outputs": (C, lambda: (Returning(lambda out: (out, out + 1), classifier()), HELD_OUT), {}, "output=0"),
    "two named outputs": (
        C,
        lambda: (Returning(lambda out: {"a": out, "b": -out}, classifier()), HELD_OUT),
        {},
        "output='",
    ),
    "two outputs after a loss": (
        C,
        lambda: (Returning(lambda out: (out.sum(), out, -out), classifier()), HELD_OUT),
        {},
        "output=1",
    ),
    "an unusual attribute": (
        C,
        lambda: (Returning(lambda out: SimpleNamespace(z=out), classifier()), HELD_OUT),
        {},
        "output='",
    ),
    "unusual keys": (C, plain({"scan": X, "grade": Y}), {}, "unpack=lambda"),
    "a target with weights": (
        R,
        lambda: (nn.Identity(), (X, (noisy(nn.Identity()), torch.ones(451)))),
        {},
        "unpack=lambda",
    ),
    "one target with weights": (C, plain((X, (Y, torch.ones(451)))), {}, "unpack=lambda"),
    "names in a list": (C, plain((X, TEXT)), {}, "class_names="),
    "names in a series": (C, plain((X, pd.Series(TEXT))), {}, "class_names="),
    "names in a dict": (C, plain({"x": X, "label": np.array(TEXT)}), {}, "class_names="),
    "seven quantiles": (R, lambda: around(lambda out: out + torch.linspace(-0.1, 0.1, 7)), {}, "score='cqr'"),
    "mean and scale": (R, lambda: around(lambda out: torch.cat([out, out.exp()], 1)), {}, "score='normalized'"),
    "logarithms": (R, lambda: around(torch.clone, lambda net: noisy(net).exp()), {}, "output=torch.exp"),
    "too few samples": (
        C,
        plain(),
        {"correction": "scaling", "features": features.Penultimate(), "alpha": 0.01},
        "correction='loo'",
    ),
    "an inexact solver": (C, plain(), {"correction": "full", "solver": "minibatch"}, "solver='lp'"),
    "delta": (C, plain(), {"correction": "full", "delta": 0.1}, "correction='auto'"),
}


@pytest.mark.parametrize(("wrapper", "build", "options", "start"), OPTIONS.values(), ids=OPTIONS)
@pytest.mark.slow
def test_an_option(wrapper, build, options, start):
    model, batch = build()
    message = complaint(lambda: wrapper(model, **options).calibrate([batch]))
    with warnings.catch_warnings():
        warnings.simplefilter("error", tc.CalibrationWarning)
        warnings.filterwarnings("ignore", "The model does no better than a constant: its top label")
        assert wrapper(model, **options | keywords(message, start)).calibrate([batch]).calibration.n > 0
