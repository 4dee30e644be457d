"""The outcomes of a predictor's results on fresh data, with the weight that each carries."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.columns import select
from ..._core.origin import Origin
from ..._tasks.results.outcomes import Sizes


class Judged(NamedTuple):
    """Outcomes, and where each of their entries came from."""

    outcomes: Any  # as the task judged them. Each kind has `counts`, `source` and `label`, as `Outcomes` does.
    origin: Origin

    def at(self, sample: Tensor) -> "Judged":
        return self._replace(origin=self.origin._replace(sample=sample))

    def origin_of(self, target: int, rows: Tensor) -> Origin:
        """Each entry stands for as many rows as it has targets."""
        origin = select(self.origin, rows)
        if origin.stands_for is None:
            return origin
        return origin._replace(stands_for=self.outcomes.counts[rows, target].double() * origin.stands_for)

    def rows_of(self, target: int, member: Tensor | None = None) -> Tensor:
        """The indices of the entries that have that target, among `member` (a mask, or indices)."""
        rows = torch.arange(len(self.origin.sample))
        rows = rows if member is None else rows[member]
        return rows[self.outcomes.counts[rows, target] > 0]

    def mean(self, values: Tensor) -> float:
        """Of n x T values, as the guarantee averages: within a cluster or sample, and then over those."""
        total = weight = 0.0
        for target in range(values.shape[1]):
            rows = self.rows_of(target)
            weights = self.origin_of(target, rows).weights()
            total, weight = total + float(weights @ values[rows, target].double()), weight + float(weights.sum())
        return total / weight


def pooled(judged: Judged) -> Judged:
    """One column, with the mean over each sample's targets."""
    outcomes, origin = judged
    if outcomes.covered.shape[1] == 1:
        return judged
    counts = outcomes.counts.sum(1, keepdim=True)
    covered, *sizes = (
        values.double().where(outcomes.counts > 0, 0).sum(1, keepdim=True) / counts
        for values in (outcomes.covered, *outcomes.sizes)
    )
    pooled = outcomes._replace(covered=covered, counts=counts, sizes=Sizes(*sizes))
    return Judged(pooled, origin._replace(stands_for=torch.ones(len(counts), dtype=torch.float64)))
