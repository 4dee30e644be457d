"""torchmetrics classes for sets, intervals, decisions and distributions. Each takes `update(sets, target)`.

Labels equal to `ignore_index=` (-100) and targets of NaN are left out, and each target of a regression counts once. A
sample with positions or several true labels also counts once, as it does in the guarantee. Under DDP the states are
summed across ranks, so samples that a `DistributedSampler` repeats as padding count twice.

They know nothing of `clusters=`, `weights=` or `joint=`, which `audit` allows for.

Examples:
    >>> import torch, torchconformal as tc
    >>> sets = tc.Intervals(torch.tensor([0.0, 0.0]), torch.tensor([1.0, 3.0]), torch.tensor([0.5, 1.5]))
    >>> {name: value.item() for name, value in tc.metrics.summary()(sets, torch.tensor([2.0, 2.0])).items()}
    {'coverage': 0.5, 'empty_share': 0.0, 'full_share': 0.0, 'mean_size': 2.0}
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric, MetricCollection
from torchmetrics.utilities import dim_zero_cat

from ._core import piecewise
from ._core.checks import check_choice, check_count, check_label, check_probability, check_rows
from ._core.columns import select
from ._core.convert.identifiers import as_membership
from ._core.convert.targets import IGNORE_INDEX, as_targets
from ._core.devices import summing_device, to_device, widen
from ._tasks.results.answers import Criterion, error_curve, judge_users_decisions
from ._tasks.results.distributions import Distributions
from ._tasks.results.one_sided import SIGNS, Side
from ._tasks.results.outcomes import Outcomes, judge
from ._tasks.results.types import Decisions, Intervals, LabelSets, class_axis

__all__ = [
    "CRPS",
    "AcceptedShare",
    "ClassCoverage",
    "Coverage",
    "EmptyShare",
    "ErrorCurve",
    "ErrorRate",
    "FullShare",
    "GroupCoverage",
    "IntervalScore",
    "MeanSize",
    "MissRate",
    "SizeStratifiedCoverage",
    "summary",
]


# Shares are summed as whole multiples of this unit. They stay exact at any count, on devices without float64 too.
_UNIT = 2**-16


class _Mean(Metric):
    """A total over a count, for all rows or for each of some bins. An empty bin gives NaN."""

    is_differentiable = False
    full_state_update = False
    total: Tensor
    count: Tensor
    ignore_index, side, ranking = IGNORE_INDEX, "both", False  # for metrics that were pickled without them

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: torch.dtype,
        *parameters: float,
        ignore_index: int = IGNORE_INDEX,
        side: Side = "both",
        ranking: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_choice("side", side, SIGNS)
        self.ignore_index, self.side, self.ranking = check_label("ignore_index", ignore_index), side, bool(ranking)
        # A MetricCollection merges metrics for good if their states agree after one batch, as the shares of
        # empty and of full sets often do. A state that names the class and its parameters keeps them apart.
        identity = torch.tensor(hash((*parameters, ignore_index, SIGNS[side], *[1] * self.ranking)) % 2**16)
        self.add_state(f"is_{type(self).__name__}", identity, dist_reduce_fx="max")
        self.add_state("total", torch.zeros(shape, dtype=dtype), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros(shape, dtype=torch.long), dist_reduce_fx="sum")

    def compute(self) -> Tensor:
        return self.total / self.count

    def _judge(self, sets: LabelSets | Intervals, target: Any) -> Outcomes:
        return judge(sets, target, self.ignore_index, self.side, self.ranking)

    def _add(self, values: Tensor, weight: Tensor, bins: Tensor | None = None) -> None:
        """`values` and `weight` are n x T."""
        for name, terms in (("total", widen(values.where(weight > 0, 0)) * weight), ("count", weight)):
            state = getattr(self, name)
            added = terms.sum() if bins is None else _sums(terms.flatten(), bins.expand_as(terms).flatten(), len(state))
            added = added / _UNIT
            setattr(self, name, state + (added if state.is_floating_point() else added.round()).to(state.dtype))


class _ColumnMean(_Mean):
    _column: Callable[[Outcomes], Tensor]
    _dtype = torch.long

    def __init__(
        self, *, ignore_index: int = IGNORE_INDEX, side: Side = "both", ranking: bool = False, **kwargs: Any
    ) -> None:
        super().__init__((), self._dtype, ignore_index=ignore_index, side=side, ranking=ranking, **kwargs)

    def update(self, sets: LabelSets | Intervals, target: Any) -> None:
        outcomes = self._judge(sets, target)
        self._add(self._column(outcomes), _weights(outcomes))


class Coverage(_ColumnMean):
    """The share of targets that lie in their set; for multi-label sets, the mean recall.

    Args:
        ignore_index: The label that is left out.
        side: For one-sided bounds, the regressor's own. A size is then the distance from the prediction to the bound.
        ranking: Read the sets and targets as a ranker's: any one right candidate covers a query, and one that has none
            counts as a miss.
        **kwargs: Those of `torchmetrics.Metric`.
    """

    _column = attrgetter("covered")


class MeanSize(_ColumnMean):
    """The mean number of labels, or the mean width: infinite if any interval is.

    Args:
        ignore_index: The label that is left out.
        side: For one-sided bounds, the regressor's own. A size is then the distance from the prediction to the bound.
        ranking: Read the sets and targets as a ranker's: any one right candidate covers a query, and one that has none
            counts as a miss.
        **kwargs: Those of `torchmetrics.Metric`.
    """

    _column, _dtype = attrgetter("sizes.size"), torch.float32  # which exists on every device


class EmptyShare(_ColumnMean):
    """The share of sets with no label, or of intervals that have shrunk to a point.

    Args:
        ignore_index: The label that is left out.
        side: For one-sided bounds, the regressor's own. A size is then the distance from the prediction to the bound.
        ranking: Read the sets and targets as a ranker's: any one right candidate covers a query, and one that has none
            counts as a miss.
        **kwargs: Those of `torchmetrics.Metric`.
    """

    _column = attrgetter("sizes.is_empty")


class FullShare(_ColumnMean):
    """The share of sets with every label, or of infinite intervals.

    Args:
        ignore_index: The label that is left out.
        side: For one-sided bounds, the regressor's own. A size is then the distance from the prediction to the bound.
        ranking: Read the sets and targets as a ranker's: any one right candidate covers a query, and one that has none
            counts as a miss.
        **kwargs: Those of `torchmetrics.Metric`.
    """

    _column = attrgetter("sizes.is_full")


class GroupCoverage(_Mean):
    """Coverage in each group. `update` also takes B ids below `num_groups`, or a B x G boolean matrix.

    Args:
        num_groups: How many there are. An empty one gives NaN.
        ignore_index: The label that is left out.
        side: For one-sided bounds, the regressor's own. A size is then the distance from the prediction to the bound.
        ranking: Read the sets and targets as a ranker's: any one right candidate covers a query, and one that has none
            counts as a miss.
        **kwargs: Those of `torchmetrics.Metric`.
    """

    def __init__(
        self,
        num_groups: int,
        *,
        ignore_index: int = IGNORE_INDEX,
        side: Side = "both",
        ranking: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            (check_count("num_groups", num_groups),),
            torch.long,
            ignore_index=ignore_index,
            side=side,
            ranking=ranking,
            **kwargs,
        )

    def update(self, sets: LabelSets | Intervals, target: Any, groups: Any) -> None:
        outcomes, member = self._judge(sets, target), as_membership(groups).to(self.device)
        check_rows("groups", member, len(sets[0]))
        is_counted = (outcomes.counts > 0).any(1)
        covered, weight, member = select((outcomes.covered, _weights(outcomes), member[outcomes.source]), is_counted)
        groups = len(self.count)
        if member.shape[1] != groups if member.ndim == 2 else ((member < 0) | (member >= groups)).any():
            raise ValueError(f"groups must be ids in 0..{groups - 1}, or a boolean matrix of {groups} columns.")
        row, group = member.nonzero().T if member.ndim == 2 else (slice(None), member)
        self._add(covered[row], weight[row], group[:, None])


class ClassCoverage(_Mean):
    """Coverage for each true class, or the recall of each label.

    Args:
        num_classes: How many there are. An absent one gives NaN.
        ignore_index: The label that is left out.
        **kwargs: Those of `torchmetrics.Metric`.
    """

    def __init__(self, num_classes: int, *, ignore_index: int = IGNORE_INDEX, **kwargs: Any) -> None:
        super().__init__(
            (check_count("num_classes", num_classes, minimum=2),), torch.long, ignore_index=ignore_index, **kwargs
        )

    def update(self, sets: LabelSets, target: Any) -> None:
        if self.ranking or not isinstance(sets, LabelSets) or sets.mask.shape[class_axis(sets)] != len(self.count):
            raise ValueError(f"ClassCoverage({len(self.count)}) needs label sets over that many classes.")
        outcomes = self._judge(sets, target)
        assert outcomes.label is not None
        label = outcomes.label.clamp(min=0)
        sample_and_class = outcomes._replace(
            source=(outcomes.source * len(self.count) + label).unique(return_inverse=True)[1]
        )
        self._add(outcomes.covered, _weights(sample_and_class), label[:, None])


class SizeStratifiedCoverage(_Mean):
    """Coverage by set size or width: up to `edges[0]`, from there up to `edges[1]`, ..., and above the last.

    Args:
        edges: The largest size of each bin but the last, in rising order.
        ignore_index: The label that is left out.
        side: For one-sided bounds, the regressor's own. A size is then the distance from the prediction to the bound.
        ranking: Read the sets and targets as a ranker's: any one right candidate covers a query, and one that has none
            counts as a miss.
        **kwargs: Those of `torchmetrics.Metric`.
    """

    def __init__(
        self,
        edges: Sequence[float] = (1, 3, 10),
        *,
        ignore_index: int = IGNORE_INDEX,
        side: Side = "both",
        ranking: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            (len(edges) + 1,), torch.long, *edges, ignore_index=ignore_index, side=side, ranking=ranking, **kwargs
        )
        if any(low >= high for low, high in pairwise(edges)):
            raise ValueError(f"edges must increase, got {list(edges)}.")
        self.edges = tuple(map(float, edges))

    def update(self, sets: LabelSets | Intervals, target: Any) -> None:
        outcomes = self._judge(sets, target)
        size = outcomes.sizes.size.float()
        self._add(outcomes.covered, _weights(outcomes), torch.bucketize(size, size.new_tensor(self.edges)))


class IntervalScore(_Mean):
    """The width, plus 2 / alpha times the distance by which the target is missed; with `side`, 1 / alpha times.

    Args:
        alpha: The share of misses allowed: 0.1 asks for 90% coverage.
        side: For one-sided bounds, the regressor's own. A size is then the distance from the prediction to the bound.
        **kwargs: Those of `torchmetrics.Metric`.
    """

    higher_is_better = False

    def __init__(self, alpha: float = 0.1, *, side: Side = "both", **kwargs: Any) -> None:
        super().__init__((), torch.float32, alpha, side=side, **kwargs)
        self.alpha = check_probability("alpha", alpha)

    def update(self, sets: Intervals, target: Any) -> None:
        if not isinstance(sets, Intervals):
            raise TypeError(f"IntervalScore needs Intervals, got {type(sets).__name__}.")
        outcomes, values = self._judge(sets, target), to_device(as_targets(target, sets.lower.shape), sets.lower.device)
        miss = (sets.lower - values).maximum(values - sets.upper).clamp(min=0).reshape(outcomes.counts.shape)
        self._add(outcomes.sizes.size + (2 if self.side == "both" else 1) / self.alpha * miss, _weights(outcomes))


class CRPS(_Mean):
    """The continuous ranked probability score of `Distributions`, in the targets' units. Lower is better.

    For a distribution that is sure of one value, it is the absolute error.

    Args:
        **kwargs: Those of `torchmetrics.Metric`.
    """

    higher_is_better = False

    def __init__(self, **kwargs: Any) -> None:
        super().__init__((), torch.float32, **kwargs)

    def update(self, distributions: Distributions, target: Any) -> None:
        if not isinstance(distributions, Distributions):
            raise TypeError(f"CRPS needs Distributions, got {type(distributions).__name__}.")
        values, levels = map(widen, distributions)
        truth = widen(to_device(as_targets(target, values.shape[:-1]), values.device))
        self._add(piecewise.crps(values, levels, truth).reshape(-1, 1), (~truth.isnan()).reshape(-1, 1).float())


class _OfDecisions(_Mean):
    """Of a selector's `Decisions`. For a regressor's, pass the selector's own `above=`, `below=` or `tolerance=`."""

    def __init__(
        self,
        *,
        above: float | None = None,
        below: float | None = None,
        tolerance: float | None = None,
        ignore_index: int = IGNORE_INDEX,
        **kwargs: Any,
    ) -> None:
        criterion = Criterion.parse(above, below, tolerance)
        super().__init__(
            (),
            torch.long,
            *(math.inf if each is None else each for each in criterion),
            ignore_index=ignore_index,
            **kwargs,
        )
        self.above, self.below, self.tolerance = criterion

    def _accepted_and_right(self, decisions: Decisions, target: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Both as 0 or 1, and the weights."""
        outcomes = judge_users_decisions(
            decisions, target, Criterion(self.above, self.below, self.tolerance), self.ignore_index
        )
        return outcomes.is_accepted[:, None].long(), outcomes.is_right[:, None].float(), widen(outcomes.counts)


class AcceptedShare(_OfDecisions):
    """The share of the inputs that a selector accepts.

    Args:
        above: The selector's own `above`, if it has one. An answer is right if its target is at least this.
        below: The selector's own `below`. An answer is right if its target is at most this.
        tolerance: The selector's own `tolerance`. An answer is right if it is off by at most this.
        ignore_index: The label that is left out.
        **kwargs: Those of `torchmetrics.Metric`.
    """

    def update(self, decisions: Decisions, target: Any) -> None:
        accepted, _, weight = self._accepted_and_right(decisions, target)
        self._add(accepted, weight)


class ErrorRate(_OfDecisions):
    """The share of a selector's accepted answers that are wrong, which `max_error` limits. NaN if there are none.

    Args:
        above: The selector's own `above`, if it has one. An answer is right if its target is at least this.
        below: The selector's own `below`. An answer is right if its target is at most this.
        tolerance: The selector's own `tolerance`. An answer is right if it is off by at most this.
        ignore_index: The label that is left out.
        **kwargs: Those of `torchmetrics.Metric`.
    """

    higher_is_better = False

    def update(self, decisions: Decisions, target: Any) -> None:
        accepted, right, weight = self._accepted_and_right(decisions, target)
        self._add(1 - right, weight * accepted)


class MissRate(_OfDecisions):
    """The share of the right answers that a selector turns away, which `max_miss` limits.

    Args:
        above: The selector's own `above`, if it has one. An answer is right if its target is at least this.
        below: The selector's own `below`. An answer is right if its target is at most this.
        tolerance: The selector's own `tolerance`. An answer is right if it is off by at most this.
        ignore_index: The label that is left out.
        **kwargs: Those of `torchmetrics.Metric`.
    """

    higher_is_better = False

    def update(self, decisions: Decisions, target: Any) -> None:
        accepted, right, weight = self._accepted_and_right(decisions, target)
        self._add(1 - accepted, weight * right)


class ErrorCurve(_OfDecisions):
    """The error rate against the share accepted, at every cutoff. `compute` returns those two, the share first.

    It keeps two numbers for each input.

    Args:
        above: The selector's own `above`, if it has one. An answer is right if its target is at least this.
        below: The selector's own `below`. An answer is right if its target is at most this.
        tolerance: The selector's own `tolerance`. An answer is right if it is off by at most this.
        ignore_index: The label that is left out.
        **kwargs: Those of `torchmetrics.Metric`.
    """

    confidence: list[Tensor]
    is_right: list[Tensor]

    def __init__(
        self,
        *,
        above: float | None = None,
        below: float | None = None,
        tolerance: float | None = None,
        ignore_index: int = IGNORE_INDEX,
        **kwargs: Any,
    ) -> None:
        super().__init__(above=above, below=below, tolerance=tolerance, ignore_index=ignore_index, **kwargs)
        self.add_state("confidence", [], dist_reduce_fx="cat")
        self.add_state("is_right", [], dist_reduce_fx="cat")

    def update(self, decisions: Decisions, target: Any) -> None:
        _, right, weight = self._accepted_and_right(decisions, target)
        self.confidence.append(decisions.confidence[weight[:, 0] > 0])
        self.is_right.append(right[weight > 0])

    def compute(self) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        return error_curve(dim_zero_cat(self.confidence).cpu(), dim_zero_cat(self.is_right).cpu() > 0)


def summary(ignore_index: int = IGNORE_INDEX, side: Side = "both", ranking: bool = False) -> MetricCollection:
    """Coverage and mean size, with the shares of empty and of full sets that a mean size hides.

    Args:
        ignore_index: The label that is left out.
        side: For one-sided bounds, the regressor's own. A size is then the distance from the prediction to the bound.
        ranking: Read the sets and targets as a ranker's: any one right candidate covers a query, and one that has none
            counts as a miss.

    Returns:
        A collection of the four.
    """
    kinds = {"coverage": Coverage, "mean_size": MeanSize, "empty_share": EmptyShare, "full_share": FullShare}
    metrics: dict[str, Any] = {
        name: kind(ignore_index=ignore_index, side=side, ranking=ranking) for name, kind in kinds.items()
    }
    return MetricCollection(metrics)


def _weights(outcomes: Outcomes) -> Tensor:
    """The entries of one sample share a weight of 1."""
    counts = widen(outcomes.counts)
    samples = int(outcomes.source.max()) + 1 if len(counts) else 0
    totals = _sums(counts, outcomes.source, samples)
    return counts / totals[outcomes.source].clamp(min=1)


def _sums(values: Tensor, bins: Tensor, count: int) -> Tensor:
    moved = values.to(summing_device(values.device))
    return moved.new_zeros(count, *values.shape[1:]).index_add(0, bins.to(moved.device), moved).to(values.device)
