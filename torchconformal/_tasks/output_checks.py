"""Signs that outputs are no longer of the kind, or the precision, that was calibrated. Serving looks for them."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .._devices import HALF_DTYPES, Precision

# Scores of any scale count as probabilities if more than the first share of the calibration's lay within 0 to 1, and
# as logits if less than the second did.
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
    is_suspect: Callable[[Tensor], Tensor]  # one flag for some rows
    warning: str
    chance: float = 0.0  # that one row is suspect though nothing has changed
    precision: Precision | None = None  # the only one in which it applies
    reads_all_rows: bool = False  # and not only a batch's first

    def is_due(self, precision: Precision) -> bool:
        return self.precision in (None, precision)


def of_rounding(precision: Precision) -> OutputCheck:
    """A model may compute in half precision and still add a large offset in float32, which does no harm."""

    def is_rounded(output: Tensor) -> Tensor:
        return ((output.to(HALF_DTYPES[precision]).to(output.dtype) == output) | output.isnan()).all()

    warning = (
        f"These outputs are rounded to {precision}, which is too coarse for this calibration, so the guarantee does "
        "not hold for them. Serve in the precision of the calibration, without autocast, or calibrate in this one."
    )
    return OutputCheck(is_rounded, warning, precision=precision)


def share_within_unit(scores: Tensor) -> float:
    """Of the rows of B x K scores, the share whose best lies from 0 to 1. Only if all do is it 1, and never 0."""
    best = scores.amax(1)
    within, count = int(((best >= 0) & (best <= 1)).sum()), int((best > -math.inf).sum())
    return 1.0 if within == count else (within + 1) / (count + 2)


def of_any_scale(share: float | None) -> list[OutputCheck]:
    """For scores that need not be logits or probabilities. `share` is from `share_within_unit`, if it was stored."""
    if share is not None and share > BOUNDED_SHARE:
        return [OutputCheck(_look_like_logits, NO_LONGER_BOUNDED, chance=1 - BOUNDED_SHARE)]
    if share is not None and share < UNBOUNDED_SHARE:
        return [OutputCheck(_look_like_probabilities, NOW_PROBABILITIES, chance=share)]
    return []


def _look_like_logits(scores: Tensor) -> Tensor:
    """An anomaly may score far above 1. Only logits also go below 0."""
    best = scores.amax(1)
    is_outside = ((best < 0) | (best > 1)) & (best > -math.inf)
    return (2 * is_outside.sum() > len(best)) & ((scores < 0) & (scores > -math.inf)).any()


def _look_like_probabilities(scores: Tensor) -> Tensor:
    best = scores.amax(1)
    return ((best >= 0) & (best <= 1)).all()
