"""Hold each line of an audit to what the calibration claims for it."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor

from .._calibration.conformalizer import Level
from .._fitting.order_statistics import conformal_rank, rows_needed
from .._fitting.threshold_options import ThresholdOptions
from .._promises.claims import Where
from .collection import Judged
from .lines import OWN_GROUP, CoverageRow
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


class Subset(NamedTuple):
    kind: str
    name: str
    judged: Judged
    target: int
    member: Tensor | None  # a mask or indices, or None for all
    is_own: bool = True  # a group may be one that the calibration does not know


def judge_subsets(
    subsets: Iterable[Subset], level: Level, options: ThresholdOptions, false_alarm: float
) -> tuple[list[CoverageRow], list[bool]]:
    """The rows of the report, and for each whether its coverage was promised."""
    claims = {claim.where: claim for claim in level.claims}
    rows, p_values, is_promised, overall = [], [], [], None
    for subset in subsets:
        if len(entries := subset.judged.rows_of(subset.target, subset.member)) == 0:
            continue
        origin, outcomes = subset.judged.origin_of(subset.target, entries), subset.judged.outcomes
        claim = claims.get(CLAIMED_BY[subset.kind]) if subset.kind in CLAIMED_BY and subset.is_own else None
        target = claim.coverage if claim else options.floor or 1 - level.alpha
        samples = float(level.claims[0].samples)
        if subset.member is not None and overall is not None:
            if level.summary.rank == 1 and claim is None:  # one threshold for all, whose chance shows in the whole
                target, samples = min(target, overall.coverage), math.inf
            else:  # a part's threshold rests on that part of the calibration
                samples = max(rows_needed(level.alpha), samples * origin.units()[1] / overall.n)
        aim = _aim(target, samples, options.delta if claim and claim.is_proved else None)
        found = estimate(outcomes.covered[entries, subset.target], origin, target, false_alarm, samples, aim)
        overall = found if subset.kind == "overall" else overall
        size = origin.mean(outcomes.sizes.size[entries, subset.target])
        rows.append(CoverageRow(subset.kind, subset.name, *found[:4], size, False))
        # Where only parts are promised, the whole has no target.
        p_values.append(1.0 if subset.kind == "overall" and claim is None else found.p_value)
        is_promised.append(claim is not None)

    for is_overall, share in ((True, OVERALL_SHARE), (False, 1 - OVERALL_SHARE - DRIFT_SHARE)):
        family = [index for index, row in enumerate(rows) if (row.kind == "overall") == is_overall]
        for index, is_flagged in zip(
            family, holm([p_values[index] for index in family], share * false_alarm), strict=True
        ):
            rows[index] = rows[index]._replace(is_undercovered=is_flagged)
    return rows, is_promised


def _aim(target: float, samples: float, delta: float | None) -> float:
    """The mean coverage of correct calibrations, which `delta` puts above the target."""
    if delta is None:
        return target
    n = math.ceil(samples)
    return max(target, min(n, conformal_rank(n, 1 - target, delta)) / (n + 1))


def find_drift(judged: Judged, false_alarm: float) -> tuple[float, float] | None:
    """The coverage before and after a fall along the order of the data, if there is one. `judged` has one column."""
    entries = judged.rows_of(0)
    before, after, chance = fall(judged.outcomes.covered[entries, 0], judged.origin_of(0, entries))
    return (before, after) if chance < DRIFT_SHARE * false_alarm else None
