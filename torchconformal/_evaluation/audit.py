"""`audit`: where does a predictor fall short on fresh data?"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import bdtr, betaincinv
from torch import Tensor
from torch.utils.data import RandomSampler, SubsetRandomSampler, WeightedRandomSampler

from .._checks import check_count, check_probability
from .._devices import cpu_by_default
from .._predictors.layers import untap
from .._predictors.observer import Observer, Rows, check_lengths, concatenate, select
from .._predictors.predictor import Predictor, observe
from .._predictors.shadow import shadow
from ..features import Groups
from ..features._supplied import as_membership
from .outcomes import outcomes
from .report import CoverageReport, CoverageRow
from .slabs import projection, random_slices, worst_slab

DECILES = 10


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
    sources = _group_sources(predictor, groups, loader)
    rows = _collect(predictor, loader, sources, seed)

    with cpu_by_default():
        targets = rows["covered"].shape[1]
        subsets = [
            _measure(kind, f"target {target}: " * (targets > 1) + name, rows, member, target)
            for target in range(targets)
            for kind, name, member in _subsets(rows, list(sources), target, seed)
        ]
    return CoverageReport(
        alpha=predictor.alpha,
        false_alarm=false_alarm,
        n=len(rows["covered"]),
        coverage=float(rows["covered"].double().mean()),
        mean_size=float(rows["size"].double().mean()),
        empty_share=float(rows["is_empty"].double().mean()),
        full_share=float(rows["is_full"].double().mean()),
        guarantee=predictor.calibration.guarantee,
        rows=_test([subset for subset in subsets if subset.n], predictor.alpha, false_alarm),
        sizes=rows["size"].flatten(),
    )


def _group_sources(predictor: Predictor, groups: Any, loader: Any) -> dict[str, Groups | Tensor]:
    if groups is None:
        own = [feature_map for feature_map in predictor._options.maps if isinstance(feature_map, Groups)]
        return {f"groups {number}" * (len(own) > 1): source for number, source in enumerate(own, start=1)}
    sources: dict[str, Groups | Tensor] = {}
    for name, source in groups.items() if isinstance(groups, Mapping) else [("", groups)]:
        if isinstance(source, Groups) or callable(source):
            sources[str(name)] = source if isinstance(source, Groups) else Groups(source)
        elif isinstance(getattr(loader, "sampler", None), RandomSampler | SubsetRandomSampler | WeightedRandomSampler):
            raise ValueError("The loader shuffles, so groups given by row would be mixed up. Use shuffle=False.")
        else:
            sources[str(name)] = _keep_flags(source).cpu()
    return sources


def _collect(predictor: Predictor, loader: Iterable[Any], sources: dict[str, Groups | Tensor], seed: int) -> Rows:
    fitted = predictor._fresh(thorough=True)
    model = shadow(predictor.model)
    untap(model)
    observer = Observer(model, predictor._options, fitted.layer or predictor._layer, wants_layer=True)
    parts, directions = [], None
    for rows, batch in observe(model, observer, loader, "Auditing"):
        first_input = observer.signature.first_input(batch.call)
        part = {
            f"group {name}": _read(source, first_input, batch.groups)
            for name, source in sources.items()
            if isinstance(source, Groups)
        }
        with cpu_by_default():
            features = rows.get("penultimate", rows["output"]).flatten(1).double().nan_to_num(0, 0, 0)
            directions = projection(features.shape[1], seed) if directions is None else directions
            check_lengths({f"supplied {name}": column for name, column in part.items()}, len(features))
            parts.append({**part, **outcomes(predictor, rows), "projected": features @ directions})
    if not any(part["is_labelled"].any() for part in parts):
        raise ValueError("There is nothing to audit: the loader is empty or used up, or every label is -100.")

    rows = concatenate(parts)
    for name, source in sources.items():
        if isinstance(source, Tensor):
            if len(source) != len(rows["covered"]):
                raise ValueError(f"groups has {len(source)} rows, but the loader has {len(rows['covered'])}.")
            rows[f"group {name}"] = source
    return select(rows, rows["is_labelled"])


def _read(source: Groups, first_input: Any, groups: Any) -> Tensor:
    return (source._read(first_input, groups) if source.fn is None else _keep_flags(source.fn(first_input))).cpu()


def _keep_flags(groups: Any) -> Tensor:
    """Like `as_membership`, except that one flag a row stays a flag: a single group, not the ids 0 and 1."""
    member = as_membership(groups)
    is_flag = (groups.dtype == torch.bool) if isinstance(groups, Tensor) else np.asarray(groups).dtype == bool
    return member.bool() if is_flag else member


def _subsets(rows: Rows, group_names: list[str], target: int, seed: int) -> Iterator[tuple[str, str, Tensor]]:
    """The kind, name and rows (a mask, or indices) of each line of the report."""
    confidence = rows["confidence"][:, target].contiguous()
    yield "overall", "all", torch.ones_like(rows["is_labelled"])

    edges = confidence.sort().values[torch.arange(1, DECILES) * len(confidence) // DECILES]
    for decile, member in _by_id(torch.bucketize(confidence, edges, right=True)):
        yield "confidence" if "label" in rows else "prediction", f"decile {decile + 1}", member
    if "label" in rows:
        yield from (("class", str(label), member) for label, member in _by_id(rows["label"]))

    for name in group_names:
        member = rows[f"group {name}"]
        if member.dtype == torch.bool and member.ndim == 1 and name:
            yield "group", name, member
        else:
            parts = enumerate(member.T) if member.ndim == 2 else _by_id(member.long())
            yield from (("group", f"{name} {number}".strip(), part) for number, part in parts)

    yield from (("slice", name, member) for name, member in random_slices(rows["projected"]))
    slab = worst_slab(torch.cat([rows["projected"], confidence[:, None]], 1), rows["covered"][:, target], seed)
    if slab is not None:
        yield "slab", "worst", slab


def _by_id(ids: Tensor) -> Iterator[tuple[int, Tensor]]:
    ordered, order = ids.sort()
    values, counts = ordered.unique_consecutive(return_counts=True)
    return zip(values.tolist(), order.split(counts.tolist()), strict=True)


def _measure(kind: str, name: str, rows: Rows, member: Tensor, target: int) -> _Subset:
    covered, size = rows["covered"][member, target], rows["size"][member, target]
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
