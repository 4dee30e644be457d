"""Which rows depend on each other or are copies, and how much each counts."""

from typing import NamedTuple, Self

import torch
from scipy.special import chdtr
from torch import Tensor

from .randomness import Stream, generator, is_held_out, permutation, random_keys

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


class Origin(NamedTuple):
    """Each field has one entry a row. If only `sample` is given, all rows are independent and count the same."""

    sample: Tensor  # its sample's place in the whole data, which decides the random draws
    cluster: Tensor | None = None  # the user's id, which dependent samples share
    importance: Tensor | None = None  # the user's weight
    position: Tensor | None = None  # its token or pixel, if the sample has several rows
    stands_for: Tensor | None = None  # how many of that sample's rows it represents
    heaviest: Tensor | None = None  # the largest weight in the whole data or in the row's class. Subsets keep it.
    checksum: Tensor | None = None  # of its sample's inputs and target. Equal ones show that rows are copies.
    is_coarse: Tensor | None = None  # its sample's inputs can take so few values that others may equal it by chance

    @property
    def size(self) -> int:
        return len(self.sample)

    @property
    def has_dependent_rows(self) -> bool:
        return self.cluster is not None or self.stands_for is not None

    @property
    def is_plain(self) -> bool:
        return not self.has_dependent_rows and self.importance is None

    def with_heaviest(self, within: Tensor | None = None) -> Self:
        """`within` has each row's class, if each is compared only with its own."""
        if self.importance is None or self.size == 0:
            return self
        part = torch.zeros_like(self.sample) if within is None else within
        largest = self.importance.new_zeros(int(part.max()) + 1).scatter_reduce(0, part, self.importance, "amax")
        return self._replace(heaviest=largest[part])

    def by_cell(self, cell: Tensor, cells: int) -> list[tuple[Tensor, "Origin"]]:
        """The rows of each of `cells` disjoint cells, such as classes, with their origin."""
        order, sizes = cell.argsort(), cell.bincount(minlength=cells).tolist()
        columns = [[None] * cells if column is None else column[order].split(sizes) for column in self]
        return list(zip(order.split(sizes), map(Origin._make, zip(*columns, strict=True)), strict=True))

    def units(self) -> tuple[Tensor, int]:
        """The number of each row's unit, from 0, and how many there are. A unit is a cluster, or else a sample."""
        if not self.has_dependent_rows:
            return torch.arange(self.size), self.size
        ids, number = (self.sample if self.cluster is None else self.cluster).unique(return_inverse=True)
        return number, len(ids)

    def weights(self) -> Tensor:
        """Each cluster has a weight of 1, split among its samples and then their rows, times the user's weights."""
        weight = torch.ones(self.size, dtype=torch.float64) if self.stands_for is None else self.stands_for.double()
        for ids in (None if self.stands_for is None else self.sample, self.cluster):
            if ids is not None and self.size:
                number = ids.unique(return_inverse=True)[1]
                weight = weight / number.bincount(weight)[number]
        return weight if self.importance is None else weight * self.importance

    def effective_size(self) -> int:
        """As many equal, independent rows would estimate a mean as well as these units do (Kish, 1965)."""
        if self.is_plain or self.size == 0:
            return self.size
        total = self.units()[0].bincount(self.weights())
        return round(float(total.sum().square() / total.square().sum()))

    def mean(self, values: Tensor) -> float:
        """The weighted mean, which is the kind that the guarantee speaks of. It is 1 if there are no rows."""
        weight = self.weights()
        return float(weight @ values.double() / weight.sum()) if self.size else 1.0

    def one_from_each_unit(self, seed: int, stream: Stream) -> Tensor:
        """The index of one random row of each unit, in a random order. These rows are independent."""
        order = random_keys(self.sample, self.position, seed, stream).argsort(stable=True)
        number, units = self.units()
        first = torch.full((units,), self.size).scatter_reduce(0, number[order], torch.arange(self.size), "amin")
        # Ordered by their own keys, the rows of large clusters would come first.
        return order[first][permutation(generator(seed, stream), units)]

    def is_held_out(self, seed: int) -> Tensor:
        """Which rows "holdout" holds out."""
        return is_held_out(self.sample if self.cluster is None else self.cluster, seed)

    def is_drawn(self, share: float, seed: int, stream: Stream) -> Tensor:
        """Which rows belong to a random `share` of the units, whichever batch or process they turn up in."""
        keys = random_keys(self.sample if self.cluster is None else self.cluster, None, seed, stream)
        return keys.double() / 2.0**64 + 0.5 < share

    def folds(self, count: int, seed: int) -> Tensor:
        """Each row's fold, at random, with each unit kept whole, and with its copies."""
        number, units = self.copies() or self.units()
        return permutation(generator(seed, Stream.FOLDS), units)[number] % count

    def copies(self) -> tuple[Tensor, int] | None:
        """As `units`, but equal samples share a number. None unless many look like copies, as after oversampling."""
        equal = self.equal_samples()
        return (equal.number, len(equal.counts)) if equal is not None and are_copies(equal) else None

    def equal_samples(self) -> EqualSamples | None:
        """None if they cannot be told, or if the user's clusters say which rows depend on each other."""
        if self.checksum is None or self.cluster is not None or self.size == 0:
            return None
        number, units = self.units()
        by_unit = self.checksum.new_empty(units).index_copy_(0, number, self.checksum)
        _, original, counts = by_unit.unique(return_inverse=True, return_counts=True)
        return EqualSamples(original[number], counts, self.is_coarse is not None and bool(self.is_coarse.all()))
