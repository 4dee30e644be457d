"""How sure a classifier is, as a few numbers a row."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._core.devices import summing_device, widen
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
# From this many labels on, the top ones are found in two steps.
MANY_LABELS = 400
# Rounding may keep the probabilities from summing to any more than this.
HIGHEST_LEVEL = 1 - 1e-6
MAX_LOG_ODDS = 500.0
MASKED_SCORE = 1e7
# The range and the bins of the histogram of a multi-label model's scores, which are minus its logits.
MULTILABEL_SCORES = (-24.0, 24.0)
MULTILABEL_BINS = 193


def classifier_confidence(logits: Tensor, label_scores: Tensor, alpha: float) -> Tensor:
    scores, order = label_scores.sort(dim=1)
    log_probability = logits.gather(1, order).log_softmax(1)
    probability = log_probability.exp()
    entropy = -torch.where(probability > 0, probability * log_probability, 0).sum(1, keepdim=True)
    # A masked runner-up has a score that is infinite, or so large that it would dominate the fit.
    runner_up = torch.where(probability[:, 1:2] > 0, scores[:, 1:2], scores[:, :1])

    mass = probability.cumsum(1)
    levels = [(mass, 1 - multiple * alpha) for multiple in ALPHA_MULTIPLES]
    levels += [((log_probability / temperature).softmax(1).cumsum(1), 1 - alpha) for temperature in TEMPERATURES]
    reached = torch.stack([(mass[:, :-1] < level).sum(1) for mass, level in levels], dim=1)
    top = probability.amax(1, keepdim=True)
    return torch.cat([top, entropy, scores[:, :1], runner_up, scores.gather(1, reached)], dim=1)


@dataclass(eq=False)
class QuickConfidence(Storable):
    """Much the same measures for "nll" scores, without sorting all labels. Its constants live on the serving device."""

    minus_inverse_temperature: Tensor  # 6 x 1 x 1
    # 6 x (t - 1) x t, for t top labels. Row j sums the mass of the first j + 1, less the level's share of all t.
    mass_beyond_level: Tensor
    alpha: float

    @classmethod
    def at(cls, alpha: float, classes: int) -> Self:
        pairs = [(-1.0, 1 - multiple * alpha) for multiple in ALPHA_MULTIPLES]
        pairs += [(-1 / temperature, 1 - alpha) for temperature in TEMPERATURES]
        factor, level = torch.tensor(pairs, dtype=torch.float64, device="cpu")[..., None].split(1, dim=1)
        top = min(TOP_LABELS, classes)
        return cls(factor, level.new_ones(top - 1, top).tril() - level.clamp(max=HIGHEST_LEVEL), alpha)

    def __call__(self, predictions: Predictions) -> Tensor:
        """Column 0 is the log-odds against the top label."""
        assert predictions.lowest_scores is not None
        scores, top = predictions.label_scores, widen(predictions.lowest_scores)
        # The rows go last, since kernels are slow along an axis as short as that of the top labels.
        mass = (top.T.contiguous() * self.minus_inverse_temperature).exp_()
        reached = top.gather(1, (self.mass_beyond_level @ mass < 0).sum(1).T)
        first, second = top[:, :1], top[:, 1:2]
        log_odds = (first - top[:, 1:]).exp().sum(1, keepdim=True).log().clamp(min=-MAX_LOG_ODDS)
        # A masked runner-up has a score that is infinite, or so large that it would dominate the fit.
        columns = [log_odds, torch.where(second > MASKED_SCORE, first, second), reached]
        if scores.shape[1] > TOP_LABELS:
            columns.append(self._score_at_level(scores))
        return torch.cat(columns, dim=1)

    def _score_at_level(self, scores: Tensor) -> Tensor:
        """The score, in bins, up to which all labels' probabilities sum to `1 - alpha`. It is below the last bin."""
        highest = math.log(scores.shape[1] / self.alpha)
        capped = scores.clamp(max=highest).nan_to_num_(0)
        bins = (capped * ((BINS - 1) / highest)).long()
        return _bins_to_reach(widen(_histogram(capped.neg_().exp_(), bins, BINS)), 1 - self.alpha)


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


def multilabel_confidence(logits: Tensor, alpha: float) -> Tensor:
    """The top probability, the expected number of labels, and the scores at which the model expects enough recall."""
    least, highest = MULTILABEL_SCORES
    width = (highest - least) / (MULTILABEL_BINS - 1)
    scores = (-logits).nan_to_num(0).clamp(least, highest)
    probability = sigmoid(-scores)
    mass = _histogram(probability, ((scores - least) / width).long(), MULTILABEL_BINS)
    total = mass.sum(1, keepdim=True)
    reached = [least + width * _bins_to_reach(mass / total, 1 - multiple * alpha) for multiple in ALPHA_MULTIPLES]
    return torch.cat([probability.amax(1, keepdim=True), total.log(), *reached], dim=1)


def _histogram(probability: Tensor, bins: Tensor, count: int) -> Tensor:
    if (device := summing_device(probability.device)) != probability.device:
        return _histogram(probability.to(device), bins.to(device), count).to(probability.device)
    return probability.new_zeros(probability.shape[0], count).scatter_add_(1, bins, probability)


def _bins_to_reach(mass: Tensor, level: float) -> Tensor:
    """How many bins it takes for their mass to sum to `level`, with a fraction of the last."""
    # In two parts, since ONNX holds a plain number in float32. Four saturated labels of five come nearer to 0.8.
    rounded = math.floor(level * 2**24) / 2**24
    excess = mass.cumsum(1) - rounded - (level - rounded)
    last = (excess < 0).sum(1, keepdim=True).clamp(max=mass.shape[1] - 1)
    unneeded = excess.gather(1, last) / (mass.gather(1, last) + 1e-12)
    return (last + 1) - unneeded.clamp(0, 1)
