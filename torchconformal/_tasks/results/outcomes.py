"""What became of some sets, once their targets are known."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.checks import reject_rows
from ..._core.convert.lists import as_marks, is_padding
from ..._core.convert.targets import IGNORE_INDEX, as_labels, as_multi_hot, as_targets, with_usual_void
from .one_sided import widths
from .types import Intervals, LabelSets, class_axis

# Targets of B x H x W look like a map if both sides are at least this long.
MIN_MAP_SIDE = 32


class Sizes(NamedTuple):
    """Each is n x T, with T = 1 for label sets."""

    size: Tensor
    is_empty: Tensor
    is_full: Tensor  # it holds every label, or is infinite


class Outcomes(NamedTuple):
    """What happened to the sets of B samples, in n entries: one for each sample, position, or true label."""

    covered: Tensor  # n x T: the share of the entry's targets that are in their sets
    counts: Tensor  # n x T: how many targets that is; 0 for one that is missing
    sizes: Sizes
    source: Tensor  # n: the sample
    label: Tensor | None = None  # n, where there are classes
    is_reachable: Tensor | None = None  # n x 1, for lists: some candidate is right


def sizes_of(sets: Any, side: str = "both") -> Sizes:
    if isinstance(sets, Intervals):
        size = by_target(widths(sets, side))
        return Sizes(size, is_empty=by_target(sets.sizes()) == 0, is_full=size.isinf())
    size = _checked(sets).sizes().reshape(-1, 1)
    return Sizes(size, is_empty=size == 0, is_full=size == sets.mask.shape[class_axis(sets)])


def judge(sets: Any, target: Any, ignore_index: int, side: str = "both", ranking: bool = False) -> Outcomes:
    """For the metrics and plots, which tell the task from the shapes, unless it is `ranking`."""
    if ranking:
        return judge_lists(_checked(sets), target)
    if isinstance(sets, Intervals):
        each = judge_intervals(sets, target, side)
        if not looks_like_map(sets.lower):
            return each
        # The pixels of a map are its sample's entries, and not targets of their own.
        covered, counts, *sizes = (column.reshape(-1, 1) for column in (each.covered, each.counts, *each.sizes))
        return Outcomes(covered, counts, Sizes(*sizes), each.source.repeat_interleave(each.covered.shape[1]))
    mask = _checked(sets).mask
    target = with_usual_void(target, ignore_index, mask.numel())
    is_multi_hot = target.numel() == mask.numel() and (target.ndim > 1 or mask.shape[1:] == (1,))
    return judge_several_labels(sets, target) if is_multi_hot else judge_one_label(sets, target)


def looks_like_map(target: Tensor) -> bool:
    return target.ndim > 3 or (target.ndim == 3 and min(target.shape[1:]) >= MIN_MAP_SIDE)


def _checked(sets: Any) -> LabelSets:
    if not isinstance(sets, LabelSets):
        raise TypeError(f"Expected the LabelSets or Intervals that a predictor returns, got {type(sets).__name__}.")
    return sets


def judge_one_label(sets: LabelSets, target: Any) -> Outcomes:
    label = as_labels(target, sets.mask.shape, class_axis(sets)).to(sets.mask.device)
    source = torch.arange(len(label), device=label.device).repeat_interleave(label.shape[1:].numel())
    covered, is_labelled = sets.covers(label).reshape(-1, 1), label.reshape(-1, 1) != IGNORE_INDEX
    return Outcomes(covered.float(), is_labelled.float(), sizes_of(sets), source, label.flatten())


def judge_several_labels(sets: LabelSets, target: Any) -> Outcomes:
    """An entry for each label that a sample has. A mask's size is its mean number of labels a pixel."""
    is_true = as_multi_hot(target, sets.mask.shape).to(sets.mask.device)
    true, found, chosen = (flags[..., None].flatten(2).sum(2) for flags in (is_true, is_true & sets.mask, sets.mask))
    source, label = true.nonzero().unbind(1)
    counts = true[source, label][:, None].float()
    size = chosen.sum(1, keepdim=True)[source]
    size = size if sets.mask.ndim == 2 else size / sets.mask.shape[2:].numel()
    sizes = Sizes(size, is_empty=size == 0, is_full=size == sets.mask.shape[1])
    return Outcomes(found[source, label][:, None] / counts, counts, sizes, source, label)


def judge_lists(sets: LabelSets, target: Any) -> Outcomes:
    is_candidate = ~is_padding(sets.logits)
    is_right, size = (
        as_marks(target, sets.mask.shape).to(sets.mask.device) & is_candidate,
        sets.mask.sum(1, keepdim=True),
    )
    covered, source = (sets.mask & is_right).any(1, keepdim=True).float(), torch.arange(len(size), device=size.device)
    sizes = Sizes(size, is_empty=size == 0, is_full=size == is_candidate.sum(1, keepdim=True))
    return Outcomes(covered, torch.ones_like(covered), sizes, source, is_reachable=is_right.any(1, keepdim=True))


def judge_intervals(sets: Intervals, target: Any, side: str) -> Outcomes:
    covered, values = by_target(sets.covers(target)), by_target(as_targets(target, sets.lower.shape))
    reject_rows("The targets", values.isinf().any(1))
    counts = (~values.isnan()).to(covered.device).float()
    return Outcomes(covered.float(), counts, sizes_of(sets, side), torch.arange(len(covered), device=covered.device))


def by_target(values: Tensor) -> Tensor:
    return values[:, None] if values.ndim == 1 else values.flatten(1)
