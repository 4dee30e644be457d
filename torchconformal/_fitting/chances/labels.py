"""Fit a `LabelRule`. Each part but the temperature has a prior that pulls it towards doing nothing."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..._core.columns import select
from ..._core.origin import Origin
from ..rules.chances import FARTHEST_LOGIT, LabelRule
from .fitting import ChanceFit, held_out_folds, most_probable, weights_of

# Where the curve may bend, in tempered logits. With one true label, they are counted from the top logit.
EXCLUSIVE_KNOTS, OTHER_KNOTS = (-8, -4, -2, -1), (-8, -4, -2, 0, 2, 4)
# The standard deviations of the priors. The first is for the logarithm of the temperature, and the second for a shift
# of all labels that are not exclusive. Then come the curve's slope as a whole, each bend in it, and the gain for doubt.
TEMPERATURE_PRIOR, SHIFT_PRIOR, SLOPE_PRIOR, BEND_PRIOR, DOUBT_PRIOR = 1.0, 2.0, 0.3, 0.5, 0.3
# That of the classes' biases is the likeliest of these. Its own prior is log-normal, around the usual one.
BIAS_PRIORS, USUAL_BIAS_PRIOR = torch.logspace(-2, 0.5, 26, dtype=torch.float64, device="cpu"), 0.3


class Entries(NamedTuple):
    """Each is n x C: a row's labels, or if it has many, a few that stand for the rest."""

    logit: Tensor  # less the top one, if the labels are exclusive
    label: Tensor
    stands_for: Tensor  # how many labels; 0 if it is masked or unknown
    is_true: Tensor


def fit_labels(entries: Entries, origin: Origin, classes: int, is_exclusive: bool, seed: int) -> ChanceFit:
    weight = weights_of(origin)
    losses, plain_losses, weights = [], [], []
    for is_held_out in held_out_folds(origin, seed):
        rule, held_out = (
            _fit(*select((entries, weight), ~is_held_out), classes, is_exclusive),
            select(entries, is_held_out),
        )
        tempered = rule.tempered(held_out.logit.double())
        logits = rule.calibrated(
            rule.pieces(tempered), rule.doubt(tempered, held_out.stands_for), rule.bias[held_out.label]
        )
        # A row with several labels counts as their mean.
        labels = 1 if is_exclusive else held_out.stands_for.sum(1)
        losses.append(log_losses(logits, held_out, is_exclusive) / labels)
        plain_losses.append(log_losses(held_out.logit.double(), held_out, is_exclusive) / labels)
        weights.append(weight[is_held_out])
    share = torch.cat(weights) / torch.cat(weights).sum()
    loss, plain_loss = (float(share @ torch.cat(each)) for each in (losses, plain_losses))
    return ChanceFit(_fit(entries, weight, classes, is_exclusive), loss, plain_loss)


def log_losses(logits: Tensor, entries: Entries, is_exclusive: bool) -> Tensor:
    """Of each row. With several labels, it is their sum."""
    if is_exclusive:
        return (logits + entries.stands_for.log()).logsumexp(1) - logits.where(entries.is_true, 0).sum(1)
    return (entries.stands_for * softplus(logits.where(~entries.is_true, -logits))).sum(1)


def _fit(entries: Entries, weight: Tensor, classes: int, is_exclusive: bool) -> LabelRule:
    rule = _fit_temperature(entries, weight, classes, is_exclusive)
    tempered, label = rule.tempered(entries.logit.double()), entries.label.long()
    pieces, doubt = rule.pieces(tempered), rule.doubt(tempered, entries.stands_for)

    # The gradient and the curvature of the loss in each bias show how large the biases are.
    chance = (
        (tempered + entries.stands_for.log()).softmax(1) if is_exclusive else tempered.sigmoid() * entries.stands_for
    )
    variance = weight[:, None] * chance * (1 - chance / entries.stands_for.clamp(min=1))
    surplus = weight[:, None] * (chance - entries.is_true * entries.stands_for)
    gradient, curvature = (label.flatten().bincount(each.flatten(), classes) for each in (surplus, variance))
    bias_prior = _likeliest_prior(gradient, curvature)

    def with_parameters(slope: Tensor, bends: Tensor, doubt_gain: Tensor, bias: Tensor) -> LabelRule:
        walk = torch.cat([bends.new_zeros(1), BEND_PRIOR * bends.cumsum(0)])
        slopes = (SLOPE_PRIOR * slope + walk - walk[len(EXCLUSIVE_KNOTS) - 1]).exp()  # from -2 up, most rows' piece
        return replace(rule, slopes=slopes, doubt_gain=DOUBT_PRIOR * doubt_gain, bias=bias_prior * bias)

    def loss(*parameters: Tensor) -> Tensor:
        tried = with_parameters(*parameters)
        return weight @ log_losses(tried.calibrated(pieces, doubt, tried.bias[label]), entries, is_exclusive)

    total = curvature.sum()
    information = [total / 5, (total / 10).expand(len(rule.slopes) - 1), total / 100, bias_prior**2 * curvature]
    return with_parameters(*most_probable(loss, information))


def _fit_temperature(entries: Entries, weight: Tensor, classes: int, is_exclusive: bool) -> LabelRule:
    """A rule that does nothing else. The knots then mean the same for logits of any scale."""
    knots, end = EXCLUSIVE_KNOTS if is_exclusive else OTHER_KNOTS, FARTHEST_LOGIT**2
    edges, zero = torch.tensor([-end, *knots, end], dtype=torch.float64), weight.new_zeros(())
    plain = LabelRule(
        is_exclusive, zero + 1, zero, edges, weight.new_ones(len(knots) + 1), zero, weight.new_zeros(classes)
    )
    logits = entries.logit.double()

    def with_parameters(log_factor: Tensor, shift: Tensor) -> LabelRule:
        factor = (TEMPERATURE_PRIOR * log_factor).exp()
        return replace(plain, factor=factor, shift=zero if is_exclusive else SHIFT_PRIOR * shift)

    def loss(*parameters: Tensor) -> Tensor:
        return weight @ log_losses(with_parameters(*parameters).tempered(logits), entries, is_exclusive)

    return with_parameters(*most_probable(loss, [weight.sum(), weight.sum()]))


def _likeliest_prior(gradient: Tensor, curvature: Tensor) -> Tensor:
    """Empirical Bayes: a class's gradient is about normal, with a variance that grows with that of the biases."""
    variance = (curvature + (BIAS_PRIORS[:, None] * curvature).square()).clamp(min=0.1)
    surprise = (variance.log() + gradient.square() / variance).sum(1) + (BIAS_PRIORS / USUAL_BIAS_PRIOR).log().square()
    return (-surprise / 2).softmax(0) @ BIAS_PRIORS
