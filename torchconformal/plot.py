"""Figures. Each function draws on `ax`, or on new axes, and returns the matplotlib figure."""

from ._monitoring.box_figures import boxes
from ._monitoring.figures import (
    coverage_against_size,
    coverage_by_group,
    coverage_over_time,
    error_against_accepted,
    error_by_option,
    interval_bands,
    reliability,
    set_sizes,
)

__all__ = [
    "boxes",
    "coverage_against_size",
    "coverage_by_group",
    "coverage_over_time",
    "error_against_accepted",
    "error_by_option",
    "interval_bands",
    "reliability",
    "set_sizes",
]
