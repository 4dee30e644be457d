"""Tell copies from samples that are equal by chance."""

from typing import NamedTuple

from scipy.special import chdtr
from torch import Tensor

# Fewer copies than this share of the samples cost too little coverage to act on.
MIN_COPIES = 0.1
# A class or a group is small, and takes this share.
MIN_COPIES_IN_PART = 0.25
# Equal samples that make up more than this share are a common value, which new data may have as often.
COMMON_VALUE = 0.01
# A pattern among this many samples is no chance, nor is one that is less likely than this.
MIN_PATTERN, MAX_CHANCE = 12, 1e-3
# A pattern may have one exception for so many distinct samples.
SAMPLES_PER_EXCEPTION = 50


class EqualSamples(NamedTuple):
    number: Tensor  # for each row, a number that equal samples share
    counts: Tensor  # how many samples have each number
    is_coarse: bool  # the inputs can take so few values that many are equal in any case

    @property
    def is_continuous(self) -> bool:
        """Whether many samples come only once. In discrete data few do."""
        return not self.is_coarse and bool((self.counts == 1).sum() >= MIN_COPIES * self.counts.sum())


def are_copies(equal: EqualSamples) -> bool:
    """Whether a fit should keep equal samples together. It must not where a few common values make up the data."""
    counts, enough = equal.counts, MIN_COPIES * equal.counts.sum()
    is_common = counts > max(4, COMMON_VALUE * int(counts.sum()))
    are_many = bool(counts[is_common].sum() <= enough <= counts[(counts > 1) & ~is_common].sum())
    return (are_many and not equal.is_coarse) or _is_multiplied(counts)


def may_be_copies(equal: EqualSamples) -> bool:
    """Also where a few samples came very often, amid continuous data or with counts too even to be random."""
    if are_copies(equal):
        return True
    frequent = equal.counts[equal.counts > 4].double()
    if equal.is_coarse or len(frequent) < MIN_PATTERN or frequent.sum() < MIN_COPIES * equal.counts.sum():
        return False
    spread = float((frequent - frequent.mean()).square().sum() / frequent.mean())
    return equal.is_continuous or bool(chdtr(len(frequent) - 1, spread) < MAX_CHANCE)


def has_copied_part(equal: EqualSamples, part: Tensor, unit: Tensor) -> bool:
    """Whether many samples of any one part repeat, amid continuous data. Each row has its `part` and its `unit`."""
    ids, part = part.unique(return_inverse=True)
    samples, distinct = (((each * len(ids) + part).unique() % len(ids)).bincount() for each in (unit, equal.number))
    is_copied = samples - distinct >= (MIN_COPIES_IN_PART * samples).clamp(min=MIN_PATTERN)
    return equal.is_continuous and bool(is_copied.any())


def _is_multiplied(counts: Tensor) -> bool:
    """Whether the whole data was given several times, so that the counts have a common factor."""
    factors = {2, 3, 5, int(counts.median())} - {1}
    exceptions = min(int((counts % factor > 0).sum()) for factor in factors)
    return len(counts) >= MIN_PATTERN and exceptions <= len(counts) // SAMPLES_PER_EXCEPTION
