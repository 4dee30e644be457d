"""The first lines of an audit. They answer two questions, and then say what mends a shortfall.

Did the method keep its promise? That allows for the luck of one calibration. And is this predictor too low
somewhere? That does not, since its user has this calibration and no other.
"""

from collections.abc import Iterator

from ..._fitting.floors import is_notably_unfamiliar
from .records import CoverageRow, Measurements, kinds_of

# No amount of data can show that a coverage is exactly at its target. The promise counts as kept once the data rules
# out a shortfall of this share of alpha.
TOLERANCE = 0.4
# Rows that the data cannot decide are named, up to this many.
MAX_NAMED = 3
REUSED = (
    "This is data that the predictor was calibrated on, so its coverage says nothing about new data. Audit it on data "
    "that neither training nor calibration saw."
)


def decide(report: Measurements) -> bool | None:
    if report.is_calibration_data:
        return None
    if _is_out_of_reach(report) or any(row.is_undercovered for row in _promised(report)):
        return False
    rows = _main_rows(report)
    lower, upper = sum(row.lower for row in rows) / len(rows), sum(row.upper for row in rows) / len(rows)
    return True if lower >= _least_kept(report) and upper >= 1 - report.alpha else None


def verdict_lines(report: Measurements) -> list[str]:
    floor = "" if report.floor is None else f" (floor {report.floor:g})"
    size = "width" if "prediction" in kinds_of(report.rows) else "size"
    figures = (
        f"Coverage {report.coverage:.3f} on {report.n} {report.unit}, for a target of {1 - report.alpha:g}{floor}. "
        f"Mean {size} {report.mean_size:.3g}."
    )
    if report.left_out:
        figures += f" Another {report.left_out} samples have no target or no weight, and are left out."
    if report.is_calibration_data:
        return [f"No verdict. {figures}", REUSED]
    if _is_out_of_reach(report):
        cause = f"Only {report.ceiling:.1%} of these queries have a right candidate, and no list can cover more."
        return [f"The target is out of reach. {figures}", f"{cause} Find better candidates, or raise alpha."]
    is_kept = decide(report)
    if is_kept is None:
        opening = "Too little data to tell whether the promise is kept" if report.too_low else "Too little data to tell"
        lines = [f"{opening}. {figures}", *_what_would_tell(report)]
    elif is_kept:
        is_uneven = report.too_low or (report.drift is not None and report.drift[1] < 1 - report.alpha)
        lines = [f"The promise is kept{' overall, but not everywhere' if is_uneven else ''}. {figures}"]
        lines += _undecided(report, [row for row in _promised(report) if row.kind not in ("confidence", "width")])
    else:
        lines = [f"The promise is not kept. {figures}"]
    return [*lines, *_weakest(report), *_changes(report)]


def _is_out_of_reach(report: Measurements) -> bool:
    return report.ceiling is not None and max(report.ceiling, report.rows[0].upper) < 1 - report.alpha


def _promised(report: Measurements) -> list[CoverageRow]:
    flags = report.is_promised or [row.kind == "overall" for row in report.rows]
    return [row for row, is_promised in zip(report.rows, flags, strict=True) if is_promised]


def _target(report: Measurements, row: CoverageRow) -> float:
    """A floor lowers it for all rows but the whole, its targets, and the classes under `by_class`."""
    if report.floor is None or row.kind in ("overall", "target") or (row.kind == "class" and row in _promised(report)):
        return 1 - report.alpha
    return report.floor


def _least_kept(report: Measurements) -> float:
    return 1 - (1 + TOLERANCE) * report.alpha


def _main_rows(report: Measurements) -> list[CoverageRow]:
    """The verdict rests on their mean: the targets, or the classes or groups if only those are promised."""
    promised = _promised(report) or list(report.of_kind("overall"))
    return [row for row in promised if row.kind == "overall"] or promised


def _undecided(report: Measurements, rows: list[CoverageRow]) -> list[str]:
    """A line on those whose error bars hold both the target and a real shortfall, if there are any."""
    unclear = [row for row in rows if row.lower + TOLERANCE * report.alpha < _target(report, row) <= row.upper]
    unclear.sort(key=lambda row: row.lower)
    return undecided_line([f"{row.description} ({row.lower:.2f} to {row.upper:.2f})" for row in unclear])


def undecided_line(described: list[str]) -> list[str]:
    """One line that names the first few, or none."""
    others = f", and {len(described) - MAX_NAMED} more" if len(described) > MAX_NAMED else ""
    return [f"Undecided: {', '.join(described[:MAX_NAMED])}{others}."] if described else []


def _what_would_tell(report: Measurements) -> Iterator[str]:
    rows = _main_rows(report)
    lower, upper = sum(row.lower for row in rows) / len(rows), sum(row.upper for row in rows) / len(rows)
    # With an interval as wide as the tolerance, any coverage is clearly on one side or the other.
    needed = report.n * max(2, ((upper - lower) / (TOLERANCE * report.alpha)) ** 2)
    more = f"About {float(f'{needed:.2g}'):,.0f} {report.unit} in all would tell."
    if upper < 1 - report.alpha:
        chance = (
            f"That is below the target, but a correct calibration on {report.calibrated_on} {report.unit} can be that "
            "far off by chance. Calibrate on more data, or with a small delta=."
        )
        yield f"{chance} {more}" if report.n < report.calibrated_on else chance
    elif len(rows) == 1 and rows[0].kind == "overall":
        yield f"The true coverage may be anywhere from {lower:.2f} to {upper:.2f}. {more}"
    else:
        yield " ".join([*_undecided(report, rows), more])


def _weakest(report: Measurements) -> Iterator[str]:
    too_low, promised = report.too_low, _promised(report)
    # The lowest upper end, and not the lowest coverage, which a tiny row has by chance.
    weakest = min(too_low or report.rows, key=lambda row: row.upper)
    if not too_low and weakest.coverage >= _target(report, weakest):
        judgement = "That is not below the target."
    elif not too_low:
        judgement = f"Among {len(report.rows)} rows, one so low could be chance."
    elif weakest not in promised:
        judgement = "That is too low, though it was not promised."
    else:
        judgement = (
            f"That is too low{'' if weakest.is_undercovered else ', though an unlucky calibration explains it'}."
        )
    yield f"Weakest: {weakest.description}, at {weakest.coverage:.3f} on {weakest.n} {report.unit}. {judgement}"

    def remedy(row: CoverageRow) -> str:
        is_bad_luck = row in promised and not row.is_undercovered
        return "Calibrate on more data." if is_bad_luck else report.remedies.get(row.kind, report.remedies[""])

    # A shortfall of the whole shows in every part, and only its own remedy helps.
    worst_first = [row for row in too_low if row.kind == "overall"] or sorted(too_low, key=lambda row: row.upper)
    if report.remedies:
        yield from dict.fromkeys(map(remedy, worst_first))


def _changes(report: Measurements) -> Iterator[str]:
    if report.drift is not None:
        yield (
            f"Coverage falls along the order of the data, from {report.drift[0]:.3f} to {report.drift[1]:.3f}. If that "
            "is the order of time, this is drift, and the guarantee does not apply. predictor.online() keeps "
            "coverage under drift, from labels as they come. Without those, calibrate on recent data."
        )
    if is_notably_unfamiliar(report.unfamiliar_share or 0, report.n):
        yield (
            f"{report.unfamiliar_share:.0%} of these inputs are unfamiliar, where about 1% is normal. This data, or "
            "its preparation, differs from the calibration's, so the guarantee does not apply to it."
        )
