"""What the two fits share."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ..._core.origin import Origin
from ..difficulty.predicting import FOLDS
from ..rules.rule import RuleWithoutThreshold

# With fewer independent samples than this, there is nothing to estimate from.
MIN_SAMPLES = 10
# No more folds are left out once this many samples have been.
ENOUGH_HELD_OUT = 8000


class ChanceFit(NamedTuple):
    rule: RuleWithoutThreshold
    loss: float  # on rows that the fit did not see
    plain_loss: float  # of the model as it is, on the same rows
    tail_level: float | None = None  # of a distribution: beyond this, on either side, it is extrapolated


def weights_of(origin: Origin) -> Tensor:
    """They sum to the effective sample size, so that dependent rows do not outweigh a prior."""
    weight = origin.weights()
    return weight * (origin.effective_size() / weight.sum())


def held_out_folds(origin: Origin, seed: int) -> Iterator[Tensor]:
    """A mask for each. They are the folds that the learner of difficulty leaves out."""
    fold, weight, held_out = origin.folds(FOLDS, seed), weights_of(origin), 0.0
    for is_held_out in (fold == number for number in range(FOLDS)):
        if held_out < ENOUGH_HELD_OUT and is_held_out.any() and not is_held_out.all():
            held_out += float(weight[is_held_out].sum())
            yield is_held_out
