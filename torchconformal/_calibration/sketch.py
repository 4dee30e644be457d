"""A few checksums of the calibration samples, by which the audit knows that data again."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from scipy.special import bdtrc
from torch import Tensor

from .._core.origin import Origin
from .._core.storage.storable import Storable

KEPT_CHECKSUMS = 128
# Data is the calibration's if it seems to share this much with it, and chance would explain that this seldom.
MIN_OVERLAP = 0.2
MAX_CHANCE = 1e-4


@dataclass(eq=False)
class Sketch(Storable):
    """The few lowest checksums among those that only one calibration sample has."""

    kind = "sketch"
    checksums: Tensor
    samples: int
    repeat_rate: float  # the chance that a new sample equals a given one of those

    @classmethod
    def of(cls, origin: Origin) -> Self | None:
        if origin.checksum is None:
            return None
        values, counts = _by_sample(origin).unique(return_counts=True)
        single, samples = values[counts == 1], int(counts.sum())
        # Good and Turing's estimate, from how many values came once and twice.
        rate = 2 * (int((counts == 2).sum()) + 1) / max(1, len(single)) / samples
        return cls(single[:KEPT_CHECKSUMS].clone(), samples, rate)

    def recognizes(self, origin: Origin) -> bool:
        """Whether much of this data was in the calibration."""
        if origin.checksum is None or len(self.checksums) == 0:
            return False
        checksums = _by_sample(origin)
        return self._is_among(checksums, len(checksums))

    def overlaps(self, other: Self) -> bool:
        """The same for two sketches. They are compared over the range of checksums in which both are complete."""
        if len(self.checksums) == 0 or len(other.checksums) == 0:
            return False
        common = replace(self, checksums=self.checksums[self.checksums <= other.checksums[-1]])
        return len(common.checksums) > 0 and common._is_among(other.checksums, other.samples)

    def _is_among(self, checksums: Tensor, samples: int) -> bool:
        """`checksums` are of that many samples, and include all that could equal one of ours."""
        found, kept = int(torch.isin(self.checksums, checksums).sum()), len(self.checksums)
        by_chance = -math.expm1(-self.repeat_rate * samples)
        overlap = (found / kept - by_chance) * self.samples / samples
        return overlap >= MIN_OVERLAP and bool(bdtrc(found - 1, kept, by_chance) < MAX_CHANCE)


def _by_sample(origin: Origin) -> Tensor:
    assert origin.checksum is not None
    samples, number = origin.sample.unique(return_inverse=True)
    return origin.checksum.new_empty(len(samples)).index_copy_(0, number, origin.checksum)
