"""Split conformal prediction: one order statistic of the scores, or one for each of some disjoint groups."""

import math

from torch import Tensor

from ..._solvers.whitening import Whitening
from ..method import HeadFit, Method, Plan, Ranked
from ..order_statistics import order_statistic_by_cell, order_statistics, warn_of_rare
from ..rules.linear import LinearRule
from ..table import Table
from ..threshold_options import ThresholdOptions


class OrderStatistic(Method):
    name = "order-statistic"
    is_regression = False
    has_proof = has_p_values = True

    def left_out(self, fit: HeadFit) -> tuple[Table, Tensor]:
        """Leaving out a row moves an order statistic by one rank at most, so the fitted thresholds are reused."""
        return fit.table, fit.fitted


class Static(OrderStatistic):
    is_static = True

    def fit(self, table: Table, plan: Plan, options: ThresholdOptions, whitening: Whitening | None) -> HeadFit:
        scores = table.scores.double()
        bias = order_statistics(scores, table, options, keep_ties=table.kind.are_noisy)
        rule = LinearRule(scores.new_zeros(table.features.shape[1]), bias, ceiling=math.inf)
        rank = 1 if table.label is None else len(table.label.unique())
        return HeadFit(rule, plan, table, table.for_each_row(bias), rank)

    def ranked(self, fit: HeadFit, options: ThresholdOptions) -> Ranked:
        return Ranked("score", fit.table.scores.double(), fit.table)


class ByGroup(OrderStatistic):
    """On disjoint groups, the quantile regression falls apart into one order statistic for each."""

    takes_floors = False  # each group's threshold has a proof of its own

    def fit(self, table: Table, plan: Plan, options: ThresholdOptions, whitening: Whitening | None) -> HeadFit:
        cell, cells = table.groups.cells(table.features)
        thresholds, is_rare, needed = order_statistic_by_cell(
            table.scores.double(), table.origin, cell, cells, options.alpha, options.delta, table.kind.are_noisy
        )
        is_present = cell.bincount(minlength=cells) > 0
        warn_of_rare("groups (by column)", table.groups.newly_rare(is_rare & is_present).nonzero()[:, 0], needed)
        return HeadFit(table.groups.cell_rule(thresholds), plan, table, thresholds[cell], int(is_present.sum()))

    def ranked(self, fit: HeadFit, options: ThresholdOptions) -> Ranked:
        return Ranked("score in cell", fit.table.scores.double(), fit.table, fit.table.groups.cells(fit.table.features))

    def proves_groups(self, fit: HeadFit) -> bool:
        return True
