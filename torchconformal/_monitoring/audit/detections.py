"""The lines of a detector's audit. Each object or box counts once, and images or clusters are the independent units."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.columns import select
from ..._core.convert.names import class_name
from ..._core.origin import Origin
from ..._tasks.results.boxes import BoxOutcomes
from .judging import OVERALL_SHARE
from .records import DetectionRow
from .statistics import estimate, holm
from .subsets import Audited, GroupName, named_groups, rows_by_id

SHARES = {"miss rate": "missed objects", "error rate": "false boxes", "coverage": "objects that stick out"}
THIRDS = {
    "size": ("small boxes", "medium boxes", "large boxes"),
    "score": ("low scores", "medium scores", "high scores"),
}


class Aim(NamedTuple):
    """A share that a detector was asked to keep low."""

    quantity: str
    limit: float
    is_promised: bool  # overall
    in_class: Callable[[int], bool]  # whether it is promised there
    calibrated_on: float  # how many units' luck is allowed for. It is infinite with `delta`.


def audited_lines(
    audited: Audited, aims: Sequence[Aim], groups: Sequence[GroupName], names: Sequence[str] | None, false_alarm: float
) -> tuple[DetectionRow, ...]:
    """For each aim, the overall line and then its parts."""
    outcomes, (unit, units) = audited.judged.outcomes, audited.judged.origin.units()
    rows, p_values = [], []
    for aim in aims:
        is_bad, is_counted = outcomes.losses(aim.quantity)
        own, own_unit, is_bad, members = select((outcomes, unit, is_bad, audited.groups), is_counted)
        for kind, name, member, is_promised in _parts(aim, own, zip(groups, members, strict=True), names):
            figures, p_value = (0, math.nan, 0.0, 1.0), 1.0
            if count := len(part := own_unit[member]):
                _, number, counts = part.unique(return_inverse=True, return_counts=True)
                origin = Origin(torch.arange(len(counts)), importance=counts.double())
                good_share, luck = number.bincount((~is_bad[member]).double()) / counts, len(counts) / units
                found = estimate(good_share, origin, 1 - aim.limit, false_alarm, aim.calibrated_on * luck)
                figures, p_value = (count, 1 - found.coverage, 1 - found.upper, 1 - found.lower), found.p_value
            if count or kind == "overall":
                rows.append(DetectionRow(SHARES[aim.quantity], kind, name, *figures, aim.limit, is_promised, False))
                p_values.append(p_value)
    is_flagged, is_overall = np.zeros(len(rows), dtype=bool), np.array([row.kind == "overall" for row in rows])
    for chosen, share in ((is_overall, OVERALL_SHARE), (~is_overall, 1 - OVERALL_SHARE)):
        is_flagged[chosen] = holm(np.array(p_values)[chosen].tolist(), share * false_alarm)
    return tuple(row._replace(is_too_high=bool(flag)) for row, flag in zip(rows, is_flagged, strict=True))


def _parts(
    aim: Aim, outcomes: BoxOutcomes, groups: Iterable[tuple[GroupName, Tensor]], names: Sequence[str] | None
) -> Iterator[tuple[str, str, Tensor, bool]]:
    """Each line's kind, name and entries, and whether the aim is promised there."""
    yield "overall", "all", torch.arange(len(outcomes.label)), aim.is_promised
    for label, member in rows_by_id(outcomes.label):
        yield "class", class_name(label, names), member, aim.in_class(label)
    # A missed object has no box to be sorted by, and low scores are bound to be false more often.
    for kind, words in THIRDS.items() if aim.quantity == "coverage" else ():
        thirds = getattr(outcomes, kind).argsort(stable=True).tensor_split(len(words))
        yield from ((kind, name, member, False) for name, member in zip(words, thirds, strict=True))
    for (kind, source, _), members in groups:
        yield from ((kind, name, member, False) for name, member in named_groups(source, members))
