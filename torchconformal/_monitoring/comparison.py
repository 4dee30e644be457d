"""The result of `compare`, as text, HTML, a dict or a figure."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.text_tables import TextTable
from .audit.records import ComparisonRow, DecisionComparisonRow
from .figures import coverage_against_size, error_by_option
from .report import SET_TERMS, Page, Report, Text

FIGURES = {
    "coverage": "coverage",
    "hard_coverage": "hard tenth",
    "worst_class_coverage": "worst class",
    "mean_size": "mean size",
    "single_share": "single labels",
    "accepted_share": "accepted",
    "error_rate": "errors among those",
    "miss_rate": "right ones turned away",
}
NOTES = {
    "hard_coverage": (
        "The hard tenth is the same for all options: the inputs of which a classifier is least sure, or whose "
        "intervals are widest on average over these options."
    ),
    "accepted_share": "Under max_error, a calibration on all of the samples usually accepts more than these halves do.",
    "worst_class_coverage": "Of many small classes, the worst is low by chance alone.",
}


def mean_and_error(values: Sequence[float]) -> tuple[float, float]:
    """The splits share their data, so more of them do not remove its own noise (Nadeau and Bengio, 2003)."""
    if not math.isfinite(mean := float(np.mean(values))) or len(values) < 2:
        return mean, math.nan
    return mean, float(np.std(values, ddof=1)) * math.sqrt(1 + 1 / len(values))


class Kind(NamedTuple):
    """Of the rows that are compared."""

    draw: Callable[..., Any]
    trade: str
    terms: dict[str, str]


KINDS = {
    ComparisonRow: Kind(
        coverage_against_size,
        "Smaller sets say more, but tend to hold the truth less often on hard inputs.",
        {
            **SET_TERMS,
            "Target": "The coverage that was asked for.",
            "static, floor, default": "One threshold for all inputs; one between; one that is fitted to each input.",
            "by_class": "The target is kept for each true class.",
        },
    ),
    DecisionComparisonRow: Kind(
        error_by_option,
        "Accepting more of the model's answers saves more work, but tends to let more errors through.",
        {
            "Accepted": "The share of the model's answers that are acted on. The others are turned away.",
            "Target": "The limit that was asked for, on the errors or on the right answers that are turned away.",
            "default": "It keeps the limit in nine calibrations out of ten.",
            "delta=None": "It keeps the limit only on average, so about half of its calibrations are a little over.",
            "by_prediction": "It keeps the limit for each predicted class, which needs much more data.",
        },
    ),
}
SHARED_TERMS = {"±": "The standard error. Figures that differ by less than twice that may differ by chance."}
WINNER = (
    "The option that wins on this data will look a little too good. If you must state a guarantee, calibrate it on "
    "other data."
)


@dataclass(frozen=True, repr=False)
class Comparison(Report):
    """What `torchconformal.compare` measured. Print it, show it in a notebook, save it, or read its rows."""

    rows: tuple[Any, ...]
    """A `ComparisonRow` for each option and alpha, or for selectors a `DecisionComparisonRow` for each and limit."""
    n: int
    """The number of samples. Each split calibrates on about half of them."""
    trials: int
    """The number of splits."""

    def to_dict(self) -> dict[str, Any]:
        """Convert the comparison.

        Returns:
            Plain Python values, as for JSON.
        """
        return {"n": self.n, "trials": self.trials, "rows": [row._asdict() for row in self.rows]}

    def plot(self) -> Any:
        """Draw `plot.coverage_against_size` of the rows, or for selectors `plot.error_by_option`.

        Returns:
            The matplotlib figure.
        """
        return KINDS[type(self.rows[0])].draw(self.rows)

    def _text(self) -> Text:
        table = self._table()
        return Text((), table, "<" + ">" * (len(table[0]) - 1), self._footnotes())

    def _page(self) -> Page:
        draw, trade, terms = KINDS[type(self.rows[0])]
        text = self._text()._replace(verdict=[f"{len(self.rows)} choices were tried on {self.n:,} samples.", trade])
        plots = {"Each choice, with its standard errors.": partial(draw, self.rows)}
        return Page("What does each option cost and give?", None, text, plots, terms | SHARED_TERMS)

    def _shown(self) -> list[str]:
        return [name for name in FIGURES if not all(math.isnan(getattr(row, name, math.nan)) for row in self.rows)]

    def _table(self) -> TextTable:
        shown = self._shown()
        body = [(row.option, f"{row.target:g}", *(_cell(row, name) for name in shown)) for row in self.rows]
        return [("", "target", *(FIGURES[name] for name in shown)), *body]

    def _footnotes(self) -> list[str]:
        method = (
            f"Means and standard errors over {self.trials} random splits of {self.n:,} samples, each calibrated on one "
            "half and measured on the other. The splits share their samples, so more of them do not shrink the errors."
        )
        return [method, *(NOTES[name] for name in self._shown() if name in NOTES), WINNER]


def _cell(row: ComparisonRow, name: str) -> str:
    mean, error = getattr(row, name), getattr(row, f"{name}_error")
    if not math.isfinite(mean):
        return "" if math.isnan(mean) else "infinite"
    figures = (f"{mean:.3g}", f"{error:.2g}") if name == "mean_size" else (f"{mean:.3f}", f"{error:.3f}")
    return figures[0] if math.isnan(error) else " ± ".join(figures)
