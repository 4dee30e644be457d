"""`audit`: where does a predictor fall short on fresh data?"""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._checks import check_count, check_probability, warn
from .._devices import cpu_by_default
from .._fitting.origin import Origin
from .._outputs.outputs import Outputs
from .._predictors.online import OnlinePredictor
from .._predictors.predictor import Predictor, server_of
from .._tasks.base import Task
from .._tasks.results import Names, check_names
from .collection import Audited, collect, pooled
from .groups import GroupSources, named_groups, rows_by_id
from .judging import Subset, find_drift, judge_subsets
from .remedies import remedies
from .report import CoverageReport
from .searches import expected_misses, random_slices, worst_slab
from .verdict import REUSED

DECILES = 10
# A static threshold's widths differ by rounding alone, which is less than this share.
WIDTH_ROUNDING = 0.01
# Learning where the misses are takes a moment, so it is done for no more targets than this.
MAX_LEARNED_TARGETS = 8


def audit(
    predictor: Predictor,
    loader: Iterable[Any] | Outputs,
    *,
    groups: Any = None,
    class_names: Names | None = None,
    false_alarm: float = 0.05,
    seed: int = 0,
) -> CoverageReport:
    """Measure coverage on data that neither training nor calibration saw.

    The rows are: overall, by confidence decile (for a regressor by prediction decile, and its widest tenth), by class,
    on groups, on 20 random slices of the penultimate features, on the worst slab, and where a learner expects misses.

    Args:
        predictor: A calibrated one.
        loader: Batches as `calibrate` takes them, or the `Outputs` of `torchconformal.read`.
        groups: Ids, names or a boolean matrix with a row for each sample in the loader's order; a function of
            the model's first input that returns them; `Groups()` to take them from the batch; or a dict of any
            of these by name. The predictor's own groups are always audited.
        class_names: A name for each class, in place of its number.
        false_alarm: The most that the chance of any flag may be, if the calibration is correct and covers
            every row. The intervals have confidence `1 - false_alarm` each.
        seed: For the slices, the slab and the learner.
    """
    if isinstance(predictor, OnlinePredictor):
        raise TypeError("An online predictor changes as it goes. Read online.status, or measure online.replay(loader).")
    if not isinstance(predictor, Predictor):
        raise TypeError(f"audit takes a calibrated predictor (callback.predictor), got {type(predictor).__name__}.")
    false_alarm, seed = check_probability("false_alarm", false_alarm), check_count("seed", seed, minimum=0)
    conformalizer = server_of(predictor).conformalizer
    task, options = conformalizer.encoder.task, conformalizer.encoder.options
    check_names("class_names", class_names, task.classes)
    sources = GroupSources(groups, options.maps, loader)
    audited, left_out = collect(predictor, loader, sources, seed)
    judged, sizes = audited.judged, audited.judged.outcomes.sizes

    with cpu_by_default():
        level, subsets = conformalizer.levels[0], _all_subsets(audited, task, sources, class_names, seed)
        rows, is_promised, is_too_low = judge_subsets(subsets, level, options.threshold, false_alarm)
        is_reused = conformalizer.sketch is not None and conformalizer.sketch.recognizes(judged.origin)
        if is_reused:
            warn(REUSED)
        unfamiliar = audited.is_unfamiliar
        return CoverageReport(
            alpha=predictor.alpha,
            false_alarm=false_alarm,
            n=judged.origin.units()[1],
            coverage=judged.mean(judged.outcomes.covered),
            mean_size=judged.mean(sizes.size),
            empty_share=judged.mean(sizes.is_empty),
            full_share=judged.mean(sizes.is_full),
            guarantee=predictor.calibration.guarantee,
            rows=tuple(rows),
            sizes=sizes.size[judged.outcomes.counts > 0],
            unfamiliar_share=None if unfamiliar is None else judged.mean(unfamiliar[:, None]),
            unit="samples" if judged.origin.cluster is None else "clusters",
            floor=options.threshold.floor,
            remedies=remedies(conformalizer, judged),
            is_promised=tuple(is_promised),
            calibrated_on=level.summary.n,
            drift=find_drift(pooled(judged), audited.groups, false_alarm),
            is_calibration_data=is_reused,
            is_too_low=tuple(is_too_low),
            left_out=left_out,
        )


def _all_subsets(
    audited: Audited, task: Task, sources: GroupSources, class_names: Names | None, seed: int
) -> Iterator[Subset]:
    """Each target's overall line comes before its parts."""
    if task.form.shares_head:  # there may be hundreds of targets, which get one line each
        each_target = audited.judged
        audited = audited._replace(judged=pooled(each_target), ranking=audited.ranking.mean(1, keepdim=True))
        for target in range(0 if task.options.joint else task.targets):
            yield Subset("target", str(target), each_target, target, None)
    targets = audited.ranking.shape[1]
    for target in range(targets):
        for kind, name, member, *is_own in _subsets(audited, task, sources, class_names, target, seed):
            yield Subset(
                kind, f"target {target}: {name}" if targets > 1 else name, audited.judged, target, member, *is_own
            )


def _subsets(
    audited: Audited, task: Task, sources: GroupSources, class_names: Names | None, target: int, seed: int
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
    if task.hard_by == "width" and not (edge := _decile_edges(size, origin)[-1]).isclose(
        size.min(), rtol=WIDTH_ROUNDING
    ):
        yield "width", "widest", rows[size >= edge]
    for label, member in () if judged.outcomes.label is None else rows_by_id(judged.outcomes.label):
        yield "class", str(label if class_names is None else class_names[label]), member
    for kind, source, is_own, groups in zip(sources.kinds, sources.names, sources.is_own, audited.groups, strict=True):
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
