"""The first lines of an audit: is the promise kept, where is it weakest, and what mends that."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from .lines import CoverageRow, kinds_of

if TYPE_CHECKING:
    from .report import CoverageReport

# No amount of data can show that a coverage is exactly at its target. The promise counts as kept once the data rules
# out a shortfall of this share of alpha.
TOLERANCE = 0.4
# About 1% of data like the calibration's is unfamiliar. Significantly more than this share is far too much.
UNFAMILIAR_LIMIT = 0.05
REUSED = (
    "This is data that the predictor was calibrated on, so its coverage says nothing about new data. Audit it on data "
    "that neither training nor calibration saw."
)


def decide(report: "CoverageReport") -> bool | None:
    if report.is_calibration_data:
        return None
    if any(row.is_undercovered for row in _promised(report)):
        return False
    lower, upper = _interval(report)
    return True if lower >= 1 - (1 + TOLERANCE) * report.alpha and upper >= 1 - report.alpha else None


def verdict_lines(report: "CoverageReport") -> list[str]:
    floor = "" if report.floor is None else f" (floor {report.floor:g})"
    size = "width" if "prediction" in kinds_of(report.rows) else "size"
    figures = (
        f"Coverage {report.coverage:.3f} on {report.n} {report.unit}, for a target of {1 - report.alpha:g}{floor}. "
        f"Mean {size} {report.mean_size:.3g}."
    )
    if report.is_calibration_data:
        return [f"No verdict. {figures}", REUSED]
    is_kept = decide(report)
    if is_kept is None:
        lines = [f"Too little data to tell. {figures}", _what_would_tell(report)]
    elif is_kept:
        is_uneven = report.undercovered or (report.drift is not None and report.drift[1] < 1 - report.alpha)
        lines = [f"The promise is kept{' overall, but not everywhere' if is_uneven else ''}. {figures}"]
    else:
        lines = [f"The promise is not kept. {figures}"]
    return [*lines, *_weakest(report), *_changes(report)]


def _promised(report: "CoverageReport") -> list[CoverageRow]:
    flags = report.is_promised or [row.kind == "overall" for row in report.rows]
    return [row for row, is_promised in zip(report.rows, flags, strict=True) if is_promised]


def _interval(report: "CoverageReport") -> tuple[float, float]:
    """The mean over the targets, or over the classes or groups if only those are promised."""
    promised = _promised(report) or report.of_kind("overall")
    rows = [row for row in promised if row.kind == "overall"] or promised
    return sum(row.lower for row in rows) / len(rows), sum(row.upper for row in rows) / len(rows)


def _what_would_tell(report: "CoverageReport") -> str:
    lower, upper = _interval(report)
    # With an interval as wide as the tolerance, any coverage is clearly on one side or the other.
    needed = report.n * max(2, ((upper - lower) / (TOLERANCE * report.alpha)) ** 2)
    more = f"About {float(f'{needed:.2g}'):,.0f} {report.unit} in all would tell."
    if upper >= 1 - report.alpha:
        return f"The true coverage may be anywhere from {lower:.2f} to {upper:.2f}. {more}"
    chance = (
        f"That is below the target, but a correct calibration on {report.calibrated_on} {report.unit} can be that far "
        "off by chance. Calibrate on more data, or with a small delta=."
    )
    return f"{chance} {more}" if report.n < report.calibrated_on else chance


def _weakest(report: "CoverageReport") -> Iterator[str]:
    flagged = report.undercovered
    # The lowest upper end, and not the lowest coverage, which a tiny row has by chance.
    weakest = min(flagged or report.rows, key=lambda row: row.upper)
    if flagged:
        judgement = f"That is too low{'' if weakest in _promised(report) else ', though it was not promised'}."
    elif weakest.coverage >= (report.floor or 1 - report.alpha):
        judgement = "That is enough."
    else:
        judgement = "That could be chance."
    yield f"Weakest: {weakest.description}, at {weakest.coverage:.3f} on {weakest.n} {report.unit}. {judgement}"
    # A shortfall of the whole shows in every part, and only its own remedy helps.
    worst_first = [row for row in flagged if row.kind == "overall"] or sorted(flagged, key=lambda row: row.upper)
    if report.remedies:
        yield from dict.fromkeys(report.remedies.get(row.kind, report.remedies[""]) for row in worst_first)


def _changes(report: "CoverageReport") -> Iterator[str]:
    if report.drift is not None:
        yield (
            f"Coverage falls along the order of the data, from {report.drift[0]:.3f} to {report.drift[1]:.3f}. If that "
            "is the order of time, this is drift, and the guarantee does not apply. predictor.online() keeps "
            "coverage under drift, from labels as they come. Without those, calibrate on recent data."
        )
    margin = 3 * math.sqrt(UNFAMILIAR_LIMIT * (1 - UNFAMILIAR_LIMIT) / report.n)
    if (report.unfamiliar_share or 0) > UNFAMILIAR_LIMIT + margin:
        yield (
            f"{report.unfamiliar_share:.0%} of these inputs are unfamiliar, where about 1% is normal. This data, or "
            "its preparation, differs from the calibration's, so the guarantee does not apply to it."
        )
