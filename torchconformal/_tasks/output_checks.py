"""Signs that outputs are no longer of the kind, or the precision, that was calibrated. Serving looks for them."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .._core.devices import Precision

# Scores of any scale count as probabilities if more than the first share of the calibration's lay within 0 to 1, and
# as logits if less than the second lay within -1 to 1.
BOUNDED_SHARE, UNBOUNDED_SHARE = 0.98, 0.9
SAME_KIND = "so the guarantee does not hold for them. Give outputs of the same kind"
NO_LONGER_PROBABILITIES = (
    f"The model's outputs were read as probabilities in calibration, but these are not probabilities, {SAME_KIND}. If "
    "they are scores without a limit, calibrate with output=lambda out: out.sub(1), which has them read as logits."
)
NOW_PROBABILITIES = (
    f"The model's outputs were read as logits in calibration, but these look like probabilities, {SAME_KIND}, or "
    "calibrate again."
)
NO_LONGER_BOUNDED = (
    f"The model's scores looked like probabilities in calibration, but these are not probabilities, {SAME_KIND}, or "
    "calibrate again."
)


class OutputCheck(NamedTuple):
    is_suspect: Callable[[Tensor], Tensor | bool]  # one flag for some rows
    warning: str
    chance: float = 0.0  # that one row is suspect though nothing has changed
    precision: Precision | None = None  # the only one in which it applies
    is_for_every_call: bool = False  # it sees every row, and not a batch's first rows now and then


def of_rounding(precision: Precision) -> OutputCheck:
    """The outputs themselves do not tell, since a model may round them and then compute on in float32."""
    warning = (
        f"The model runs in {precision}, which is too coarse for outputs like these, so the guarantee may not hold. "
        "Serve in the precision of the calibration, without autocast, or calibrate in this one."
    )
    return OutputCheck(lambda output: True, warning, precision=precision, is_for_every_call=True)


def share_within_unit(scores: Tensor) -> float | None:
    """Of the rows of B x K scores, the share whose best could be a probability. It is 1 if nearly all could.

    None for scores such as cosines, which are no probabilities, and of which a batch of good ones would look so.
    """
    best = scores.amax(1).double()
    best = best[best > -math.inf]
    positive, small = int(((best >= 0) & (best <= 1)).sum()), int((best.abs() <= 1).sum())
    if positive >= BOUNDED_SHARE * len(best):
        return 1.0
    return share if (share := (small + 1) / (len(best) + 2)) < UNBOUNDED_SHARE else None


def of_any_scale(share: float | None) -> list[OutputCheck]:
    """For scores that need not be logits or probabilities. `share` is from `share_within_unit`, if it was stored."""
    if share is None:
        return []
    if share == 1:
        return [OutputCheck(_look_like_logits, NO_LONGER_BOUNDED, chance=1 - BOUNDED_SHARE)]
    return [OutputCheck(_look_like_probabilities, NOW_PROBABILITIES, chance=share)]


def _look_like_logits(scores: Tensor) -> Tensor:
    """An anomaly may score far above 1. Only logits also go below 0."""
    best = scores.amax(1)
    is_outside = ((best < 0) | (best > 1)) & (best > -math.inf)
    return (2 * is_outside.sum() > len(best)) & ((scores < 0) & (scores > -math.inf)).any()


def _look_like_probabilities(scores: Tensor) -> Tensor:
    best = scores.amax(1)
    return ((best >= 0) & (best <= 1)).all()
