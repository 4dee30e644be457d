"""Fit a `LabelRule`. Each part but the temperature has a prior that pulls it towards doing nothing."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..._core.columns import select
from ..._core.origin import Origin
from ..most_probable import most_probable
from ..rules.chances import FARTHEST_LOGIT, LabelRule
from .fitting import ChanceFit, held_out_folds, weights_of

# Where the curve may bend, in tempered logits. With one true label, they are counted from the top logit.
EXCLUSIVE_KNOTS, OTHER_KNOTS = (-8, -4, -2, -1), (-8, -4, -2, 0, 2, 4)
# The standard deviations of the priors. The first is for the logarithm of the temperature, and the second for a shift
# of all labels that are not exclusive. Then come the curve's slope as a whole, each bend in it, and the gain for doubt.
TEMPERATURE_PRIOR, SHIFT_PRIOR, SLOPE_PRIOR, BEND_PRIOR, DOUBT_PRIOR = 0.25, 2.0, 0.1, 0.5, 0.3
# That of the classes' biases is the likeliest of these. Its own prior is log-normal, around the usual one.
BIAS_PRIORS, USUAL_BIAS_PRIOR = torch.logspace(-2, 0.5, 26, dtype=torch.float64, device="cpu"), 0.3
# In the fit, a loss grows only by its logarithm beyond this, so that one absurd logit cannot flatten all the others.
LARGE_LOSS = 15.0
# The fit works through this many entries at a time, which keeps its temporaries small.
CHUNK_ENTRIES = 2**16


class Entries(NamedTuple):
    """Each is n x C: a row's labels, or if it has many, a few that stand for the rest."""

    logit: Tensor  # less the top one, if the labels are exclusive
    label: Tensor
    stands_for: Tensor  # how many labels; 0 if it is masked or unknown
    is_true: Tensor


class Chunk(NamedTuple):
    entries: Entries
    weight: Tensor


def fit_labels(entries: Entries, origin: Origin, classes: int, is_exclusive: bool, seed: int) -> ChanceFit:
    rows, totals = Chunk(entries, weights_of(origin)), torch.zeros(3, dtype=torch.float64)
    for is_held_out in held_out_folds(origin, seed):
        rule = _fit(_chunks(select(rows, ~is_held_out)), classes, is_exclusive)
        for own, weight in _chunks(select(rows, is_held_out)):
            tempered = rule.tempered(own.logit.double())
            logits = rule.calibrated(rule.pieces(tempered), rule.doubt(tempered, own.stands_for), rule.bias[own.label])
            labels = 1 if is_exclusive else own.stands_for.sum(1)  # a row with several counts as their mean
            losses = [log_losses(each, own, is_exclusive) / labels for each in (logits, own.logit.double())]
            totals += torch.stack([*losses, torch.ones_like(weight)]) @ weight
    return ChanceFit(_fit(_chunks(rows), classes, is_exclusive), *(totals[:2] / totals[2]).tolist())


def _chunks(rows: Chunk) -> list[Chunk]:
    size = CHUNK_ENTRIES // rows.entries.logit.shape[1]
    return [select(rows, slice(start, start + size)) for start in range(0, len(rows.weight), size)]


def log_losses(logits: Tensor, entries: Entries, is_exclusive: bool, is_robust: bool = False) -> Tensor:
    """Of each row. With several labels, it is their sum."""
    if is_exclusive:
        losses = (logits + entries.stands_for.log()).logsumexp(1, True) - logits.where(entries.is_true, 0).sum(1, True)
    else:
        losses = softplus(logits.where(~entries.is_true, -logits))
    if is_robust:
        losses = losses.clamp(max=LARGE_LOSS) + LARGE_LOSS * (losses / LARGE_LOSS).clamp(min=1).log()
    return (losses if is_exclusive else entries.stands_for * losses).sum(1)


def _fit(chunks: list[Chunk], classes: int, is_exclusive: bool) -> LabelRule:
    rule = _fit_temperature(chunks, classes, is_exclusive)
    gradient, curvature = torch.stack([_in_biases(rule, *chunk) for chunk in chunks]).sum(0)
    bias_prior, prepared = _likeliest_prior(gradient, curvature), []
    for entries, weight in chunks:
        tempered = rule.tempered(entries.logit.double())
        prepared.append((entries, weight, rule.pieces(tempered), rule.doubt(tempered, entries.stands_for)))

    def with_parameters(slope: Tensor, bends: Tensor, doubt_gain: Tensor, bias: Tensor) -> LabelRule:
        walk = torch.cat([bends.new_zeros(1), BEND_PRIOR * bends.cumsum(0)])
        slopes = (SLOPE_PRIOR * slope + walk - walk[len(EXCLUSIVE_KNOTS) - 1]).exp()  # from -2 up, most rows' piece
        return replace(rule, slopes=slopes, doubt_gain=DOUBT_PRIOR * doubt_gain, bias=bias_prior * bias)

    def loss(chunk: tuple[Entries, Tensor, Tensor, Tensor], *parameters: Tensor) -> Tensor:
        (entries, weight, pieces, doubt), tried = chunk, with_parameters(*parameters)
        bias = tried.bias.index_select(0, entries.label.flatten()).view_as(entries.label)
        return weight @ log_losses(tried.calibrated(pieces, doubt, bias), entries, is_exclusive, is_robust=True)

    total = curvature.sum()
    information = [total / 5, (total / 10).expand(len(rule.slopes) - 1), total / 100, bias_prior**2 * curvature]
    return with_parameters(*most_probable(loss, prepared, information))


def _fit_temperature(chunks: list[Chunk], classes: int, is_exclusive: bool) -> LabelRule:
    """A rule that does nothing else. The knots then mean the same for logits of any scale."""
    weight = torch.cat([chunk.weight for chunk in chunks])
    knots, end = EXCLUSIVE_KNOTS if is_exclusive else OTHER_KNOTS, FARTHEST_LOGIT**2
    edges, zero = torch.tensor([-end, *knots, end], dtype=torch.float64), weight.new_zeros(())
    plain = LabelRule(
        is_exclusive, zero + 1, zero, edges, weight.new_ones(len(knots) + 1), zero, weight.new_zeros(classes)
    )

    def with_parameters(log_factor: Tensor, shift: Tensor) -> LabelRule:
        # The prior is narrow, for a model that is calibrated already. Its tails are heavy, for logits of any scale.
        factor = (TEMPERATURE_PRIOR * log_factor * (1 + log_factor.square() / 4).sqrt()).exp()
        return replace(plain, factor=factor, shift=zero if is_exclusive else SHIFT_PRIOR * shift)

    def loss(chunk: Chunk, *parameters: Tensor) -> Tensor:
        tempered = with_parameters(*parameters).tempered(chunk.entries.logit.double())
        return chunk.weight @ log_losses(tempered, chunk.entries, is_exclusive, is_robust=True)

    return with_parameters(*most_probable(loss, chunks, [weight.sum(), weight.sum()]))


def _in_biases(rule: LabelRule, entries: Entries, weight: Tensor) -> Tensor:
    """2 x K: the gradient and the curvature of the loss in each class's bias."""
    tempered, labels = rule.tempered(entries.logit.double()), entries.stands_for
    chance = (tempered + labels.log()).softmax(1) if rule.is_exclusive else tempered.sigmoid() * labels
    terms = chance - entries.is_true * labels, chance * (1 - chance / labels.clamp(min=1))
    label = entries.label.flatten()
    return torch.stack([label.bincount((weight[:, None] * each).flatten(), len(rule.bias)) for each in terms])


def _likeliest_prior(gradient: Tensor, curvature: Tensor) -> Tensor:
    """Empirical Bayes: a class's gradient is about normal, with a variance that grows with that of the biases."""
    variance = (curvature + (BIAS_PRIORS[:, None] * curvature).square()).clamp(min=0.1)
    surprise = (variance.log() + gradient.square() / variance).sum(1) + (BIAS_PRIORS / USUAL_BIAS_PRIOR).log().square()
    return (-surprise / 2).softmax(0) @ BIAS_PRIORS
