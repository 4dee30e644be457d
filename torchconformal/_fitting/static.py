"""Thresholds that need no regression: one order statistic, or one for each class or disjoint group."""

import math

import torch
from torch import Tensor

from .._checks import warn
from .._rules.linear import CellRule, LinearRule, cell_of
from .order_statistics import is_too_small, order_statistic, order_statistic_by_cell, rows_needed, warn_of_rare
from .plan import Plan
from .table import Fit, Table
from .threshold_options import ThresholdOptions


def fit_static(table: Table, plan: Plan, options: ThresholdOptions) -> Fit:
    scores = table.scores.double()
    bias = order_statistics(scores, table, options, keep_ties=table.roles is not None)
    rule = LinearRule(scores.new_zeros(table.features.shape[1]), bias, ceiling=math.inf)
    rank = 1 if table.label is None else len(table.label.unique())
    return Fit(rule, plan, table, table.for_each_row(bias), rank)


def is_partition(features: Tensor) -> bool:
    return all(cell_of(rows.double())[1].all() for rows in features.split(4096))


def fit_cells(table: Table, plan: Plan, options: ThresholdOptions) -> Fit:
    """On disjoint groups the quantile regression falls apart into one order statistic a group."""
    cell, cells = cell_of(table.features.double())[0], table.features.shape[1] + 1
    thresholds, is_rare, needed = order_statistic_by_cell(
        table.scores.double(),
        table.origin,
        cell,
        cells,
        options.alpha,
        options.delta,
        table.roles is not None,
    )
    is_present = cell.bincount(minlength=cells) > 0
    warn_of_rare("groups (by column)", (is_rare & is_present).nonzero()[:, 0], needed)
    return Fit(CellRule(thresholds), plan, table, thresholds[cell], int(is_present.sum()))


def order_statistics(
    values: Tensor, table: Table, options: ThresholdOptions, *, is_half: bool = False, keep_ties: bool = False
) -> Tensor:
    """Of a value for each row: one order statistic, or one a class. Warns where there are too few rows."""
    alpha, delta, parts = options.alpha, options.delta, 2 if is_half else 1
    if table.label is not None:
        thresholds, is_rare, needed = order_statistic_by_cell(
            values, table.origin, table.label, table.classes, alpha, delta, keep_ties
        )
        warn_of_rare("classes", is_rare.nonzero()[:, 0], parts * needed)
        return thresholds
    threshold = order_statistic(values, table.origin, alpha, delta, keep_ties)
    if threshold == math.inf and is_too_small(table.origin, alpha, delta):
        unit = "clusters" if table.origin.has_dependent_rows else "samples"
        evenly = "" if table.origin.importance is None else ", and more with uneven weights"
        warn(
            f"Too few calibration {unit} for this coverage: {parts * rows_needed(alpha, delta)} are needed{evenly}. "
            "The threshold is infinite, so every set holds every label. Calibrate on more data, or raise alpha."
        )
    return torch.tensor(threshold, dtype=torch.float64)
