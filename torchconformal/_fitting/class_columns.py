"""How the published methods cover each class: as a group, with an indicator column."""

import torch
from torch import Tensor

from .order_statistics import order_statistics
from .rules.full import with_indicators
from .table import Table
from .threshold_options import ThresholdOptions


def with_class_columns(table: Table) -> Table:
    """The table as it is, unless each class is to be covered."""
    if table.label is None:
        return table
    return table._replace(features=with_indicators(table.features, table.label, table.kind.classes))


def bias_of_rare_classes(table: Table, options: ThresholdOptions) -> Tensor:
    """Infinite for a class too rare for any finite threshold to cover, and otherwise 0."""
    return order_statistics(torch.zeros(table.size, dtype=torch.float64), table, options)
