"""Tell the task from an output and its targets, and find where the output's positions are."""

import re
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from .._core.checks import warn
from .._core.positions import Layout
from . import TASKS, task_of_data
from .interface import SetOptions
from .results.outcomes import looks_like_map

# If the model's layers give no hint, targets of B x C x H x W are a map if they have up to this many channels.
MAX_MAP_CHANNELS = 4
# More targets than this are not each covered, unless the user asks for it.
MAX_SEPARATE_TARGETS = 2**14


def default_options(task: str) -> SetOptions:
    return TASKS[task].with_score(SetOptions())


def find_layout(
    output: Tensor,
    target: Tensor,
    is_convolved: bool | None,
    task: str | None = None,
    options_for: Callable[[str], SetOptions] = default_options,
) -> tuple[Layout | None, str]:
    """The layout, and the task if it was not known. It raises a `ValueError` if the shapes suit neither."""
    if output.ndim == 0 or len(output) != len(target):
        raise ValueError(
            f"A batch of {len(target)} targets has an output of shape {tuple(output.shape)}. The first dimension must "
            "be the batch, in both."
        )
    task = task or task_of_data(output, target)
    options = options_for(task)
    if TASKS[task].asks_for_positions and options.positions is None:
        options = replace(options, positions=not options.joint and _is_map(target, is_convolved))
    return TASKS[task].layout(options, output, target), task


def with_path(advice: str, path: str) -> str:
    """Adapt an `output=lambda out: ...` in an error message to a model that returns, say, `out.logits`."""
    return re.sub(r"lambda out: [\w.(]*?\bout\b", lambda found: found[0] + path, advice)


def _is_map(target: Tensor, is_convolved: bool | None) -> bool:
    """Whether a regression's targets are the positions of a map, or are each to be covered, as a forecast's are."""
    is_convolved = is_convolved if target.ndim > 2 else False
    are_many = target[0].numel() > MAX_SEPARATE_TARGETS
    if is_convolved or (is_convolved is False and (target.ndim == 2 or not are_many)):
        return is_convolved
    if not looks_like_map(target) or (target.ndim > 3 and target.shape[1] <= MAX_MAP_CHANNELS):
        return target.ndim > 3
    is_map = are_many or target.ndim > 3
    warn(
        f"Targets of shape {tuple(target.shape[1:])} could be a map or a forecast, and are taken for a "
        f"{'map' if is_map else 'forecast'}. Pass positions=True for one promise over all positions, or "
        "positions=False to cover each target."
    )
    return is_map
