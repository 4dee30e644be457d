"""Small models with data to match, and a plain judge of each kind of result that shares no code with the package."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import nn

import torchconformal as tc

from ..models import WIDTH, classifier, labelled, pixels, segmenter, tagger, tokens
from . import boxes


class World(NamedTuple):
    model: Callable
    draw: Callable  # (model, n) to a batch
    # (result, targets) to B x entries: 1 for a miss or a wrong answer, 0 for none, and NaN where there is no target
    misses: Callable
    class_axis: int | None = None
    squash: Callable | None = None  # from logits to probabilities


def network(*shape):
    return nn.Sequential(nn.Linear(WIDTH, 8), nn.Tanh(), nn.Linear(8, math.prod(shape)), nn.Unflatten(1, shape))


def ensemble_of(model, members):
    """Of copies whose weights differ a little."""
    ensemble = tc.Ensemble(copy.deepcopy(model) for _ in range(members))
    for weight in ensemble.parameters():
        weight.data.mul_(1 + 0.02 * torch.randn_like(weight))
    return ensemble.eval()


def _one_logit():
    model = network(1).requires_grad_(False)
    model[2].weight.mul_(20)
    model[2].bias.sub_(model(torch.randn(1000, WIDTH)).median())
    return model


def _vectors(n):
    return torch.randn(n, WIDTH)


def _images(n):
    return pixels(n)[0]


def _tagged(inputs, sharpness=10):
    def draw(model, n):
        x = inputs(n)
        return x, torch.bernoulli((sharpness * model(x)).sigmoid()).detach()

    return draw


def _binary(model, n):
    x, y = _tagged(_vectors, sharpness=1)(model, n)
    return x, y[:, 0].long()


def _noisy(inputs, missing=0.0):
    def draw(model, n):
        x = inputs(n)
        y = model(x).detach()
        y = y + 0.1 * torch.randn_like(y) * x.flatten(1)[:, 0].abs().view(-1, *[1] * (y.ndim - 1))
        return x, y.masked_fill(torch.rand_like(y) < missing, math.nan)

    return draw


def _censored(model, n):
    """A quarter of the targets share one value, to which the default stretches its intervals."""
    x, y = _noisy(_vectors)(model, n)
    return x, y.clamp(min=float(y.quantile(0.25)))


def _patients(model, n):
    return *_noisy(_vectors)(model, n), torch.arange(n) % 251, 1 + torch.rand(n)


def _as_entries(is_missed, has_target):
    return is_missed.double().where(has_target, math.nan).reshape(len(is_missed), -1)


def _missed_label(axis):
    def misses(result, y):
        if hasattr(result, "accepted"):
            return _as_entries(result.prediction != y, y != -100)
        return _as_entries(~result.mask.gather(axis, y.clamp(min=0).unsqueeze(axis)).squeeze(axis), y != -100)

    return misses


def _missed_tags(sets, y):
    return _as_entries(~sets.mask, y == 1)


def _missed_values(intervals, y):
    y = y.view_as(intervals.lower)
    return _as_entries((y < intervals.lower) | (y > intervals.upper), ~y.isnan())


def _missed_any_value(intervals, y):
    return _missed_values(intervals, y).amax(1, keepdim=True)


def _beyond_the_likeliest(probabilities, is_true):
    """The share of the true label's probability beyond the likeliest 90%. It is 10% on average, if they are right."""
    own = (probabilities * is_true).sum(-1)
    likelier = (probabilities * (probabilities > own[..., None])).sum(-1)
    return ((likelier + own - 0.9) / own).clamp(0, 1)


def _unlikely_label(probabilities, y):
    is_true = nn.functional.one_hot(y.clamp(min=0), probabilities.shape[-1])
    return _as_entries(_beyond_the_likeliest(probabilities.double(), is_true), y != -100)


def _unlikely_tags(probabilities, y):
    return _unlikely_label(torch.stack([1 - probabilities, probabilities], -1), y.long())


def _outside_the_quantiles(distributions, y):
    return _missed_values(tc.Intervals(*distributions.quantile([0.05, 0.95, 0.5]).unbind(-1)), y)


def _censored_patients(model, n):
    """The lowest target is the same in every draw."""
    x, y, *others = _patients(model, n)
    return x, y.clamp(min=float(model(torch.zeros(1, WIDTH)).detach()) - 0.1), *others


def _of_labels(model, draw, axis):
    return World(model, draw, _missed_label(axis), axis, lambda logits: logits.softmax(axis))


def judged_by(is_wrong):
    """For a selector of a regressor's predictions."""
    return VALUE._replace(misses=lambda decisions, y: is_wrong(decisions.prediction, y[:, 0]).double()[:, None])


CLASSES = _of_labels(classifier, lambda _, n: labelled(n), axis=1)
ENSEMBLE = CLASSES._replace(model=lambda: ensemble_of(classifier(), 2))
TOKENS = _of_labels(tagger, lambda _, n: tokens(n, 7), axis=2)
PIXELS = _of_labels(segmenter, lambda _, n: pixels(n), axis=1)
BINARY = World(_one_logit, _binary, _missed_label(1), 1, torch.sigmoid)
TAGS = World(lambda: network(7), _tagged(_vectors), _missed_tags, 1, torch.sigmoid)
MASKS = World(segmenter, _tagged(_images), _missed_tags, 1, torch.sigmoid)
VALUE = World(lambda: network(1), _noisy(_vectors), _missed_values)
CENSORED, PATIENTS = VALUE._replace(draw=_censored), VALUE._replace(draw=_patients)
DEPTH = World(segmenter, _noisy(_images, missing=0.2), _missed_values)
FORECAST = World(lambda: network(24, 3), _noisy(_vectors, missing=0.2), _missed_values)
JOINT = World(lambda: network(3), _noisy(_vectors), _missed_any_value)
TOKEN_CHANCES, MASK_CHANCES = TOKENS._replace(misses=_unlikely_label), MASKS._replace(misses=_unlikely_tags)
DEMAND = VALUE._replace(draw=_censored_patients, misses=_outside_the_quantiles)
BOXES = World(boxes.Detector, boxes.draw, boxes.losses, squash=torch.sigmoid)
