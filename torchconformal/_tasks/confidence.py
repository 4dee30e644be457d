"""How sure a classifier is, as a few numbers a row."""

import math

import torch
from torch import Tensor

# The model's own thresholds are taken at these multiples of alpha, and at alpha under these temperatures.
# Without the latter, an overconfident network loses several points in its upper confidence deciles.
ALPHA_MULTIPLES = (2.0, 1.0, 0.5)
TEMPERATURES = (2.0, 4.0, 8.0)
# The quick measures look at this many labels one by one, and at the rest through a histogram.
TOP_LABELS = 5
BINS = 64
# The probability behind a larger score is too small to matter, and slow to compute with once it is denormal.
NEGLIGIBLE_SCORE = 60.0
# The range and the bins of the histogram of a multi-label model's scores, which are minus its logits.
MULTILABEL_SCORES = (-24.0, 24.0)
MULTILABEL_BINS = 193


def classifier_confidence(logits: Tensor, label_scores: Tensor, alpha: float) -> Tensor:
    scores, order = label_scores.sort(dim=1)
    log_probability = logits.gather(1, order).log_softmax(1)
    probability = log_probability.exp()
    entropy = -torch.where(probability > 0, probability * log_probability, 0).sum(1, keepdim=True)
    # A masked runner-up has a score that is infinite, or large enough to drown the other rows.
    runner_up = torch.where(probability[:, 1:2] > 0, scores[:, 1:2], scores[:, :1])

    mass = probability.cumsum(1)
    levels = [(mass, 1 - multiple * alpha) for multiple in ALPHA_MULTIPLES]
    levels += [((log_probability / temperature).softmax(1).cumsum(1), 1 - alpha) for temperature in TEMPERATURES]
    reached = torch.stack([(mass[:, :-1] < level).sum(1) for mass, level in levels], dim=1)
    top = probability.amax(1, keepdim=True)
    return torch.cat([top, entropy, scores[:, :1], runner_up, scores.gather(1, reached)], dim=1)


def quick_classifier_confidence(scores: Tensor, alpha: float) -> Tensor:
    """Like measures from "nll" scores, without sorting all labels. The first is the top label's log-odds."""
    top = scores.topk(min(TOP_LABELS, scores.shape[1]), dim=1, largest=False).values
    # A masked label's score is infinite. It can be reached only where it is the runner-up, or all is NaN.
    finite = torch.where(top == math.inf, top[:, :1], top)
    pairs = [(1.0, 1 - multiple * alpha) for multiple in ALPHA_MULTIPLES] + [(t, 1 - alpha) for t in TEMPERATURES]
    temperature, level = scores.new_tensor(pairs).T[:, :, None].unbind(0)
    mass = (-top[:, None] / temperature).softmax(2).cumsum(2)  # among the top labels alone
    reached = finite.gather(1, (mass[:, :, :-1] < level).sum(2))
    log_odds = (finite[:, :1] - top[:, 1:].clamp(max=1e3)).logsumexp(1, keepdim=True).neg()
    return torch.cat([log_odds, finite[:, 1:2], reached, _score_at_mass(scores, 1 - alpha)], dim=1)


def _score_at_mass(scores: Tensor, level: float) -> Tensor:
    """About the score up to which the labels' probabilities sum to `level`. It is at most log(K / (1 - level))."""
    width = math.log(scores.shape[1] / (1 - level)) / (BINS - 1)
    capped = scores.nan_to_num(0).clamp(max=NEGLIGIBLE_SCORE)
    bins = (capped / width).clamp(max=BINS - 1).long()
    return width * _bins_to_reach(_histogram((-capped).exp(), bins, BINS), level)


def multilabel_confidence(logits: Tensor, alpha: float) -> Tensor:
    """The top probability, the expected number of labels, and the scores at which the model expects enough recall."""
    lowest, highest = MULTILABEL_SCORES
    width = (highest - lowest) / (MULTILABEL_BINS - 1)
    scores = (-logits).nan_to_num(0).clamp(lowest, highest)
    probability = (-scores).sigmoid()
    mass = _histogram(probability, ((scores - lowest) / width).long(), MULTILABEL_BINS)
    total = mass.sum(1, keepdim=True)
    reached = [lowest + width * _bins_to_reach(mass / total, 1 - multiple * alpha) for multiple in ALPHA_MULTIPLES]
    return torch.cat([probability.amax(1, keepdim=True), total.log(), *reached], dim=1)


def _histogram(probability: Tensor, bins: Tensor, count: int) -> Tensor:
    return probability.new_zeros(probability.shape[0], count).scatter_add(1, bins, probability)


def _bins_to_reach(mass: Tensor, level: float) -> Tensor:
    """How many bins it takes for their mass to sum to `level`, with a fraction of the last."""
    still_needed = level - (mass.cumsum(1) - mass)
    return (still_needed / mass.clamp(min=1e-12)).clamp(0, 1).sum(1, keepdim=True)
