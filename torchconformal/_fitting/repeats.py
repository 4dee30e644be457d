"""Tell copies from samples that are equal by chance. `counts` says how often each distinct sample came.

Data `is_coarse` if its inputs can take only so few values that many are equal in any case.
"""

import numpy as np
from scipy.special import chdtr
from torch import Tensor

# Fewer copies than this share of the samples cost too little coverage to act on.
MIN_COPIES = 0.1
# Equal samples that make up more than this share are a common value, which new data may have as often.
COMMON_VALUE = 0.01
# A pattern in the counts of this many distinct samples is no chance, nor is one that is less likely than this.
MIN_PATTERN, MAX_CHANCE = 12, 1e-3


def are_copies(counts: Tensor, is_coarse: bool) -> bool:
    """Whether a fit should keep equal samples together. It must not where a few common values make up the data."""
    if len(counts) >= MIN_PATTERN and np.gcd.reduce(counts.numpy()) > 1:  # all of it was given several times
        return True
    is_common, enough = _is_common(counts), MIN_COPIES * counts.sum()
    return not is_coarse and bool(counts[is_common].sum() <= enough <= counts[(counts > 1) & ~is_common].sum())


def may_be_copies(counts: Tensor, is_coarse: bool) -> bool:
    """Also where a few samples came very often, as a rare class does after oversampling.

    Discrete data has common values too. But it has few that come only once, and its counts vary as random ones do.
    """
    if are_copies(counts, is_coarse):
        return True
    frequent, enough = counts[counts > 4].double(), MIN_COPIES * counts.sum()
    if is_coarse or len(frequent) < MIN_PATTERN or frequent.sum() < enough:
        return False
    spread = float((frequent - frequent.mean()).square().sum() / frequent.mean())
    return bool((counts == 1).sum() >= enough or chdtr(len(frequent) - 1, spread) < MAX_CHANCE)


def _is_common(counts: Tensor) -> Tensor:
    return counts > max(4, COMMON_VALUE * int(counts.sum()))
