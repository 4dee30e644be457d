"""The figures of a comparison: those of one split, and their means over all."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.columns import columns_of
from .audit.judged import Judged
from .audit.records import ComparisonRow, DecisionComparisonRow
from .audit.subsets import WIDTH_ROUNDING, rows_by_id

HARD_SHARE = 0.1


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
