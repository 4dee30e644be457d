"""What all figures share. matplotlib is optional, and is imported only to draw."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

from .._core.text_tables import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A legend has room for four labels of this length side by side.
SHORT_LABEL = 14
# A longer one would leave no room for the plot.
LONGEST_LABEL = 60
NEEDS_MATPLOTLIB = 'Plots need matplotlib, from the "plot" extra. In a clone of torchconformal: pip install ".[plot]"'


def new_axes(width: float = 6.4) -> Axes:
    try:
        import matplotlib.pyplot as plt
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(NEEDS_MATPLOTLIB) from error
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


def as_label(name: str) -> str:
    """A line break is the user's to choose. Other control characters would make an SVG invalid."""
    lines = map(printable, name.split("\n"))
    return "\n".join(line if len(line) <= LONGEST_LABEL else f"{line[: LONGEST_LABEL - 3]}..." for line in lines)


def finish(ax: Axes, handles: list[Any], labels: list[str]) -> Figure:
    labels = list(map(as_label, labels))
    columns = 4 if max(map(len, labels), default=0) <= SHORT_LABEL else 2
    above: dict[str, Any] = {
        "loc": "lower center",
        "bbox_to_anchor": (0.5, 1),
        "columnspacing": 1,
        "handletextpad": 0.4,
    }
    legend = ax.legend(handles, labels, ncols=columns, frameon=False, **above)
    for text in legend.get_texts():
        text.set_parse_math(False)  # users' names stay text
    ax.spines[["top", "right"]].set_visible(False)
    return cast("Figure", ax.figure)
