"""Close the gaps in sets of ordered classes. Each function takes B x K."""

import torch
from torch import Tensor


def filled(mask: Tensor) -> Tensor:
    """With every label that lies between two of the set's own."""
    counts = mask.float()
    so_far = counts.cumsum(1)
    return (so_far > 0) & (so_far - counts < counts.sum(1, keepdim=True))


def filled_scores(scores: Tensor) -> Tensor:
    """For each label, the least threshold at which it is in the `filled` set. Use it on the CPU only."""
    return torch.maximum(scores.cummin(1).values, scores.flip(1).cummin(1).values.flip(1))
