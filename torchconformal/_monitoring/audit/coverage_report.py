"""The result of an audit, as text, HTML, a dict or a figure."""

from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any

from ..._core.text_tables import printable
from ..._fitting.guarantees.wording import percent
from ..figures import coverage_by_group
from ..report import SET_TERMS, Page, Report, Text, audit_page
from .records import CoverageRow, Measurements, kinds_of, worst_if_many
from .verdict import decide, verdict_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HEADER = ("", "n", "coverage", "error bar", "mean size", "")
PLURALS = {"class": "classes", "slice": "random fifths", "confidence": "tenths", "prediction": "tenths"}
SEARCHES = "The last rows look for weak spots that nobody named. Searches are measured on other samples than they saw."
PLOTTED = {
    "confidence": "from the tenth of the inputs that the model is least sure of to the surest",
    "prediction": "from the tenth of the inputs with the lowest predictions to the highest",
    "group": "in each group",
    "class": "for each true class",
}
TERMS = {
    **SET_TERMS,
    "n": "How many independent samples a line was measured on.",
    "UNDERCOVERED, too low": "Coverage is clearly below the target. In capitals, too far for bad luck in calibration.",
}


@dataclass(frozen=True, repr=False)
class CoverageReport(Measurements, Report):
    """What `audit` found of sets or intervals. Print it, show it in a notebook, save it, or read its fields."""

    @property
    def is_kept(self) -> bool | None:
        """Whether the promise is kept, or None if this data cannot tell."""
        return decide(self)

    @property
    def verdict(self) -> str:
        """A few lines: is the promise kept, where is it weakest, and what mends that."""
        return "\n".join(map(printable, verdict_lines(self)))

    def to_dict(self) -> dict[str, Any]:
        """Convert the report, without `sizes`.

        Returns:
            Plain Python values, as for JSON.
        """
        summary = {f.name: getattr(self, f.name) for f in fields(self) if f.compare}
        return {**summary, "rows": [row._asdict() for row in self.rows]}

    def plot(self, kind: str | None = None) -> "Figure":
        """Draw `plot.coverage_by_group` of this report.

        Args:
            kind: Of the rows to draw.

        Returns:
            The matplotlib figure.
        """
        return coverage_by_group(self, kind)

    def _text(self) -> Text:
        return Text(list(verdict_lines(self)), self._table(), "<>>>><", self._footnotes())

    def _page(self) -> Page:
        kinds = [kind for kind in PLOTTED if kind in kinds_of(self.rows)]
        plots = {
            f"Coverage {PLOTTED[kind]}, with error bars.": partial(coverage_by_group, self, kind) for kind in kinds
        }
        # Only the guarantee says what is covered: a label, a share of the tags or tokens, or each of several targets.
        text = self._text()
        text = text._replace(verdict=[*text.verdict, f"The promise is this. {self.guarantee.splitlines()[0]}"])
        title = f"Is the promise of {percent(1 - self.alpha)} coverage kept?"
        return audit_page(title, self.is_kept, bool(self.too_low), text, plots, TERMS)

    def _footnotes(self) -> list[str]:
        shares = f"Of the sets, {self.empty_share:.1%} are empty, and {self.full_share:.1%} full or infinite."
        flags = (
            f"The chance that any of the {len(self.rows)} rows is flagged by mistake is at most {self.false_alarm:g}."
        )
        return [shares, SEARCHES, flags, *self.guarantee.splitlines()]

    def _table(self) -> list[tuple[str, ...]]:
        lines: list[tuple[str, ...]] = [HEADER]
        too_low = set(self.too_low)
        for kind in kinds_of(self.rows):
            rows = self.of_kind(kind)
            flagged = len(too_low.intersection(rows))
            shown = worst_if_many(
                rows, lambda row: (not row.is_undercovered, row not in too_low, row.coverage), flagged
            )
            shown = shown[:1] if kind == "slice" and len(shown) < len(rows) else shown
            lines += [_cells(row, row in too_low) for row in shown]
            if len(shown) < len(rows):
                others = PLURALS.get(kind, "rows" if kind in ("overall", "learned") else f"{kind}s")
                lines.append((f"  (the worst of {len(rows)} {others})", "", "", "", "", ""))
        return lines


def _cells(row: CoverageRow, is_too_low: bool) -> tuple[str, ...]:
    interval, flag = (
        f"{row.lower:.3f}-{row.upper:.3f}",
        "UNDERCOVERED" if row.is_undercovered else "too low" * is_too_low,
    )
    return row.description, str(row.n), f"{row.coverage:.3f}", interval, f"{row.mean_size:.3g}", flag
