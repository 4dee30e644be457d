"""The result of an audit, as text, HTML, a dict or a figure."""

import html
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .drawing import draw_coverage
from .rows import CoverageRow, kinds_of, rows_of_kind

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A kind with more rows than this is printed as its few worst, and all its flagged ones up to the limit.
MAX_PRINTED = 12
WORST_PRINTED = 3
HEADER = ("kind", "name", "n", "coverage", "interval", "mean size", "")


@dataclass(frozen=True, repr=False)
class CoverageReport:
    """Print it, show it in a notebook, or read its fields."""

    alpha: float
    false_alarm: float
    n: int
    coverage: float
    mean_size: float
    empty_share: float
    full_share: float
    """The share of sets with every label, or of infinite intervals."""
    guarantee: str
    rows: tuple[CoverageRow, ...]
    sizes: Tensor = field(compare=False)
    """The size of every set."""

    @property
    def undercovered(self) -> tuple[CoverageRow, ...]:
        return tuple(row for row in self.rows if row.is_undercovered)

    def of_kind(self, kind: str) -> tuple[CoverageRow, ...]:
        return rows_of_kind(self.rows, kind)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, without `sizes`."""
        summary = {f.name: getattr(self, f.name) for f in fields(self) if f.compare}
        return {**summary, "rows": [row._asdict() for row in self.rows]}

    def plot(self, kind: str | None = None) -> "Figure":
        """`torchconformal.plot.coverage_by_group` of this report."""
        return draw_coverage({"": [self.rows]}, [self.alpha], kind, ax=None)

    def __repr__(self) -> str:
        table = [HEADER, *([_printable(cell) for cell in line] for line in self._table())]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join(f"{cell:{align}{width}}" for cell, align, width in zip(line, "<<>>>><", widths, strict=True))
            for line in table
        ]
        return "\n".join([self._headline(), "", *map(str.rstrip, lines), "", self._verdict(), self.guarantee])

    def _repr_html_(self) -> str:
        def wrap(tag: str, *cells: str) -> str:
            return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)

        body = "".join(f"<tr>{wrap('td', *line)}</tr>" for line in self._table())
        # The class keeps MathJax from reading dollar signs in names as formulas.
        table = f'<table class="tex2jax_ignore mathjax_ignore"><tr>{wrap("th", *HEADER)}</tr>{body}</table>'
        return wrap("p", self._headline()) + table + wrap("p", self._verdict(), self.guarantee)

    def _headline(self) -> str:
        return (
            f"Coverage {self.coverage:.3f} on {self.n} samples, target {1 - self.alpha:g}. Mean size "
            f"{self.mean_size:.3g} ({self.empty_share:.1%} empty, {self.full_share:.1%} full or infinite)."
        )

    def _verdict(self) -> str:
        found = f"{len(self.undercovered)} of {len(self.rows)} rows are" if self.undercovered else "No row is"
        return f"{found} significantly undercovered (chance of any false alarm: at most {self.false_alarm:g})."

    def _table(self) -> list[tuple[str, ...]]:
        lines: list[tuple[str, ...]] = []
        for kind in kinds_of(self.rows):
            rows = shown = self.of_kind(kind)
            if len(rows) > MAX_PRINTED:
                flagged = sum(row.is_undercovered for row in rows)
                worst = sorted(rows, key=lambda row: (not row.is_undercovered, row.coverage))
                shown = tuple(worst[: min(MAX_PRINTED, max(WORST_PRINTED, flagged))])
            lines += map(_cells, shown)
            if len(shown) < len(rows):
                lines.append((kind, f"({len(rows) - len(shown)} more)", "", "", "", "", ""))
        return lines


def _cells(row: CoverageRow) -> tuple[str, ...]:
    interval, flag = f"{row.lower:.3f}-{row.upper:.3f}", "UNDERCOVERED" if row.is_undercovered else ""
    return row.kind, row.name, str(row.n), f"{row.coverage:.3f}", interval, f"{row.mean_size:.3g}", flag


def _printable(text: str) -> str:
    """A line break or a terminal code in a name must not reshape the table."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)
