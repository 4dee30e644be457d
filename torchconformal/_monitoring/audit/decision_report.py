"""The result of a selector's audit, as text, HTML, a dict or a figure."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._core.text_tables import as_html, as_text, printable
from ..._tasks.results.types import Decisions
from ..figures import error_against_accepted
from .coverage_report import MAX_PRINTED, WORST_PRINTED
from .records import DecisionRow
from .verdict import REUSED, TOLERANCE, undecided_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REMEDY = (
    "Check that the calibration data is like this data, and that the model was not trained on it. If samples come in "
    "bunches, pass clusters=. With bad luck, a correct calibration breaks its limit too: calibrate on new data."
)
REMEDIES = {
    "predicted class": "To promise it for each predicted class, calibrate with by_prediction=True.",
    "group": "To promise it in each of your groups, calibrate with groups=Groups(...).",
}


@dataclass(frozen=True, repr=False)
class DecisionReport:
    """What `audit` found of a selector. Print it, show it in a notebook, or read its fields."""

    quantity: str
    """What is limited: "error rate" or "miss rate"."""
    limit: float
    n: int
    """The number of independent samples: of clusters, where there are any."""
    accepted_share: float
    error_rate: float
    """Among the accepted answers. It is 0 if there are none."""
    miss_rate: float
    """The share of the right answers that were turned away."""
    rows: tuple[DecisionRow, ...]
    """The overall line, and then those of predicted classes and of groups."""
    guarantee: str
    false_alarm: float
    is_calibration_data: bool
    accepted: Tensor = field(compare=False)
    """With `confidence` and `is_right`, an entry for each sample that has a target."""
    confidence: Tensor = field(compare=False)
    is_right: Tensor = field(compare=False)

    @property
    def is_kept(self) -> bool | None:
        """False if a promised rate is significantly above the limit, and None if this data cannot tell.

        True means that the data rules out an overall rate of more than 1.4 times the limit. A small group may still
        be undecided, and the verdict then names it. If nothing is accepted, there is no error rate, and this is None.
        """
        if self.is_calibration_data:
            return None
        if any(row.is_too_high and row.is_promised for row in self.rows):
            return False
        overall = self.rows[0]
        return True if overall.n and overall.lower <= self.limit >= overall.upper / (1 + TOLERANCE) else None

    @property
    def verdict(self) -> str:
        """A few lines: is the promise kept, where is the rate highest, and what mends that."""
        return "\n".join(map(printable, self._verdict_lines()))

    def to_dict(self) -> dict[str, Any]:
        """Convert the report, without its tensors.

        Returns:
            Plain Python values, as for JSON.
        """
        summary = {each.name: getattr(self, each.name) for each in fields(self) if each.compare}
        return {**summary, "rows": [row._asdict() for row in self.rows]}

    def plot(self) -> "Figure":
        """Draw `plot.error_against_accepted` of this data.

        Returns:
            The matplotlib figure.
        """
        as_labels = Decisions(self.accepted, self.is_right.long(), self.confidence)
        max_error = self.limit if self.quantity == "error rate" else None
        return error_against_accepted(as_labels, torch.ones_like(as_labels.prediction), max_error=max_error)

    def __repr__(self) -> str:
        return "\n".join([self.verdict, "", *as_text(self._table(), "<>>>><"), "", self.guarantee])

    def _repr_html_(self) -> str:
        return as_html(self._verdict_lines(), self._table(), self.guarantee.splitlines())

    def _verdict_lines(self) -> list[str]:
        overall, is_kept = self.rows[0], self.is_kept
        figures = f"It accepts {self.accepted_share:.1%} of {self.n:,} independent samples."
        if overall.n:
            interval = f"between {overall.lower:.3g} and {overall.upper:.3g}"
            figures += f" The {self.quantity} is {overall.rate:.3g} ({interval}), for a limit of {self.limit:g}."
        if self.is_calibration_data:
            return [f"No verdict. {figures}", REUSED.replace("its coverage", "this")]
        if not overall.n and self.quantity == "error rate":
            return [f"No verdict, since there is no accepted answer to check. {figures}"]
        undecided = self._undecided() if is_kept else []
        if is_kept:
            shown = f"the data rules out an overall {self.quantity} above {overall.upper:.3g}"
            lines = [f"The promise is kept{' overall, but undecided in parts' * bool(undecided)}: {shown}. {figures}"]
        elif is_kept is None and overall.lower > self.limit:
            lines = [f"The {self.quantity} is above the limit, though an unlucky calibration may explain it. {figures}"]
        else:
            lines = [f"{'Too little data to tell' if is_kept is None else 'The promise is not kept'}. {figures}"]
        lines += undecided
        if too_high := [row for row in self.rows[1:] if row.is_too_high]:
            worst = max(too_high, key=lambda row: (row.is_promised, row.lower))
            note = "" if worst.is_promised else f" That was not promised. {REMEDIES[worst.kind]}"
            lines.append(f"Too high: {worst.description}, at {worst.rate:.3g} on {worst.n:,} samples.{note}")
        return [*lines, REMEDY] if is_kept is False else lines

    def _undecided(self) -> list[str]:
        """A line on the promised parts whose rate may be well above the limit, if there are any."""
        rows = [row for row in self.rows[1:] if row.is_promised and row.n and row.upper > (1 + TOLERANCE) * self.limit]
        rows.sort(key=lambda row: -row.rate)
        return undecided_line([f"{row.description} ({row.lower:.2g} to {row.upper:.2g})" for row in rows])

    def _table(self) -> list[tuple[str, ...]]:
        lines: list[tuple[str, ...]] = [("", "accepted", "n", self.quantity, "error bar", "")]
        for kind in dict.fromkeys(row.kind for row in self.rows):
            rows = shown = [row for row in self.rows if row.kind == kind]
            if len(rows) > MAX_PRINTED:
                count = min(MAX_PRINTED, max(WORST_PRINTED, sum(row.is_too_high for row in rows)))
                shown = sorted(rows, key=lambda row: (not row.is_too_high, -row.lower))[:count]
            lines += map(_cells, shown)
            if len(shown) < len(rows):
                lines.append((f"  (the worst of {len(rows)})", "", "", "", "", ""))
        return lines


def _cells(row: DecisionRow) -> tuple[str, ...]:
    rate, interval = (f"{row.rate:.3f}", f"{row.lower:.3f}-{row.upper:.3f}") if row.n else ("", "")
    return row.description, f"{row.accepted_share:.3f}", str(row.n), rate, interval, "TOO HIGH" * row.is_too_high
