"""The result of `compare`: the figures of each split, and their means as text, HTML, a dict or a figure."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.columns import columns_of
from .._core.text_tables import TextTable, as_html, as_text
from .audit.judged import Judged
from .audit.records import ComparisonRow, DecisionComparisonRow
from .audit.subsets import WIDTH_ROUNDING, rows_by_id
from .figures import coverage_against_size, error_by_option

HARD_SHARE = 0.1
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
    "worst_class_coverage": "Of many small classes, the worst is low by chance alone.",
}


class Trial(NamedTuple):
    """What one option's sets did on the fresh half of one split."""

    judged: Judged  # with one column
    hardness: Tensor  # for each of its entries


class Figures(NamedTuple):
    coverage: float
    hard_coverage: float
    by_class: dict[int, float]
    mean_size: float
    single_share: float


def figures_of(trials: Sequence[Trial]) -> list[Figures]:
    """For the options of one split. They share their hard inputs, since a static interval cannot tell its own."""
    figures = []
    for trial in trials:
        alike = torch.stack([each.hardness for each in trials if _have_same_entries(each.judged, trial.judged)])
        figures.append(_figures(trial.judged, alike.nanmean(0)))
    return figures


def row_of(option: str, alpha: float, splits: Sequence[Figures]) -> ComparisonRow:
    coverage, hard_coverage, by_class, mean_size, single_share = zip(*splits, strict=True)
    # The worst class is chosen by its mean, which is less noisy than any one split.
    classes = [[each[label] for each in by_class if label in each] for label in sorted(set().union(*by_class))]
    worst_class = min(classes, key=fmean, default=[math.nan])
    columns = coverage, hard_coverage, worst_class, mean_size, single_share
    return ComparisonRow._make([option, alpha, *(figure for column in columns for figure in _mean_and_error(column))])


def decision_row_of(option: str, limit: float, splits: Sequence[dict[str, float]]) -> DecisionComparisonRow:
    accepted, errors, misses = (
        [split[name] for split in splits] for name in ("accepted_share", "error_rate", "miss_rate")
    )
    return DecisionComparisonRow(
        option, limit, *_mean_and_error(accepted), *_pooled(errors, accepted), *_mean_and_error(misses)
    )


def _pooled(rates: Sequence[float], weights: Sequence[float]) -> tuple[float, float]:
    """The rate over all splits together, with its error. A split that accepts nothing has no error rate, and not 0."""
    if sum(weights) == 0:
        return math.nan, math.nan
    rate, relative = float(np.average(rates, weights=weights)), np.array(weights) / fmean(weights)
    if np.count_nonzero(weights) == 1:
        return rate, math.nan
    return _mean_and_error((rate + relative * (np.array(rates) - rate)).tolist())


def _figures(judged: Judged, hardness: Tensor) -> Figures:
    covered, size, label = judged.outcomes.covered[:, 0], judged.outcomes.sizes.size.double(), judged.outcomes.label

    def coverage_of(rows: Tensor) -> float:
        return judged.origin_of(0, rows).mean(covered[rows])

    hardest = hardness.nan_to_num(-math.inf).argsort(descending=True, stable=True)[
        : math.ceil(HARD_SHARE * len(hardness))
    ]
    varies = hardness[hardest[0]] - hardness.nanmedian() > WIDTH_ROUNDING
    return Figures(
        coverage=judged.mean(judged.outcomes.covered),
        hard_coverage=coverage_of(hardest) if varies else math.nan,
        by_class={} if label is None else {each: coverage_of(rows) for each, rows in rows_by_id(label)},
        mean_size=judged.mean(size),
        single_share=math.nan if label is None else judged.mean(size == 1),
    )


def _have_same_entries(first: Judged, second: Judged) -> bool:
    """Of a sample's many positions, `by_class` keeps others than the default does."""
    ours, theirs = (columns_of((each.origin.sample, each.origin.position)) for each in (first, second))
    return all(map(torch.equal, ours, theirs))


def _mean_and_error(values: Sequence[float]) -> tuple[float, float]:
    """The splits share their data, so more of them do not remove its own noise (Nadeau and Bengio, 2003)."""
    if not math.isfinite(mean := float(np.mean(values))) or len(values) < 2:
        return mean, math.nan
    return mean, float(np.std(values, ddof=1)) * math.sqrt(1 + 1 / len(values))


PLOTS: dict[type, Callable[[Any], Any]] = {ComparisonRow: coverage_against_size, DecisionComparisonRow: error_by_option}
WINNER = (
    "The option that wins on this data will look a little too good. If you must state a guarantee, calibrate it on "
    "other data."
)


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `torchconformal.compare` measured. It prints as a table, in a notebook too."""

    rows: tuple[Any, ...]
    """A `ComparisonRow` for each option and alpha, or a `DecisionComparisonRow` for each selector."""
    n: int
    """The number of samples. Each split calibrates on about half of them."""
    trials: int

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
        return PLOTS[type(self.rows[0])](self.rows)

    def __repr__(self) -> str:
        table = self._table()
        return "\n".join([*as_text(table, "<" + ">" * (len(table[0]) - 1)), "", *self._footnotes()])

    def _repr_html_(self) -> str:
        return as_html((), self._table(), self._footnotes())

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
