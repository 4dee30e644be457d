"""Match a regressor's output to its targets, and tell a map from a forecast."""

from torch import Tensor

from .._core.checks import warn
from .._core.convert.targets import without_ones
from .._core.positions import Layout
from ..scores import RegressionScore
from .results.outcomes import looks_like_map

# If the model's layers give no hint, targets of B x C x H x W are a map if they have up to this many channels.
MAX_MAP_CHANNELS = 4
# More targets than this are not each covered, unless the user asks for it.
MAX_SEPARATE_TARGETS = 2**14


def layout_of(score: RegressionScore, output: Tensor, target: Tensor, is_map: bool) -> Layout | None:
    """None if each target is covered by itself. It raises a `ValueError` if the shapes do not match."""
    shape, wanted = without_ones(output.shape[1:]), without_ones(target.shape[1:])
    outputs = output.shape[1:].numel() // max(1, target.shape[1:].numel())
    is_enough = outputs == score.outputs or (score.takes_more_outputs and outputs > 2)
    if is_enough and shape == without_ones([*wanted, outputs]) and not is_map:
        return None
    grid = tuple(target.shape[2:] if target.ndim > 3 else target.shape[1:])
    for first in (1, 2) if is_map and is_enough else ():
        if output.shape[first : first + len(grid)] == grid and shape in (
            without_ones([*wanted, outputs]),
            [outputs, *grid],
        ):
            return Layout(len(grid), has_channels_first=first == 2, target_has_channels_first=target.ndim > 3)

    remedy = "Return one prediction a target" if score.outputs == 1 else "Stack them along the last dimension"
    if score.outputs == 1 and outputs == 2:
        remedy = "Use score='normalized' for (mean, scale) outputs, or 'cqr' for quantiles"
    elif outputs > 2 and shape == [*wanted, outputs]:
        remedy = "Use score='cqr' if these are quantiles"
    raise ValueError(
        f"{score} needs {score.outputs} output(s) for each target, but the targets have shape "
        f"{tuple(target.shape)} and the model's output {tuple(output.shape)}. {remedy}, or reshape it with "
        "output=. If the batch's second item is not the target, pass unpack=."
    )


def is_map(target: Tensor, is_convolved: bool | None) -> bool:
    """Whether a regression's targets are the positions of a map, or are each to be covered, as a forecast's are."""
    is_convolved = is_convolved if target.ndim > 2 else False
    are_many = target[0].numel() > MAX_SEPARATE_TARGETS
    if is_convolved or (is_convolved is False and (target.ndim == 2 or not are_many)):
        return is_convolved
    if not looks_like_map(target) or (target.ndim > 3 and target.shape[1] <= MAX_MAP_CHANNELS):
        return target.ndim > 3
    has_positions = are_many or target.ndim > 3
    warn(
        f"Targets of shape {tuple(target.shape[1:])} could be a map or a forecast, and are taken for a "
        f"{'map' if has_positions else 'forecast'}. Pass positions=True for one promise over all positions, or "
        "positions=False to cover each target."
    )
    return has_positions
