"""Whether the answers in some `Decisions` are right."""

import math
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from ..._core.checks import check_number, reject_rows
from ..._core.convert.arrays import as_tensor
from ..._core.convert.targets import IGNORE_INDEX, as_labels, as_targets, is_binary, is_whole, with_usual_void
from ..._core.devices import to_device, widen
from .types import Decisions

# The label of an input for which no class is right, such as a query that is out of scope.
NO_RIGHT_LABEL = -1


class Criterion(NamedTuple):
    """What makes a regressor's answer right. With none of these, the answers are labels."""

    above: float | None = None
    below: float | None = None
    tolerance: float | None = None

    @classmethod
    def parse(cls, above: Any, below: Any, tolerance: Any) -> Self:
        given = {name: value for name, value in cls(above, below, tolerance)._asdict().items() if value is not None}
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} are different ways to call an answer right. Choose one.")
        numbers = {name: check_number(name, value) for name, value in given.items()}
        if numbers.get("tolerance", 0) < 0:
            raise ValueError(f"tolerance is the largest error that is still right, so it cannot be {tolerance!r}.")
        return cls(**numbers)

    @property
    def is_for_values(self) -> bool:
        return any(each is not None for each in self)

    def is_met(self, prediction: Tensor, target: Tensor) -> Tensor:
        # Torch would round the limit to a half-precision target's dtype, and large integers to float32.
        target = target if target.dtype == torch.float32 else widen(target)
        if self.tolerance is not None:
            return (target - prediction).abs() <= self.tolerance
        return target >= self.above if self.above is not None else target <= cast(float, self.below)


class DecisionOutcomes(NamedTuple):
    """What became of a selector's decisions on n inputs."""

    is_right: Tensor  # n
    is_accepted: Tensor  # n
    counts: Tensor  # n x 1: 1 where the input has a target, and otherwise 0
    source: Tensor  # n: the sample
    label: Tensor | None  # n: the predicted class, for a classifier

    def losses(self, quantity: str) -> tuple[Tensor, Tensor]:
        """For the "error rate" or the "miss rate": which inputs are bad, and which ones the rate is a share of."""
        is_good, is_counted = self.is_right, self.is_accepted
        if quantity == "miss rate":
            is_good, is_counted = is_counted, is_good
        return ~is_good, is_counted & (self.counts[:, 0] > 0)


def judge_decisions(
    decisions: Decisions, target: Any, criterion: Criterion, classes: int | None = None
) -> DecisionOutcomes:
    accepted, prediction = decisions.accepted, decisions.prediction
    if criterion.is_for_values != prediction.is_floating_point():
        raise ValueError(
            "A regressor's decisions need the selector's above=, below= or tolerance=, and a classifier's take none."
        )
    if criterion.is_for_values:
        values = to_device(as_targets(target, prediction.shape), prediction.device)
        reject_rows("The targets", values.isinf())
        is_right, is_labelled, label = criterion.is_met(prediction, values), ~values.isnan(), None
    else:
        truth = true_labels(target, len(prediction), classes).to(prediction.device)
        is_right, is_labelled, label = truth == prediction, truth != IGNORE_INDEX, prediction
    source = torch.arange(len(accepted), device=accepted.device)
    return DecisionOutcomes(is_right, accepted, is_labelled[:, None].float(), source, label)


def judge_users_decisions(decisions: Any, target: Any, criterion: Criterion, ignore_index: int) -> DecisionOutcomes:
    """For the metrics and the plots."""
    if not isinstance(decisions, Decisions):
        raise TypeError(f"Expected the Decisions that a selector returns, got {type(decisions).__name__}.")
    return judge_decisions(decisions, with_usual_void(target, ignore_index, outputs=-1), criterion)


def error_curve(confidence: Tensor, is_right: Tensor) -> tuple[Tensor, Tensor]:
    """The share accepted and the error rate at each distinct cutoff, from the strictest. NaN is never accepted."""
    falling, order = confidence[~confidence.isnan()].sort(descending=True)
    accepted = falling.unique_consecutive(return_counts=True)[1].cumsum(0)
    wrong = (~is_right[~confidence.isnan()][order]).cumsum(0)[accepted - 1]
    return accepted / len(confidence), wrong / accepted


def true_labels(target: Any, rows: int, classes: int | None) -> Tensor:
    """Each is a class, `NO_RIGHT_LABEL` or `IGNORE_INDEX`. The metrics do not know the number of `classes`."""
    labels = torch.atleast_1d(as_tensor("The labels", target))
    if labels.ndim == 2 and labels.shape[1] > 1:
        if is_binary(labels) and (labels.sum(1) > 1).any():
            raise ValueError(
                "The labels are multi-hot, and a selector decides on one answer for each input. To flag tag k, pass "
                "label=1, output=lambda out: out[:, k] and unpack=lambda batch: (batch[0], batch[1][:, k])."
            )
        has_none = (labels == 0).all(1)
        is_first = torch.arange(labels.shape[1], device=labels.device) == 0
        one_hot = labels.masked_fill(has_none[:, None] & is_first, 1)
        return as_labels(one_hot, (rows, classes or labels.shape[1])).masked_fill(has_none, NO_RIGHT_LABEL)
    labels = as_targets(labels, (rows,))
    if not is_whole(labels):
        raise ValueError(
            "The labels are not whole numbers. For a regressor, say what makes an answer right: above=, below= or "
            "tolerance=."
        )
    labels = labels.long()
    is_outside = ((labels < NO_RIGHT_LABEL) & (labels != IGNORE_INDEX)) | (labels >= (classes or math.inf))
    if is_outside.any():
        raise ValueError(
            f"The label {int(labels[is_outside][0])} is not one of the model's classes, which are numbered from 0. If "
            "no class is right for such an input, give it the label -1. If its label is missing, pass "
            f"ignore_index={int(labels[is_outside][0])}."
        )
    return labels
