"""A random few rows of a pass, kept whole. The fitted rules are tried on them, since all other rows are reduced."""

from itertools import groupby

import torch
from torch import Tensor

from .._core.columns import concatenate, select
from .._core.origin import Origin
from .._core.randomness import Stream, random_keys
from .observation import Observation

# At most this many rows, and this many numbers.
PROBE_ROWS = 1024
PROBE_ELEMENTS = 2**21
# Pruning copies the rows, so it waits until there is this share too many.
SLACK = 1 / 16


class Probe:
    """Each row gets a random key from its place in the data, and those with the lowest keys are kept.

    So the choice depends on neither the batches nor the ranks, and it is fair however the data is sorted.
    """

    def __init__(self, seed: int, most_rows: int = PROBE_ROWS) -> None:
        self._least_cost = PROBE_ELEMENTS // most_rows
        self.parts: list[tuple[Tensor, Observation]] = []  # each with its rows' keys
        self._seed, self._cost, self._highest_key = seed, 0, torch.iinfo(torch.int64).max

    def add(self, observation: Observation, is_eligible: Tensor | bool = True) -> None:
        keys = self._keys(observation.origin)
        if (is_candidate := (keys <= self._highest_key) & is_eligible).any():
            self.parts.append(select((keys, observation), is_candidate))
            self._cost += int(is_candidate.sum()) * self._row_cost(observation)
        if self._cost > (1 + SLACK) * PROBE_ELEMENTS:
            self._prune()

    def by_shape(self) -> list[Observation]:
        """The rows, in the order of their keys. Masks may come in several sizes, of which the commonest is first."""
        self._prune()
        joined = [select(rows, keys.argsort()) for keys, rows in self.parts]
        return sorted(joined, key=lambda rows: -rows.size)

    def _keys(self, origin: Origin) -> Tensor:
        return random_keys(origin.sample, origin.position, self._seed, Stream.PROBE)

    def _prune(self) -> None:
        keys, order = torch.cat([keys for keys, _ in self.parts]).sort()
        cost = torch.cat([torch.full((rows.size,), self._row_cost(rows)) for _, rows in self.parts])[order].cumsum(0)
        count = max(1, int((cost <= PROBE_ELEMENTS).sum()))
        self._cost = int(cost[count - 1])
        if count < len(keys):
            self._highest_key = int(keys[count - 1])
        kept = [select(part, is_low) for part in self.parts if (is_low := part[0] <= self._highest_key).any()]
        kept.sort(key=lambda part: part[1].output_shape)
        self.parts = [concatenate(list(run)) for _, run in groupby(kept, lambda part: part[1].output_shape)]

    def _row_cost(self, rows: Observation) -> int:
        return max(rows.row_width, self._least_cost)


class ClusterProbe(Probe):
    """Keeps one random row from each of a random few clusters. A choice of rows would favour the large clusters."""

    def _keys(self, origin: Origin) -> Tensor:
        return super()._keys(origin if origin.cluster is None else Origin(origin.cluster))

    def _prune(self) -> None:
        keys, rows = concatenate(self.parts)
        self.parts = [select((keys, rows), rows.origin.one_from_each_unit(self._seed, Stream.SHIFT))]
        super()._prune()
