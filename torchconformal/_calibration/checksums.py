"""A number for each sample that does not depend on its batch. They show copies, and data that was calibrated on."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy.special import bdtrc
from torch import Tensor

from .._fitting.origin import Origin
from .._inputs.batches import Batch
from .._inputs.targets import is_known
from .._inputs.tensors import plain
from .._randomness import GOLDEN_STEP, scrambled
from .._storable import Storable
from .._torch import tree_leaves

# Of a larger sample, such as an image, about this many values are read.
MAX_VALUES = 4096
KEPT_CHECKSUMS = 128
# Data is the calibration's if it seems to share this much with it, and chance would explain that this seldom.
MIN_OVERLAP = 0.2
MAX_CHANCE = 1e-4


def _checksums(tensors: list[Any], samples: int) -> Tensor | None:
    """Over those of `tensors` that have a row for each sample, in any order. Padding with 0 changes nothing."""
    dense = [
        each for each in tensors if isinstance(each, Tensor) and not each.is_nested and each.layout == torch.strided
    ]
    parts = [each for each in dense if each.ndim and len(each) == samples and not each.is_complex()]
    total = np.zeros(samples, dtype=np.uint64)
    for part in parts:
        rows = plain(part).detach()[..., None].flatten(1)
        values = rows[:, :: rows.shape[1] // MAX_VALUES | 1].cpu().float().nan_to_num(0)
        factors = scrambled(np.arange(1, values.shape[1] + 1, dtype=np.uint64) * GOLDEN_STEP)
        total += scrambled(np.einsum("ij,j->i", values.contiguous().numpy().view(np.uint32), factors))
    return torch.from_numpy(total.view(np.int64)) if parts else None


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
        checksums, kept = _by_sample(origin), len(self.checksums)
        found = int(torch.isin(self.checksums, checksums).sum())
        by_chance = -math.expm1(-self.repeat_rate * len(checksums))
        overlap = (found / kept - by_chance) * self.samples / len(checksums)
        return overlap >= MIN_OVERLAP and bool(bdtrc(found - 1, kept, by_chance) < MAX_CHANCE)


def _by_sample(origin: Origin) -> Tensor:
    assert origin.checksum is not None
    samples, number = origin.sample.unique(return_inverse=True)
    return origin.checksum.new_empty(len(samples)).index_copy_(0, number, origin.checksum)


def checksums_of(batch: Batch) -> Tensor | None:
    """The target alone would make all samples of a class look equal."""
    count, target = len(batch.target), batch.target.cpu()
    of_inputs = _checksums(tree_leaves(batch.call), count)
    of_target = _checksums([target.masked_fill(~is_known(target), 0)], count)
    return None if of_inputs is None or of_target is None else of_inputs + 3 * of_target
