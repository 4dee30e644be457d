"""What `CoverageReport.plot` and the functions of `plot` share."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .lines import CoverageRow, rows_of_kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MARKERS = "osD^vPX"
MAX_TICKS = 40
AXIS_LABELS = {
    "confidence": "confidence, least sure first",
    "prediction": "prediction, lowest first",
    "class": "true class",
    "slice": "random slice",
}

Trials = Sequence[Sequence[CoverageRow]]
"""The rows of each of a method's reports."""


def draw_coverage(
    methods: Mapping[str, Trials], alphas: Collection[float], kind: str | None, ax: Axes | None
) -> Figure:
    reports = [rows for trials in methods.values() for rows in trials]
    kinds = set.intersection(*({row.kind for row in rows} for rows in reports))
    kind = kind or next(kind for kind in ("group", "confidence", "prediction") if kind in kinds)
    names = list(dict.fromkeys(row.name for rows in reports for row in rows_of_kind(rows, kind)))

    ax = ax or new_axes(width=min(12, max(6.4, 0.14 * len(names) * (len(methods) + 1))))
    handles: list[Any] = []
    for index, trials in enumerate(methods.values()):
        middle, low, high = _coverage_bars(trials, kind, names)
        position = np.arange(len(names)) + 0.7 * ((index + 0.5) / len(methods) - 0.5)
        bars = np.maximum([middle - low, high - middle], 0)
        handles.append(ax.errorbar(position, middle, bars, fmt=MARKERS[index % len(MARKERS)], ms=4, lw=1))
    targets = [ax.axhline(1 - alpha, color="0.3", ls="--", lw=1) for alpha in alphas]

    step = -(-len(names) // MAX_TICKS)
    is_crowded = sum(map(len, names[::step])) > 50
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    ax.set_xticks(range(0, len(names), step), names[::step], parse_math=False, **slant)
    ax.set(xlabel=AXIS_LABELS.get(kind, kind), ylabel="coverage")
    return finish(ax, [*handles, targets[0]], [*(name or "measured" for name in methods), "target"])


def new_axes(width: float = 6.4) -> Axes:
    try:
        import matplotlib.pyplot as plt
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            'Plots need matplotlib, from the "plot" extra. In a clone of torchconformal: pip install ".[plot]"'
        ) from error
    return plt.subplots(figsize=(width, 4), layout="constrained")[1]


def split_off_lower_panel(ax: Axes) -> Axes:
    """New axes in the lower part of the room of `ax`, with the same horizontal axis."""
    if (room := ax.get_subplotspec()) is None:
        raise ValueError("These axes cannot be split in two. Pass a subplot, as from plt.subplots().")
    grid = room.subgridspec(2, 1, height_ratios=(3, 2))
    ax.set_subplotspec(grid[0])
    ax.tick_params(labelbottom=False)
    below = ax.figure.add_subplot(grid[1], sharex=ax)
    below.spines[["top", "right"]].set_visible(False)
    return below


def finish(ax: Axes, handles: list[Any], labels: list[str]) -> Figure:
    legend = ax.legend(handles, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)  # users' names stay text
    ax.spines[["top", "right"]].set_visible(False)
    return cast("Figure", ax.figure)


def _coverage_bars(trials: Trials, kind: str, names: list[str]) -> Any:
    """The middle, low and high ends, each with NaN where a method lacks a row."""
    by_name = [{row.name: row for row in rows_of_kind(rows, kind)} for rows in trials]
    bars = np.full((len(names), 3), np.nan)
    for index, name in enumerate(names):
        rows = [rows[name] for rows in by_name if name in rows]
        values = [row.coverage for row in rows]
        if rows:
            ends = (rows[0].lower, rows[0].upper) if len(trials) == 1 else (min(values), max(values))
            bars[index] = np.mean(values), *ends
    return bars.T
