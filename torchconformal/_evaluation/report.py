"""The result of an audit, as text, HTML, a dict or a figure."""

from dataclasses import dataclass, field, fields
from itertools import compress
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .lines import CoverageRow, kinds_of
from .tables import as_html, as_text, printable
from .verdict import decide, verdict_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A kind with more rows than this is printed as its few worst, and all its flagged ones up to the limit.
MAX_PRINTED = 12
WORST_PRINTED = 3
HEADER = ("", "n", "coverage", "error bar", "mean size", "")
PLURALS = {"class": "classes", "slice": "random fifths", "confidence": "tenths", "prediction": "tenths"}
SEARCHES = "The last rows look for weak spots that nobody named. Searches are measured on other samples than they saw."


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
    """The size of every set; with positions, of a sample of them."""
    unfamiliar_share: float | None = None
    """The share of inputs that are unlike the calibration's, where the threshold can tell. A low one shows nothing."""
    unit: str = "samples"
    """What `n` counts."""
    floor: float | None = None
    remedies: dict[str, str] = field(default_factory=dict, compare=False)
    """For each kind of row, what mends a shortfall."""
    is_promised: tuple[bool, ...] = ()
    """For each row, whether the guarantee claims its coverage."""
    calibrated_on: int = 0
    drift: tuple[float, float] | None = None
    """If coverage falls along the order of the data, what it is before and after."""
    is_calibration_data: bool = False
    is_too_low: tuple[bool, ...] = ()
    """For each row, whether this predictor is significantly below the target there, by bad luck or not."""
    left_out: int = 0
    """How many samples had no target, or no weight."""

    @property
    def is_kept(self) -> bool | None:
        """Whether the promise is kept, or None if this data cannot tell."""
        return decide(self)

    @property
    def undercovered(self) -> tuple[CoverageRow, ...]:
        return tuple(row for row in self.rows if row.is_undercovered)

    @property
    def too_low(self) -> tuple[CoverageRow, ...]:
        """The `undercovered` rows, and those that are too low in a way that an unlucky calibration could explain."""
        return tuple(compress(self.rows, self.is_too_low)) or self.undercovered

    @property
    def verdict(self) -> str:
        """A few lines: is the promise kept, where is it weakest, and what mends that."""
        return "\n".join(map(printable, verdict_lines(self)))

    def of_kind(self, kind: str) -> tuple[CoverageRow, ...]:
        chosen = tuple(row for row in self.rows if row.kind == kind)
        if not chosen:
            raise ValueError(f"The report has no rows of kind {kind!r}, only {kinds_of(self.rows)}.")
        return chosen

    def to_dict(self) -> dict[str, Any]:
        """Plain values, without `sizes`."""
        summary = {f.name: getattr(self, f.name) for f in fields(self) if f.compare}
        return {**summary, "rows": [row._asdict() for row in self.rows]}

    def plot(self, kind: str | None = None) -> "Figure":
        """`torchconformal.plot.coverage_by_group` of this report."""
        from ..plot import coverage_by_group  # which imports this module

        return coverage_by_group(self, kind)

    def __repr__(self) -> str:
        return "\n".join([self.verdict, "", *as_text(self._table(), "<>>>><"), "", *self._footnotes()])

    def _repr_html_(self) -> str:
        return as_html(verdict_lines(self), self._table(), self._footnotes())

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
            rows = shown = self.of_kind(kind)
            if len(rows) > MAX_PRINTED:
                flagged = len(too_low.intersection(rows))
                worst = sorted(rows, key=lambda row: (not row.is_undercovered, row not in too_low, row.coverage))
                shown = tuple(worst[: 1 if kind == "slice" else min(MAX_PRINTED, max(WORST_PRINTED, flagged))])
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
