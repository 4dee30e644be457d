"""Hold each line of an audit to what the calibration claims for it."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor

from ..._fitting.guarantees.calibration import Calibration
from ..._fitting.guarantees.claims import Where, promised
from ..._fitting.order_statistics import conformal_rank, rows_needed
from ..._fitting.threshold_options import ThresholdOptions
from .judged import Judged
from .records import OWN_GROUP, CoverageRow
from .statistics import estimate, fall, holm

# Of `false_alarm`, the overall lines get this share, and the search for drift this one. The other lines share the rest.
OVERALL_SHARE, DRIFT_SHARE = 0.5, 0.1
# The claim that speaks for each kind of line. None does for random slices and searches.
CLAIMED_BY: dict[str, Where] = {
    "overall": "overall",
    "target": "overall",
    "confidence": "hard inputs",
    "width": "hard inputs",
    "class": "classes",
    "group": "groups",
    OWN_GROUP: "groups",
}
NAMED_KINDS = ("class", "group", OWN_GROUP)
# Data counts as sorted by an id only if each value has about twice this many rows, or more.
MIN_SORTED_ROWS = 5


class Subset(NamedTuple):
    kind: str
    name: str
    judged: Judged
    target: int
    member: Tensor | None  # a mask or indices, or None for all
    is_own: bool = True  # a group may be one that the calibration does not know


class Findings(NamedTuple):
    rows: list[CoverageRow]
    is_promised: list[bool]
    is_too_low: list[bool]


def judge_subsets(
    subsets: Iterable[Subset], summary: Calibration, options: ThresholdOptions, false_alarm: float
) -> Findings:
    """Each row is asked two things. Is this predictor too low there? And is it lower than luck could explain?"""
    claims = promised(summary.claims)
    rows, p_of_method, p_of_predictor, is_promised, overall = [], [], [], [], None
    for subset in subsets:
        if len(entries := subset.judged.rows_of(subset.target, subset.member)) == 0:
            continue
        origin, outcomes = subset.judged.origin_of(subset.target, entries), subset.judged.outcomes
        claim = claims.get(CLAIMED_BY[subset.kind]) if subset.kind in CLAIMED_BY and subset.is_own else None
        asked = target = claim.bound if claim else options.floor or 1 - options.alpha
        samples = float(summary.claims[0].samples)
        if subset.member is not None and overall is not None:
            if claim is None and (summary.rank == 1 or subset.kind in NAMED_KINDS):
                # This subset shares the overall threshold, so it is compared with the overall coverage that was seen.
                target, samples = min(target, overall.coverage), math.inf
            else:  # a part's threshold rests on that part of the calibration
                samples = max(rows_needed(options.alpha), samples * origin.units()[1] / overall.n)
        aim = _aim(target, samples, options.delta if claim and claim.is_proved else None)
        found = estimate(outcomes.covered[entries, subset.target], origin, target, false_alarm, samples, aim)
        overall = found if subset.kind == "overall" else overall
        size = origin.mean(outcomes.sizes.size[entries, subset.target])
        rows.append(CoverageRow(subset.kind, subset.name, *found[:4], size, False))
        # Where only parts are promised, the whole has no target.
        p_of_method.append(1.0 if subset.kind == "overall" and claim is None else found.p_value)
        p_of_predictor.append(found.p_value_at(asked))
        is_promised.append(claim is not None)

    is_undercovered, is_low = (_flags(rows, p_values, false_alarm) for p_values in (p_of_method, p_of_predictor))
    rows = [row._replace(is_undercovered=flag) for row, flag in zip(rows, is_undercovered, strict=True)]
    return Findings(rows, is_promised, [row.is_undercovered or flag for row, flag in zip(rows, is_low, strict=True)])


def _flags(rows: list[CoverageRow], p_values: list[float], false_alarm: float) -> list[bool]:
    flags: dict[int, bool] = {}
    for is_overall, share in ((True, OVERALL_SHARE), (False, 1 - OVERALL_SHARE - DRIFT_SHARE)):
        family = [index for index, row in enumerate(rows) if (row.kind == "overall") == is_overall]
        flags |= dict(zip(family, holm([p_values[index] for index in family], share * false_alarm), strict=True))
    return [flags[index] for index in range(len(rows))]


def _aim(target: float, samples: float, delta: float | None) -> float:
    """The mean coverage of correct calibrations, which `delta` puts above the target."""
    if delta is None:
        return target
    n = math.ceil(samples)
    return max(target, min(n, conformal_rank(n, 1 - target, delta)) / (n + 1))


def find_drift(judged: Judged, groups: Iterable[Tensor], false_alarm: float) -> tuple[float, float] | None:
    """The coverage before and after a fall along the order of the data, if there is one. `judged` has one column.

    Where the data is sorted by class or by group, only a fall within those counts. The report has their own rows.
    """
    entries, label = judged.rows_of(0), judged.outcomes.label
    covered, origin = judged.outcomes.covered[entries, 0].double(), judged.origin_of(0, entries)
    expected = None
    for ids in (each[entries] for each in (label, *groups) if each is not None and each.ndim == 1):
        values, number = ids.unique(return_inverse=True)
        if 0 < int((number.diff() != 0).sum()) < 2 * len(values) <= len(entries) / MIN_SORTED_ROWS:
            expected = (number.bincount(origin.weights() * covered) / number.bincount(origin.weights()))[number]
            break
    before, after, chance = fall(covered, origin, expected)
    return (before, after) if chance < DRIFT_SHARE * false_alarm else None
