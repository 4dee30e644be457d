"""A random few rows of a pass, kept whole. The fitted rules are tried on them, since all other rows are reduced."""

import copy
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from .._core.columns import concatenate, take
from .._core.devices import CPU
from .._core.origin import Origin
from .._core.randomness import Stream, random_keys
from .._fitting.rules.rule import Rule
from .conformalizer import thresholds_of
from .observation import Observation
from .scorer import Scorer

# At most this many rows, and this many numbers.
PROBE_ROWS = 1024
PROBE_ELEMENTS = 2**21
# Dropping the rows that have been displaced copies the others, so it waits until they hold this many numbers, or
# until there are this many parts.
MAX_DISPLACED, MAX_PARTS = 2**15, 32


class Probe:
    """Each row gets a random key from its place in the data, and those with the lowest keys are kept.

    So the choice depends on neither the batches nor the ranks, and it is fair however the data is sorted.
    """

    def __init__(self, seed: int, most_rows: int = PROBE_ROWS) -> None:
        self._least_cost = PROBE_ELEMENTS // most_rows  # a narrower row counts as this many numbers
        self.parts: list[tuple[Tensor, Observation]] = []  # each with its rows' keys
        self._seed, self._highest_key = seed, torch.iinfo(torch.int64).max
        self._wanted = 0  # how many numbers the rows hold that have not been displaced

    def add(self, observation: Observation, is_eligible: Tensor) -> None:
        """Only the rows that displace others are copied."""
        keys = self._keys(observation.origin)
        candidates = ((keys <= self._highest_key) & is_eligible).nonzero()[:, 0]
        if len(candidates) == 0:
            return
        self._lower_limit([*self.parts, (keys[candidates], observation)])
        if len(chosen := candidates[keys[candidates] <= self._highest_key]):
            self.parts.append(take((keys, observation), chosen))
        held = sum(len(keys) * rows.row_width for keys, rows in self.parts)
        if held > self._wanted + MAX_DISPLACED or len(self.parts) > MAX_PARTS:
            self._drop_displaced()

    def by_shape(self) -> list[Observation]:
        """The rows, in the order of their keys. Masks may come in several sizes, of which the commonest is first."""
        self._lower_limit(self.parts)  # which may have come from several ranks
        self._drop_displaced()
        return sorted((rows for _, rows in self.parts), key=lambda rows: -rows.size)

    def _keys(self, origin: Origin) -> Tensor:
        return random_keys(origin.sample, origin.position, self._seed, Stream.PROBE)

    def _kept(self, keys: Tensor, rows: Observation) -> Tensor:
        """The indices of the rows that stay."""
        return (keys <= self._highest_key).nonzero()[:, 0]

    def _lower_limit(self, parts: list[tuple[Tensor, Observation]]) -> None:
        """To the highest key that still fits. Rows that share a key count once."""
        keys, place = torch.cat([keys for keys, _ in parts]).unique(return_inverse=True)
        widths = torch.cat([torch.full_like(keys, rows.row_width) for keys, rows in parts])
        widths = torch.empty_like(keys).index_copy_(0, place, widths)
        count = max(1, int((widths.clamp(min=self._least_cost).cumsum(0) <= PROBE_ELEMENTS).sum()))
        self._wanted = int(widths[:count].sum())
        if count < len(keys):
            self._highest_key = min(self._highest_key, int(keys[count - 1]))

    def _drop_displaced(self) -> None:
        by_shape, self.parts = sorted(self.parts, key=lambda part: part[1].output_shape), []
        for _, run in groupby(by_shape, lambda part: part[1].output_shape):
            keys, rows = concatenate(list(run))
            if len(kept := self._kept(keys, rows)):
                self.parts.append(take((keys, rows), kept[keys[kept].argsort()]))


class ClusterProbe(Probe):
    """Keeps one random row from each of a random few clusters. A choice of rows would favour the large clusters."""

    def _keys(self, origin: Origin) -> Tensor:
        return super()._keys(origin if origin.cluster is None else Origin(origin.cluster))

    def _kept(self, keys: Tensor, rows: Observation) -> Tensor:
        chosen = rows.origin.one_from_each_unit(self._seed, Stream.SHIFT)
        return chosen[keys[chosen] <= self._highest_key]


class ServedProbe:
    """A probe's rows, read once as serving reads them. Any rules can then be tried on them."""

    def __init__(self, scorer: Scorer, rows: Observation) -> None:
        """`scorer` is a finished one."""
        self.scorer, self.rows = scorer.on(CPU), rows
        self.predictions = self.scorer.task.read(rows.outputs.output, scorer.draw_for(rows.origin))
        reduced = self.scorer.extract(rows.outputs, self.predictions)
        self._features = self.scorer.features(reduced, self.predictions.output)
        self._is_unknown = self.scorer.is_unknown(reduced)
        self._thresholds: dict[tuple[Rule, ...], Tensor] = {}

    def thresholds(self, rules: tuple[Rule, ...]) -> Tensor:
        if rules not in self._thresholds:
            # A rule that draws random numbers is copied, so that serving still starts with the first of them.
            placed = [rule.on(CPU) if rule.draws is None else copy.deepcopy(rule).on(CPU) for rule in rules]
            found = thresholds_of(placed, self._features)
            self._thresholds[rules] = (
                found if self._is_unknown is None else found.masked_fill(self._is_unknown, torch.inf)
            )
        return self._thresholds[rules]

    def result(self, rules: Sequence[Rule], thresholds: list[Tensor]) -> Any:
        """What a level with these `rules` returns, given its thresholds and those of the levels that it contains."""
        task = self.scorer.task
        predictions = task.refined(self.predictions, rules[0].on(CPU), self._features[0])
        return task.builder.build(predictions, thresholds, self.rows.outputs.output.dtype)

    def excess(self, rules: tuple[Rule, ...]) -> Tensor:
        """n x H: by how much each true target's score exceeds its threshold."""
        task, seed = self.scorer.task, self.scorer.options.threshold.seed
        # Passed in the features' place, a sample's thresholds are repeated for each of its true labels.
        rows = task.score_rows(self.predictions, self.rows.target, self.rows.origin, (self.thresholds(rules),), seed)
        (threshold,), label = rows.reduced, rows.label
        excess = rows.scores - (
            threshold.gather(1, label[:, None]) if task.by_class and label is not None else threshold
        )
        return (
            excess
            if rows.is_always_covered is None
            else excess.masked_fill(rows.is_always_covered[:, None], -torch.inf)
        )
