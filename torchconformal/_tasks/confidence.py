"""How sure a classifier is, as a few numbers a row."""

import torch
from torch import Tensor

# The model's own thresholds are taken at these multiples of alpha, and at alpha under these temperatures.
# Without the latter, an overconfident network loses several points in its upper confidence deciles.
ALPHA_MULTIPLES = (2.0, 1.0, 0.5)
TEMPERATURES = (2.0, 4.0, 8.0)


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
