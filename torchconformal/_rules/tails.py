"""The calibration scores behind an order statistic, from which p-values are read."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from .._storable import Storable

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
        """`statistic` is B x K. `part` has each row's cell; without it, several parts are the K classes."""
        result = torch.ones_like(statistic)
        parts = zip(self.values.split(self.sizes.tolist()), self.p_above.split(self.sizes.tolist()), strict=True)
        for number, (values, p_above) in enumerate(parts):
            column = number if len(self.sizes) > 1 else slice(None)
            where = (slice(None), column) if part is None else part == number
            below = torch.searchsorted(values, statistic[where].contiguous())
            result[where] = torch.cat([p_above.new_ones(1), p_above])[below]
        return result.masked_fill(statistic.isnan(), 1.0)
