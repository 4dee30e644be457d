"""Lists of candidates whose right ones are drawn from the scores' own softmax."""

import math

import torch


def lists(n, width=12, unanswerable=0.0):
    """Scores, padded to that width, and each query's right index or -1."""
    scores = torch.randn(n, width) * (0.5 + 4 * torch.rand(n, 1))
    scores = scores.masked_fill(torch.arange(width) > torch.randint(width, (n, 1)), -math.inf)
    right = torch.distributions.Categorical(logits=scores).sample()
    return scores, right.masked_fill(torch.rand(n) < unanswerable, -1)


def marks_of(scores, right):
    return torch.arange(scores.shape[1]) == right[:, None]


def unpadded(scores, values):
    return [row[finite] for row, finite in zip(values, scores.isfinite(), strict=True)]


def is_hit(mask, right):
    return torch.tensor([index >= 0 and bool(row[index]) for row, index in zip(mask, right.tolist(), strict=True)])
