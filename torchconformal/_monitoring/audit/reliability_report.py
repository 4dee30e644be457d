"""The audit of calibrated probabilities or distributions, as text, HTML, a dict or a figure."""

from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any

from ..._core.text_tables import printable
from ..figures import reliability
from ..report import CALIBRATION, ERROR_BAR, Page, Report, Text
from .records import Reliability, ReliabilityRow, worst_if_many
from .reliability import TOLERANCE
from .verdict import REUSED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The data can tell once the error bars of the overall line reach this far on average, weighted by the bins' sizes.
MAX_ERROR_BAR = 0.05
REMEDY = (
    "Check that the calibration data is like this data, and that the model was not trained on it. If so, calibrate on "
    "more samples."
)
TERMS = {
    "Stated, happened": "In a line's worst bin: the events' probability, and the share of them that came true.",
    "Log loss, CRPS": "Scores for probabilities. Lower is better.",
    "n": "How many independent samples a line was measured on.",
    **ERROR_BAR,
    **CALIBRATION,
}


@dataclass(frozen=True, repr=False)
class ReliabilityReport(Reliability, Report):
    """What `audit` found of calibrated probabilities or distributions. Print it, save it, or read its fields."""

    @property
    def is_kept(self) -> bool | None:
        """False if any bin `is_off`, overall or for a target.

        Otherwise it is True, or None if there is too little data to tell. Hard inputs and groups are reported, but
        were not promised.
        """
        if self.is_calibration_data:
            return None
        if any(row.worst.is_off and row.is_promised for row in self.rows):
            return False
        bins = self.rows[0].bins
        error_bar = sum(each.n * (each.upper - each.lower) / 2 for each in bins) / sum(each.n for each in bins)
        return True if error_bar <= MAX_ERROR_BAR else None

    @property
    def verdict(self) -> str:
        """A few lines: do events happen as often as stated, and where least so."""
        return "\n".join(map(printable, self._verdict_lines()))

    def to_dict(self) -> dict[str, Any]:
        """Convert the report.

        Returns:
            Plain Python values, as for JSON.
        """
        rows = [{**row._asdict(), "bins": [each._asdict() for each in row.bins]} for row in self.rows]
        return {**{each.name: getattr(self, each.name) for each in fields(self)}, "rows": rows}

    def plot(self, kind: str | None = None) -> "Figure":
        """Draw `plot.reliability` of this report.

        Args:
            kind: Of the rows to draw.

        Returns:
            The matplotlib figure.
        """
        return reliability(self, kind)

    def _text(self) -> Text:
        return Text(self._verdict_lines(), self._table(), "<>>>>><", self._footnotes())

    def _page(self) -> Page:
        plots = {"How often events happened, against their probability.": partial(reliability, self)}
        is_good = None if self.is_kept and any(row.worst.is_off for row in self.rows) else self.is_kept
        return Page("Do things happen as often as the model says?", is_good, self._text(), plots, TERMS)

    def _verdict_lines(self) -> list[str]:
        figures, is_kept = f"The {self.loss_name} is {self.loss:.3g}, on {self.n:,} independent samples.", self.is_kept
        if self.is_calibration_data:
            return [f"No verdict. {figures}", REUSED.replace("its coverage", "this")]
        off = [row for row in self.rows if row.worst.is_off]
        opening = {
            True: f"No probability was found to be off{' overall, but some are in parts' * bool(off)}",
            False: "The probabilities are off",
            None: "Too little data to tell",
        }[is_kept]
        lines = [f"{opening}. {figures}"]
        if off:
            row = max(off, key=lambda row: (row.is_promised, row.worst.least_gap))
            lines.append(
                f"Most off: {row.description}, where events that were given {100 * row.worst.stated:.3g}% happened "
                f"{100 * row.worst.observed:.3g}% of the time.{' That was not promised.' * (not row.is_promised)}"
            )
        return [*lines, REMEDY] if is_kept is False else lines

    def _footnotes(self) -> list[str]:
        method = (
            f"Events, here {self.event}, are sorted into ten bins by their probability, and each line shows its worst "
            f"bin. It is flagged if it is significantly off by more than {TOLERANCE:g}, or by half of a small "
            "probability."
        )
        return [method, *self.guarantee.splitlines()]

    def _table(self) -> list[tuple[str, ...]]:
        lines: list[tuple[str, ...]] = [("", "n", self.loss_name, "stated", "happened", "error bar", "")]
        for kind in dict.fromkeys(row.kind for row in self.rows):
            rows = [row for row in self.rows if row.kind == kind]
            flagged = sum(row.worst.is_off for row in rows)
            shown = worst_if_many(rows, lambda row: (not row.worst.is_off, -row.worst.least_gap), flagged)
            lines += map(_cells, shown)
            lines += [(f"  (the worst of {len(rows)})", *[""] * 6)] * (len(shown) < len(rows))
        return lines


def _cells(row: ReliabilityRow) -> tuple[str, ...]:
    worst = row.worst
    figures = f"{worst.stated:.3f}", f"{worst.observed:.3f}", f"{worst.lower:.3f}-{worst.upper:.3f}"
    return row.description, str(row.n), f"{row.loss:.3g}", *figures, "OFF" * worst.is_off
