"""`audit`: where does a predictor fall short on fresh data?"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import bdtr, betaincinv
from torch import Tensor

from .._checks import check_count, check_probability
from .._devices import cpu_by_default
from .._predictors.predictor import Predictor, reader_for, server_of
from .._records import concatenate, select
from .._tasks.base import Outcomes
from .groups import GroupSources, named_groups, rows_by_id
from .report import CoverageReport
from .rows import CoverageRow
from .slabs import projection, random_slices, worst_slab

DECILES = 10


class _Audited(NamedTuple):
    """What the audit keeps of each row."""

    outcomes: Outcomes
    ranking: Tensor  # B x T: the top probability, or the prediction
    projected: Tensor  # B x a few random directions of the penultimate features
    groups: tuple[Tensor, ...] = ()


class _Subset(NamedTuple):
    kind: str
    name: str
    n: int
    hits: int
    mean_size: float


def audit(
    predictor: Predictor, loader: Iterable[Any], *, groups: Any = None, false_alarm: float = 0.05, seed: int = 0
) -> CoverageReport:
    """Measure coverage on data that neither training nor calibration saw.

    The rows are: overall, by confidence decile (by prediction decile for a regressor), by class, on groups,
    on 20 random slices of the penultimate features, and on the worst slab.

    Args:
        groups: Ids or a boolean matrix with a row for each sample in the loader's order; a function of the
            model's first input that returns them; `Groups()` to take them from the batch; or a dict of any
            of these by name. By default, the predictor's own groups.
        false_alarm: The most that the chance of any flag may be, if every row is truly covered. The
            intervals have confidence `1 - false_alarm` each.
        seed: For the slices and the slab.
    """
    if not isinstance(predictor, Predictor):
        raise TypeError(f"audit takes a calibrated predictor (callback.predictor), got {type(predictor).__name__}.")
    false_alarm, seed = check_probability("false_alarm", false_alarm), check_count("seed", seed, minimum=0)
    encoder = server_of(predictor).calibration.encoder
    sources = GroupSources(groups, encoder.options.maps, loader)
    rows = _collect(predictor, loader, sources, seed)
    covered, sizes = rows.outcomes.covered, rows.outcomes.sizes

    with cpu_by_default():
        targets = covered.shape[1]
        subsets = [
            _measure(kind, f"target {target}: {name}" if targets > 1 else name, rows.outcomes, member, target)
            for target in range(targets)
            for kind, name, member in _subsets(rows, encoder.task.ranking_name, sources.names, target, seed)
        ]
    return CoverageReport(
        alpha=predictor.alpha,
        false_alarm=false_alarm,
        n=len(covered),
        coverage=float(covered.double().mean()),
        mean_size=float(sizes.size.double().mean()),
        empty_share=float(sizes.is_empty.double().mean()),
        full_share=float(sizes.is_full.double().mean()),
        guarantee=predictor.calibration.guarantee,
        rows=_test([subset for subset in subsets if subset.n], predictor.alpha, false_alarm),
        sizes=sizes.size.flatten(),
    )


def _collect(predictor: Predictor, loader: Iterable[Any], sources: GroupSources, seed: int) -> _Audited:
    server = server_of(predictor)
    server.check_weights(thorough=True)
    model, reader = reader_for(predictor, server.calibration.layer, wants_layer=True)
    task, parts, directions = server.calibration.encoder.task, [], None
    for observation, batch in reader.read_all(model, loader, "Auditing"):
        sources.read(reader.signature.first_input(batch.call), batch.groups, observation.size)
        with cpu_by_default():
            seen = observation.seen
            features = (seen.output if seen.penultimate is None else seen.penultimate).flatten(1)
            directions = projection(features.shape[1], seed) if directions is None else directions
            projected, sets = features.double().nan_to_num(0, 0, 0) @ directions, server.predict(seen)
            parts.append(_Audited(task.judge(sets, observation.target), task.ranking(sets).nan_to_num(0), projected))
    if not any(part.outcomes.is_labelled.any() for part in parts):
        raise ValueError("There is nothing to audit: the loader is empty or used up, or every label is -100.")

    rows = concatenate(parts)
    return select(rows._replace(groups=sources.memberships(len(rows.ranking))), rows.outcomes.is_labelled)


def _subsets(
    rows: _Audited, ranking_name: str, group_names: list[str], target: int, seed: int
) -> Iterator[tuple[str, str, Tensor]]:
    """The kind, name and rows (a mask, or indices) of each line of the report."""
    ranking, outcomes = rows.ranking[:, target].contiguous(), rows.outcomes
    yield "overall", "all", torch.ones_like(outcomes.is_labelled)

    edges = ranking.sort().values[torch.arange(1, DECILES) * len(ranking) // DECILES]
    for decile, member in rows_by_id(torch.bucketize(ranking, edges, right=True)):
        yield ranking_name, f"decile {decile + 1}", member
    if outcomes.label is not None:
        yield from (("class", str(label), member) for label, member in rows_by_id(outcomes.label))
    for source, membership in zip(group_names, rows.groups, strict=True):
        yield from (("group", name, member) for name, member in named_groups(source, membership))

    yield from (("slice", name, member) for name, member in random_slices(rows.projected))
    slab = worst_slab(torch.cat([rows.projected, ranking[:, None]], 1), outcomes.covered[:, target], seed)
    if slab is not None:
        yield "slab", "worst", slab


def _measure(kind: str, name: str, outcomes: Outcomes, member: Tensor, target: int) -> _Subset:
    covered, size = outcomes.covered[member, target], outcomes.sizes.size[member, target]
    return _Subset(kind, name, len(covered), int(covered.sum()), float(size.double().mean()))


def _test(subsets: list[_Subset], alpha: float, false_alarm: float) -> tuple[CoverageRow, ...]:
    """Clopper-Pearson intervals, and exact binomial tests under Holm's correction, which allows any overlap."""
    n, hits = np.array([(subset.n, subset.hits) for subset in subsets]).T
    lower = np.where(hits > 0, betaincinv(np.maximum(hits, 1), n - hits + 1, false_alarm / 2), 0)
    upper = np.where(hits < n, betaincinv(hits + 1, np.maximum(n - hits, 1), 1 - false_alarm / 2), 1)

    p_value = bdtr(hits, n, 1 - alpha)
    order = p_value.argsort()
    is_flagged = np.empty(len(order), dtype=bool)
    is_flagged[order] = np.logical_and.accumulate(p_value[order] <= false_alarm / np.arange(len(order), 0, -1))
    return tuple(
        CoverageRow(subset.kind, subset.name, subset.n, subset.hits / subset.n, low, high, subset.mean_size, flag)
        for subset, low, high, flag in zip(subsets, lower.tolist(), upper.tolist(), is_flagged.tolist(), strict=True)
    )
