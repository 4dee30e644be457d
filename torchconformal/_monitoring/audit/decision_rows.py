"""Hold each line of a selector's audit to its limit."""

import math
from collections.abc import Collection, Iterator, Sequence

from torch import Tensor

from ..._core.columns import select
from ..._core.origin import Origin
from ..._fitting.guarantees.claims import Claim
from ..._tasks.results.types import Names
from .judging import OVERALL_SHARE
from .records import DecisionRow
from .statistics import estimate, holm
from .subsets import Audited, GroupName, named_groups, rows_by_id


def decision_rows(
    audited: Audited,
    sources: Sequence[GroupName],
    class_names: Names | None,
    claims: Sequence[Claim],
    delta: float | None,
    false_alarm: float,
) -> tuple[DecisionRow, ...]:
    judged, claim, places = audited.judged, claims[0], {claim.where for claim in claims}
    is_right, is_accepted = judged.outcomes.covered[:, 0] > 0, judged.outcomes.sizes.size[:, 0] > 0
    is_counted, is_good = (is_right, is_accepted) if claim.quantity == "miss rate" else (is_accepted, is_right)

    rows, p_values = [], []
    for kind, name, member, is_promised in _parts(audited, sources, class_names, places):
        members = judged.rows_of(0, member)
        if len(members) == 0:
            continue
        figures, p_value = (0, math.nan, 0.0, 1.0), 1.0
        if (counted := is_counted[members]).any():
            among = _as_calibrated(judged.origin, members[counted])
            # Without delta the limit is for the average calibration, and one may be off by chance.
            luck = math.inf if delta else claim.samples * among.units()[1] / judged.origin.units()[1]
            found = estimate(is_good[members][counted], among, 1 - claim.bound, false_alarm, luck)
            figures, p_value = (found.n, 1 - found.coverage, 1 - found.upper, 1 - found.lower), found.p_value
        accepted = _as_calibrated(judged.origin, members).mean(is_accepted[members])
        rows.append(DecisionRow(kind, name, figures[0], accepted, *figures[1:], is_promised, is_too_high=False))
        p_values.append(p_value)

    flags = [*holm(p_values[:1], OVERALL_SHARE * false_alarm), *holm(p_values[1:], (1 - OVERALL_SHARE) * false_alarm)]
    return tuple(row._replace(is_too_high=flag) for row, flag in zip(rows, flags, strict=True))


def _parts(
    audited: Audited, sources: Sequence[GroupName], class_names: Names | None, places: Collection[str]
) -> Iterator[tuple[str, str, Tensor | None, bool]]:
    """Each line's kind, name and members, and whether the limit is promised there."""
    yield "overall", "all", None, True
    predicted = audited.judged.outcomes.label
    if predicted is not None and len(predicted.unique()) > 1:
        for label, member in rows_by_id(predicted):
            name = str(label if class_names is None else class_names[label])
            yield "predicted class", name, member, "predicted classes" in places
    for (kind, source, is_own), groups in zip(sources, audited.groups, strict=True):
        yield from ((kind, name, member, is_own) for name, member in named_groups(source, groups))


def _as_calibrated(origin: Origin, rows: Tensor) -> Origin:
    """The promise is for one random sample of a cluster. So a cluster weighs the share of its samples among `rows`."""
    if origin.cluster is None:
        return select(origin, rows)
    number = origin.units()[0]
    sizes = number.bincount()
    share = number[rows].bincount(minlength=len(sizes)).double() / sizes
    return select(origin._replace(importance=share[number]), rows)
