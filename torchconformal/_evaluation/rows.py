"""One line of an audit."""

from collections.abc import Sequence
from typing import NamedTuple


class CoverageRow(NamedTuple):
    kind: str
    """One of "overall", "confidence" or "prediction", "class", "group", "slice" and "slab"."""
    name: str
    n: int
    coverage: float
    lower: float
    """With `upper`, the Clopper-Pearson interval of this row alone."""
    upper: float
    mean_size: float
    is_undercovered: bool
    """Significantly below the target, after correcting for the number of rows."""


def rows_of_kind(rows: Sequence[CoverageRow], kind: str) -> tuple[CoverageRow, ...]:
    chosen = tuple(row for row in rows if row.kind == kind)
    if not chosen:
        raise ValueError(f"The report has no rows of kind {kind!r}, only {kinds_of(rows)}.")
    return chosen


def kinds_of(rows: Sequence[CoverageRow]) -> list[str]:
    return list(dict.fromkeys(row.kind for row in rows))
