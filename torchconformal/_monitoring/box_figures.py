"""The figures of a detector."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch

from .._core.convert.arrays import as_tensor
from .._core.convert.boxes import CORNERS, detection_rows
from .._core.convert.names import checked_names, class_name
from .._tasks.results.types import Names
from .audit.records import DetectionRow
from .axes import as_label, finish, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES: dict[str, dict[str, Any]] = {
    "true object": {"edgecolor": "lime", "linestyle": ":"},
    "box": {"edgecolor": "deepskyblue"},
    "outer box": {"edgecolor": "darkorange", "linestyle": "--"},
}


def boxes(
    image: Any,
    detection: Mapping[str, Any],
    target: Mapping[str, Any] | None = None,
    *,
    class_names: Names | None = None,
    ax: Axes | None = None,
) -> Figure:
    """One image with its boxes, their outer boxes, and any true objects.

    Args:
        image: C x H x W, H x W x C or H x W, or a PIL image. Values outside 0 to 1 are stretched to that range.
        detection: That image's dict from a detector.
        target: Its dict of true `boxes`, if they are to be drawn.
        class_names: The name of each label. By default, the numbers are shown.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The matplotlib figure.

    Examples:
        >>> import torch, torchconformal as tc
        >>> found = {"boxes": torch.tensor([[2.0, 2, 9, 9]]), "scores": torch.ones(1), "labels": torch.ones(1)}
        >>> figure = tc.plot.boxes(torch.rand(3, 16, 16), found)
    """
    if not isinstance(detection, Mapping):
        raise TypeError("This draws one image. Pass one of each, as in boxes(images[0], detections[0]).")
    ax, pixels, rows = ax or new_axes(), _as_pixels(image), detection_rows(detection).detach().cpu()
    from matplotlib.patches import Rectangle

    height, width = pixels.shape[:2]
    ax.imshow(pixels, cmap="gray", vmin=0, vmax=1, extent=(0, width, height, 0))
    drawn = {
        "true object": target and target["boxes"],
        "box": rows[:, CORNERS],
        "outer box": detection.get("outer_boxes"),
    }
    handles = {}
    for name, corners in drawn.items():
        if corners is not None:
            handles[name] = Rectangle((0, 0), 0, 0, fill=False, **_STYLES[name])
            ends = as_tensor(name, corners).detach().cpu().double().reshape(-1, 4).clamp(-1, max(height, width) + 1)
            for left, top, right, bottom in ends.tolist():
                ax.add_patch(Rectangle((left, top), right - left, bottom - top, fill=False, **_STYLES[name]))
    names, backing = checked_names(class_names), {"facecolor": "C0", "edgecolor": "none", "pad": 1}
    for left, top, _, _, score, label, _ in rows[rows.isfinite().all(1)].tolist():
        words = f"{class_name(int(label), names)} {score:.2g}"
        ax.text(left, top, words, color="white", size=7, va="bottom", bbox=backing, parse_math=False, clip_on=True)
    ax.set(xlim=(0, width), ylim=(height, 0), xticks=[], yticks=[])
    return finish(ax, list(handles.values()), list(handles))


def shares_against_limits(rows: Sequence[DetectionRow], ax: Axes | None = None) -> Figure:
    """For `DetectionReport`. The figure is as high as its rows need."""
    ax, handles = ax or new_axes(), list[Any]()
    cast("Figure", ax.figure).set_figheight(max(3, 1 + 0.22 * len(rows)))
    shares = list(dict.fromkeys(row.share for row in rows))
    for number, share in enumerate(shares):
        own = [
            (place, row.rate, row.lower, row.upper, row.limit) for place, row in enumerate(rows) if row.share == share
        ]
        place, rate, lower, upper, limit = np.array(own).T
        bars = np.maximum([rate - lower, upper - rate], 0)
        handles.append(ax.errorbar(rate, place, xerr=bars, fmt="o", ms=4, lw=1, color=f"C{number}"))
        line = ax.vlines(limit[0], place[0] - 0.5, place[-1] + 0.5, color="0.3", ls="--", lw=1)
    ax.set_yticks(range(len(rows)), [as_label(row.description) for row in rows], parse_math=False)
    ax.set(xlabel="share", xlim=(0, None), ylim=(len(rows) - 0.5, -0.5))
    return finish(ax, [*handles, line], [*shares, "limit"])


def _as_pixels(image: Any) -> np.ndarray:
    """H x W, or H x W x 3 or 4, from 0 to 1."""
    values = as_tensor("The image", image).detach().cpu()
    if values.ndim == 3 and values.shape[0] in (1, 3, 4):
        values = values.movedim(0, -1)
    if values.ndim not in (2, 3) or values.shape[2:] not in ((), (1,), (3,), (4,)):
        raise ValueError(f"The image must be C x H x W, H x W x C or H x W, got shape {tuple(values.shape)}.")
    pixels = (values / 255 if values.dtype == torch.uint8 else values.float()).nan_to_num(0).numpy()
    if pixels.min() < 0 or pixels.max() > 1:
        pixels = (pixels - pixels.min()) / (np.ptp(pixels) or 1)
    return pixels
