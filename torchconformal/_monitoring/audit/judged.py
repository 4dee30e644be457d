"""The outcomes of a predictor's results on fresh data, with the weight that each carries."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.columns import select
from ..._core.origin import Origin
from ..._tasks.interface import Promise
from ..._tasks.results.outcomes import Outcomes, Sizes


class Judged(NamedTuple):
    """Outcomes, and where each of their entries came from."""

    outcomes: Outcomes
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


def figures_of_sets(judged: Judged) -> dict[str, float]:
    return {"coverage": judged.mean(judged.outcomes.covered), "set_size": judged.mean(judged.outcomes.sizes.size)}


def figures_of_decisions(judged: Judged) -> dict[str, float]:
    """The error rate is among the accepted answers, and the miss rate among the right ones. Of none, it is 0."""
    is_right, is_accepted = judged.outcomes.covered > 0, judged.outcomes.sizes.size > 0
    accepted, right, both = map(judged.mean, (is_accepted, is_right, is_accepted & is_right))
    error, miss = (1 - both / whole if whole else 0.0 for whole in (accepted, right))
    return {"accepted_share": accepted, "error_rate": error, "miss_rate": miss}


HEADLINES: dict[Promise, Callable[[Judged], dict[str, float]]] = {
    "coverage": figures_of_sets,
    "decisions": figures_of_decisions,
}
