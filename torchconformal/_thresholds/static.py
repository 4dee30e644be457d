"""Thresholds that need no regression: one order statistic, or one for each class or disjoint group."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import warn
from .options import ThresholdOptions
from .order_statistics import is_too_small, order_statistic, order_statistic_by_cell, rows_needed, warn_of_rare
from .rules import CellRule, LinearRule, Rule, cell_of
from .sample import Sample


class RuleFit(NamedTuple):
    rule: Rule
    correction: str
    rank: int
    level: float
    shift: float
    in_sample_coverage: float
    fitted: Tensor | None = None  # n: each row's threshold before any refinement, if it is one number
    has_cells: bool = False  # each disjoint group has its own order statistic


def fit_static(sample: Sample, options: ThresholdOptions) -> RuleFit:
    scores = sample.scores.double()
    bias = order_statistics(scores, sample, options, keep_ties=sample.roles is not None)
    rule = LinearRule(scores.new_zeros(sample.features.shape[1]), bias, ceiling=math.inf)
    fitted = for_each_row(bias, sample) if bias.ndim else bias.expand(sample.size)
    rank = 1 if sample.label is None else len(sample.label.unique())
    return RuleFit(rule, "order-statistic", rank, options.alpha, 0.0, sample.coverage(fitted), fitted)


def is_partition(features: Tensor) -> bool:
    return all(cell_of(rows.double())[1].all() for rows in features.split(4096))


def fit_cells(sample: Sample, options: ThresholdOptions) -> RuleFit:
    """On disjoint groups the quantile regression falls apart into one order statistic a group."""
    cell, cells = cell_of(sample.features.double())[0], sample.features.shape[1] + 1
    thresholds, is_rare, needed = order_statistic_by_cell(
        sample.scores.double(), sample.sampling, cell, cells, options.alpha, options.delta, sample.roles is not None
    )
    is_present = cell.bincount(minlength=cells) > 0
    warn_of_rare("groups (by column)", (is_rare & is_present).nonzero()[:, 0], needed)
    coverage = sample.coverage(thresholds[cell])
    return RuleFit(
        CellRule(thresholds), "order-statistic", int(is_present.sum()), options.alpha, 0.0, coverage, has_cells=True
    )


def order_statistics(
    values: Tensor, sample: Sample, options: ThresholdOptions, *, is_half: bool = False, keep_ties: bool = False
) -> Tensor:
    """Of a value for each row: one order statistic, or one a class. Warns where there are too few rows."""
    alpha, delta, parts = options.alpha, options.delta, 2 if is_half else 1
    if sample.label is not None:
        thresholds, is_rare, needed = order_statistic_by_cell(
            values, sample.sampling, sample.label, sample.classes, alpha, delta, keep_ties
        )
        warn_of_rare("classes", is_rare.nonzero()[:, 0], parts * needed)
        return thresholds
    threshold = order_statistic(values, sample.sampling, alpha, delta, keep_ties)
    if threshold == math.inf and is_too_small(sample.size, sample.sampling, alpha, delta):
        unit = "samples" if sample.sampling.cluster is None else "clusters"
        evenly = "" if sample.sampling.importance is None else ", and more with uneven weights"
        warn(
            f"Too few calibration {unit} for this coverage: {parts * rows_needed(alpha, delta)} are needed{evenly}. "
            "The threshold is infinite, so every set holds every label. Calibrate on more data, or raise alpha."
        )
    return torch.tensor(threshold, dtype=torch.float64)


def for_each_row(threshold: Tensor, sample: Sample) -> Tensor:
    """From one threshold, or one a class."""
    return threshold[sample.label] if threshold.ndim else threshold
