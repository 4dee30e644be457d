"""The audit of a detector, as text, HTML, a dict or a figure."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from ..._core.text_tables import printable
from ..._fitting.guarantees.wording import percent
from ..box_figures import shares_against_limits
from ..report import Page, Report, Text, audit_page
from .records import DetectionRow, highest_if_many, kinds_of
from .verdict import REUSED, TOLERANCE, undecided_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REMEDY = (
    "Check that the calibration images are like these, and that the model was not trained on them. If they are the "
    "frames of videos, pass clusters=. With bad luck, a correct calibration fails too: calibrate on new data."
)
OPENINGS = {True: "No breach was found", False: "The promise is not kept", None: "This data cannot tell"}
BY_CLASS = "To promise it for each class, calibrate with by_class=True."
TERMS = {
    "Missed object": "One that no served box of its class overlaps enough.",
    "False box": "A served box that finds no object.",
    "Outer box": "A larger box around each served one, which should hold the whole object. If not, that sticks out.",
    "n": "How many objects or boxes a line was measured on.",
}


@dataclass(frozen=True, repr=False)
class DetectionReport(Report):
    """What `audit` found of a detector. Print it, show it in a notebook, save it, or read its fields."""

    n: int
    """The number of independent images: of clusters, where there are any."""
    recall: float
    """The share of all objects that a served box found."""
    error_rate: float
    """The share of the served boxes that are false. It is 0 if there are none."""
    ceiling: float
    """The share of all objects that would be found without a cutoff."""
    growth: float
    """The area of an outer box over that of its box, as a geometric mean over the found objects."""
    coverage: float
    """The share of the found objects that lie inside their outer box. It is 1 if there are none."""
    rows: tuple[DetectionRow, ...]
    """For the limit, if there is one, and then for the outer boxes: the overall line, and those of its parts."""
    guarantee: str
    """The detector's own."""
    false_alarm: float
    """The most that the chance of any flag may be, if the promises are kept."""
    is_calibration_data: bool
    """Whether these images were recognised as the calibration's. There is no verdict then."""

    @property
    def is_kept(self) -> bool | None:
        """False if a promised share is significantly above its limit, and None if this data cannot tell.

        True means that the data rules out overall shares of more than 1.4 times their limits.
        """
        if self.is_calibration_data:
            return None
        if any(row.is_too_high and row.is_promised for row in self.rows):
            return False
        overall = [row for row in self.rows if row.kind == "overall" and row.is_promised]
        return all(row.n and row.lower <= row.limit >= row.upper / (1 + TOLERANCE) for row in overall) or None

    @property
    def verdict(self) -> str:
        """A few lines: are the promises kept, where are they weakest, and what mends that."""
        return "\n".join(map(printable, self._verdict_lines()))

    def to_dict(self) -> dict[str, Any]:
        """Convert the report.

        Returns:
            Plain Python values, as for JSON.
        """
        return {**vars(self), "rows": [row._asdict() for row in self.rows]}

    def plot(self, kind: str | None = None) -> "Figure":
        """Each line of the table against its limit, with its confidence interval.

        Args:
            kind: Of the rows to draw, such as `"class"` or `"group"`. By default, those that are printed.

        Returns:
            The matplotlib figure.
        """
        rows = [row for part, _ in self._shown() for row in part if kind in (None, row.kind)]
        if not rows:
            raise ValueError(f"The report has no rows of kind {kind!r}, only {kinds_of(self.rows)}.")
        return shares_against_limits(rows)

    def _text(self) -> Text:
        return Text(self._verdict_lines(), self._table(), "<<>>>><", self.guarantee.splitlines())

    def _page(self) -> Page:
        rows = [row for part, _ in self._shown() for row in part]
        plots = {"Each share against its limit, with error bars.": partial(shares_against_limits, rows)}
        has_doubts = any(row.is_too_high or (row.kind == "overall" and not row.is_promised) for row in self.rows)
        return audit_page("Does the detector keep its limits?", self.is_kept, has_doubts, self._text(), plots, TERMS)

    def _verdict_lines(self) -> list[str]:
        is_kept = self.is_kept
        opening = "No verdict" if self.is_calibration_data else OPENINGS[is_kept]
        lines = [
            f"{opening}. On {self.n:,} independent samples it finds "
            f"{self.recall:.1%} of the objects, of a possible {self.ceiling:.1%}."
        ]
        lines += [_in_words(row) for row in self.rows if row.kind == "overall"]
        if self.is_calibration_data:
            return [*lines, REUSED.replace("its coverage", "this")]
        parts = [row for row in self.rows if row.kind != "overall"]
        undecided = [row for row in parts if is_kept and row.is_promised and row.upper > (1 + TOLERANCE) * row.limit]
        lines += undecided_line([f"{row.share} of {row.description}" for row in undecided])
        if too_high := [row for row in parts if row.is_too_high]:
            worst = max(too_high, key=lambda row: (row.is_promised, row.lower / row.limit))
            is_by_class = any(row.is_promised for row in parts)
            remedy = f" {BY_CLASS}" * (worst.kind == "class" and not is_by_class)
            note = "" if worst.is_promised else f" That was not promised.{remedy}"
            lines.append(f"Too many {worst.share}: {worst.description}, at {worst.rate:.1%} of {worst.n:,}.{note}")
        return [*lines, REMEDY] if is_kept is False else lines

    def _shown(self) -> Iterator[tuple[list[DetectionRow], int]]:
        """For each share and kind, all its rows or the worst few, and how many there are."""
        for key in dict.fromkeys((row.share, row.kind) for row in self.rows):
            rows = [row for row in self.rows if (row.share, row.kind) == key]
            yield highest_if_many(rows), len(rows)

    def _table(self) -> list[tuple[str, ...]]:
        lines: list[tuple[str, ...]] = [("", "", "n", "share", "error bar", "limit", "")]
        for rows, count in self._shown():
            lines += map(_cells, rows)
            lines += [("", f"  (the worst of {count})", *[""] * 5)] * (len(rows) < count)
        return lines


def _in_words(row: DetectionRow) -> str:
    if not row.n:
        return f"{row.share.capitalize()}: there is nothing to count."
    limit = f"for a limit of {percent(row.limit)}" + ", which was not promised" * (not row.is_promised)
    return f"{row.share.capitalize()}: {row.rate:.1%} (between {row.lower:.1%} and {row.upper:.1%}), {limit}."


def _cells(row: DetectionRow) -> tuple[str, ...]:
    figures = (f"{row.rate:.3f}", f"{row.lower:.3f}-{row.upper:.3f}") if row.n else ("", "")
    share = row.share if row.kind == "overall" else ""
    return share, row.description, str(row.n), *figures, f"{row.limit:g}", "TOO HIGH" * row.is_too_high
