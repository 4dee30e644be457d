"""The calibration scores behind an order statistic, from which p-values are read."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Literal

import torch
from torch import Tensor

from ..._core.storage.storable import Storable

Statistic = Literal["score", "score in cell", "residual", "missed score"]
"""What is ranked: the score, among all rows or its cell's; the score less the head; or one that the head misses."""


@dataclass(eq=False)
class Tails(Storable):
    """Some of the sorted statistics, for all rows or for each class or cell. It stays on the CPU."""

    kind = "tails"
    statistic: Statistic
    values: Tensor  # each part's in rising order, one part after another
    p_above: Tensor  # the p-value of a statistic above that value, and not above the next
    sizes: Tensor  # how many values each part has

    def p_values(self, statistic: Tensor, part: Tensor | None) -> Tensor:
        """`statistic` is B x K. `part` has each row's cell or class; without it, several parts are the K classes."""
        result, sizes = torch.ones_like(statistic), self.sizes.tolist()
        starts = [0, *accumulate(sizes)]
        for number in range(len(sizes)) if part is None else part.unique().tolist():
            values, p_above = (each[starts[number] : starts[number + 1]] for each in (self.values, self.p_above))
            column = number if len(self.sizes) > 1 else slice(None)
            where = (slice(None), column) if part is None else part == number
            below = torch.searchsorted(values, statistic[where].contiguous())
            result[where] = torch.cat([p_above.new_ones(1), p_above])[below]
        return result.masked_fill(statistic.isnan(), 1.0)
