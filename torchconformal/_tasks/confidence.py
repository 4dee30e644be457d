"""How sure a classifier is, as a few numbers a row."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from .._core.devices import CPU, summing_device, widen
from .._core.storage.storable import Storable
from .logistic import sigmoid
from .results.builders import Predictions

# The model's own thresholds are taken at these multiples of alpha, and at alpha under these temperatures.
# Without the latter, an overconfident network loses several points in its upper confidence deciles.
ALPHA_MULTIPLES = (2.0, 1.0, 0.5)
TEMPERATURES = (2.0, 4.0, 8.0)
# The quick measures look at this many labels one by one, and at the rest through a histogram.
TOP_LABELS = 5
BINS = 64
# Most labels fall in the last bin, and adding to one place again and again is slow. So they are dealt into this many.
LAST_BINS = 8
# Keeps an empty bin from dividing by zero.
TINY_MASS = 1e-12
# From this many labels on, the top ones are found in two steps.
MANY_LABELS = 400
# Rounding may keep the probabilities from summing to any more than this.
HIGHEST_LEVEL = 1 - 1e-6
MAX_LOG_ODDS = 500.0
# Below this a probability is 0 in float64. It is tested in logarithms, since exp(-inf) is not 0 in onnxruntime 1.20.
LEAST_LOG_PROBABILITY = -745.13
MASKED_SCORE = 1e7
# The range and the bins of the histogram of a multi-label model's scores, which are minus its logits.
MULTILABEL_SCORES = (-24.0, 24.0)
MULTILABEL_BINS = 193


def classifier_confidence(logits: Tensor, label_scores: Tensor, alpha: float) -> Tensor:
    scores, order = label_scores.sort(dim=1)
    log_probability = logits.gather(1, order).log_softmax(1)
    probability = log_probability.exp()
    is_possible = log_probability > LEAST_LOG_PROBABILITY
    entropy = -torch.where(is_possible, probability * log_probability, 0).sum(1, keepdim=True)
    # A masked runner-up has a score that is infinite, or so large that it would dominate the fit.
    runner_up = torch.where(is_possible[:, 1:2], scores[:, 1:2], scores[:, :1])

    mass = probability.cumsum(1)
    levels = [(mass, 1 - multiple * alpha) for multiple in ALPHA_MULTIPLES]
    levels += [((log_probability / temperature).softmax(1).cumsum(1), 1 - alpha) for temperature in TEMPERATURES]
    reached = torch.stack([(mass[:, :-1] < level).sum(1) for mass, level in levels], dim=1)
    top = probability.amax(1, keepdim=True)
    return torch.cat([top, entropy, scores[:, :1], runner_up, scores.gather(1, reached)], dim=1)


@dataclass(eq=False)
class QuickConfidence(Storable):
    """Much the same measures for "nll" scores, without sorting all labels.

    Its constants are tensors on the serving device. On a few rows, an operator takes twice as long with a number.
    """

    minus_inverse_temperature: Tensor  # 6 x 1 x 1
    # 6 x (t - 1) x t, for t top labels. Row j sums the mass of the first j + 1, less the level's share of all t.
    mass_beyond_level: Tensor
    zero: Tensor
    masked_score: Tensor
    histogram: "ScoreHistogram | None"  # of all labels, if the top ones are not enough

    @classmethod
    def at(cls, alpha: float, classes: int, needs_histogram: bool) -> Self:
        pairs = [(-1.0, 1 - multiple * alpha) for multiple in ALPHA_MULTIPLES]
        pairs += [(-1 / temperature, 1 - alpha) for temperature in TEMPERATURES]
        factor, level = _constant(pairs)[..., None].split(1, dim=1)
        top = min(TOP_LABELS, classes)
        mass_beyond_level = level.new_ones(top - 1, top).tril() - level.clamp(max=HIGHEST_LEVEL)
        histogram = ScoreHistogram.at(alpha, classes) if needs_histogram and classes > TOP_LABELS else None
        return cls(factor, mass_beyond_level, _constant(0), _constant(MASKED_SCORE), histogram)

    def __call__(self, predictions: Predictions) -> Tensor:
        """Column 0 is the log-odds against the top label."""
        assert predictions.lowest_scores is not None
        top = widen(predictions.lowest_scores)
        # The rows go last, since kernels are slow along an axis as short as that of the top labels.
        mass = (top.t().contiguous() * self.minus_inverse_temperature).exp_()
        reached = top.gather(1, self.mass_beyond_level.bmm(mass).lt(self.zero).sum(1).t())
        first, second, others = top.narrow(1, 0, 1), top.narrow(1, 1, 1), top.narrow(1, 1, top.shape[1] - 1)
        log_odds = first.sub(others).exp_().sum(1, keepdim=True).log_().clamp_(min=-MAX_LOG_ODDS)
        # A masked runner-up has a score that is infinite, or so large that it would dominate the fit.
        columns = [log_odds, torch.where(second.gt(self.masked_score), first, second), reached]
        if self.histogram is not None:
            columns.append(self.histogram(predictions.label_scores))
        return torch.cat(columns, dim=1)


@dataclass(eq=False)
class ScoreHistogram(Storable):
    """Finds the score, in bins, up to which all labels' probabilities sum to `1 - alpha`."""

    caps: Tensor  # K: the score at which each label is in its last bin
    bins_per_score: Tensor
    level: "MassLevel"

    @classmethod
    def at(cls, alpha: float, classes: int) -> Self:
        # The labels whose probability is below alpha / K cannot sum to alpha, so their bins make no difference.
        bins_per_score = (BINS - 1) / math.log(classes / alpha)
        last_bin = BINS - 1 + torch.arange(classes, device=CPU) % LAST_BINS
        caps, level = (last_bin.float() + 0.5) / bins_per_score, MassLevel.at(1 - alpha, BINS - 1 + LAST_BINS)
        return cls(caps, _constant(bins_per_score).float(), level)

    def on(self, device: torch.device) -> Self:
        """What meets all labels' scores stays in float32, so that it does not widen them."""
        return type(self)(self.caps.to(device), self.bins_per_score.to(device), self.level.on(device))

    def __call__(self, scores: Tensor) -> Tensor:
        capped = scores.minimum(self.caps).nan_to_num_(0)
        bins = capped.mul(self.bins_per_score).long()
        return self.level.bins_to_reach(widen(_histogram(capped.neg_().exp_(), bins, BINS - 1 + LAST_BINS)))


@dataclass(eq=False)
class MassLevel(Storable):
    """A share of a histogram's mass. As a plain number, ONNX would round it to float32."""

    share: Tensor
    tiny_mass: Tensor
    bins: Tensor

    @classmethod
    def at(cls, share: float, bins: int) -> Self:
        return cls(_constant(share - TINY_MASS), _constant(TINY_MASS), _constant(bins))

    def bins_to_reach(self, mass: Tensor) -> Tensor:
        """How many bins it takes for their mass to sum to the share, with a fraction of the last."""
        # How much of each bin lies beyond the share: none of those before the last, and all of those after it.
        beyond = mass.cumsum(1).sub_(self.share).div_(mass.add(self.tiny_mass)).clamp_(0, 1)
        return self.bins.sub(beyond.sum(1, keepdim=True))


@dataclass(eq=False)
class TagConfidence(Storable):
    """The top probability, the expected number of labels, and the scores at which the model expects enough recall."""

    levels: list[MassLevel]

    @classmethod
    def at(cls, alpha: float) -> Self:
        return cls([MassLevel.at(1 - multiple * alpha, MULTILABEL_BINS) for multiple in ALPHA_MULTIPLES])

    def __call__(self, logits: Tensor) -> Tensor:
        least, highest = MULTILABEL_SCORES
        width = (highest - least) / (MULTILABEL_BINS - 1)
        scores = (-logits).nan_to_num(0).clamp(least, highest)
        probability = sigmoid(-scores)
        mass = _histogram(probability, ((scores - least) / width).long(), MULTILABEL_BINS)
        total = mass.sum(1, keepdim=True)
        reached = [least + width * level.bins_to_reach(mass / total) for level in self.levels]
        return torch.cat([probability.amax(1, keepdim=True), total.log(), *reached], dim=1)


def lowest(scores: Tensor) -> Tensor:
    """The `TOP_LABELS` lowest scores of each row, in order.

    `topk` is slow on a CPU. Many labels are therefore dealt into blocks, and only the blocks with the lowest minima
    are searched, since no other can hold one of the lowest scores.
    """
    classes = scores.shape[1]
    if classes >= MANY_LABELS:
        size = math.isqrt(classes // TOP_LABELS)
        dealt = classes // size * size
        blocks = scores[:, :dealt].unflatten(1, (size, classes // size))
        best = blocks.amin(1).topk(TOP_LABELS, dim=1, largest=False).indices
        scores = torch.cat([blocks.gather(2, best[:, None].expand(-1, size, -1)).flatten(1), scores[:, dealt:]], dim=1)
    return scores.topk(min(TOP_LABELS, classes), dim=1, largest=False).values


def _histogram(probability: Tensor, bins: Tensor, count: int) -> Tensor:
    if (device := summing_device(probability.device)) != probability.device:
        return _histogram(probability.to(device), bins.to(device), count).to(probability.device)
    return probability.new_zeros(probability.shape[0], count).scatter_add_(1, bins, probability)


def _constant(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device=CPU)
