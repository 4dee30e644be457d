"""Provoke a message, and take the code out of it."""

import re
import warnings

import pytest
import torch
from torch import nn

import torchconformal as tc
import torchconformal.plot
from torchconformal import features

from ..lightning.modules import HELD_OUT

C, M, R = tc.ConformalClassifier, tc.ConformalMultilabel, tc.ConformalRegressor
X, Y = HELD_OUT
NAMES = list("vwxyz")
SCOPE = {"torch": torch, "nn": nn, "tc": tc, "names": NAMES, "fn": lambda x: x[:, 0] > 0, **vars(features)}


def complaint(action):
    with warnings.catch_warnings():
        warnings.simplefilter("error", tc.CalibrationWarning)
        with pytest.raises((ValueError, TypeError, RuntimeError, tc.CalibrationWarning)) as caught:
            action()
    return str(caught.value)


def quoted(message, start):
    """The code that begins with `start`. It ends at the first gap or stop that is outside all brackets."""
    rest, depth = message[message.index(start) :] + " ", 0
    head = re.match(r"(\w+=lambda \w+: )?", rest).end()
    for end in range(head, len(rest)):
        depth += (rest[end] in "([{") - (rest[end] in ")]}")
        if depth < 0 or (depth == 0 and rest[end].isspace()):
            return rest[:end].rstrip(".,")
    raise AssertionError(message)


def keywords(message, start):
    return eval(f"dict({quoted(message, start)})", dict(SCOPE))


def noisy(model, x=X):
    y = model(x).detach()
    return y + 0.05 * torch.randn_like(y)
