"""Split the audited rows into the subsets that get a line in the report."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.convert.identifiers import name_of
from ..._core.origin import Origin
from ..._tasks.results.types import Names
from ..._tasks.set_task import AnySetTask
from .judged import Judged, pooled
from .judging import Subset
from .searches import expected_misses, random_slices, worst_slab

DECILES = 10

# A static threshold's widths differ by rounding alone, which is less than this share.
WIDTH_ROUNDING = 0.01

# Learning where the misses are takes a moment, so it is done for no more targets than this.
MAX_LEARNED_TARGETS = 8


class GroupName(NamedTuple):
    """Describes one source of groups, such as one entry of the audit's `groups=`."""

    kind: str
    name: str
    is_own: bool  # the predictor was calibrated with these groups


class Audited(NamedTuple):
    """The outcomes, with what is needed to split them into subsets. Each field has a row for each entry."""

    judged: Judged
    ranking: Tensor  # n x T: the top probability, or the prediction
    projected: Tensor  # n x a few random directions of the penultimate features
    is_unfamiliar: Tensor | None
    groups: tuple[Tensor, ...] = ()


def all_subsets(
    audited: Audited, task: AnySetTask, sources: Sequence[GroupName], class_names: Names | None, seed: int
) -> Iterator[Subset]:
    """Each target's overall line comes before its parts."""
    if task.shares_head:  # there may be hundreds of targets, which get one line each
        each_target = audited.judged
        audited = audited._replace(judged=pooled(each_target), ranking=audited.ranking.mean(1, keepdim=True))
        for target in range(task.separate_targets):
            yield Subset("target", str(target), each_target, target, None)
    targets = audited.ranking.shape[1]
    for target in range(targets):
        for kind, name, member, *is_own in _subsets(audited, task, sources, class_names, target, seed):
            yield Subset(
                kind, f"target {target}: {name}" if targets > 1 else name, audited.judged, target, member, *is_own
            )


def _subsets(
    audited: Audited, task: AnySetTask, sources: Sequence[GroupName], class_names: Names | None, target: int, seed: int
) -> Iterator[tuple[Any, ...]]:
    """The kind, name and members of each line, and for a group whether it is the calibration's own."""
    judged, ranking = audited.judged, audited.ranking[:, target].contiguous()
    yield "overall", "all", None
    if len(rows := judged.rows_of(target)) == 0:
        return
    origin, covered = judged.origin_of(target, rows), judged.outcomes.covered[rows, target]

    size = judged.outcomes.sizes.size[rows, target].double()
    for decile, member in rows_by_id(torch.bucketize(ranking, _decile_edges(ranking[rows], origin), right=True)):
        yield task.ranked_by, f"decile {decile + 1}", member
    if task.score_kind.are_widths and not (edge := _decile_edges(size, origin)[-1]).isclose(
        size.min(), rtol=WIDTH_ROUNDING
    ):
        yield "width", "widest", rows[size >= edge]
    for label, member in () if judged.outcomes.label is None else rows_by_id(judged.outcomes.label):
        yield "class", str(label if class_names is None else class_names[label]), member
    for (kind, source, is_own), groups in zip(sources, audited.groups, strict=True):
        yield from ((kind, name, member, is_own) for name, member in named_groups(source, groups))

    yield from (("slice", name, member) for name, member in random_slices(audited.projected))
    projected = audited.projected[rows]
    yield "slab", "worst", rows[worst_slab(torch.cat([projected, ranking[rows, None]], 1), covered, origin, seed)]
    if audited.ranking.shape[1] <= MAX_LEARNED_TARGETS:
        hints = torch.stack([ranking[rows], size.nan_to_num(0, 0)], 1)
        yield "learned", "expected misses", rows[expected_misses(hints, projected, covered, origin, seed)]


def _decile_edges(values: Tensor, origin: Origin) -> Tensor:
    ordered, order = values.sort()
    mass = origin.weights()[order].cumsum(0)
    return ordered[torch.searchsorted(mass, torch.arange(1, DECILES) * mass[-1] / DECILES, right=True)]


def named_groups(name: str, member: Tensor) -> Iterator[tuple[str, Tensor]]:
    """The name and rows (a mask, or indices) of each group of one source."""
    if member.dtype == torch.bool and member.ndim == 1 and name:
        yield name, member
    else:
        parts = enumerate(member.T) if member.ndim == 2 else rows_by_id(member.long())
        yield from ((f"{name} {name_of(number)}".strip(), part) for number, part in parts)


def rows_by_id(ids: Tensor) -> Iterator[tuple[int, Tensor]]:
    ordered, order = ids.sort()
    values, counts = ordered.unique_consecutive(return_counts=True)
    return zip(values.tolist(), order.split(counts.tolist()), strict=True)
