"""The interface of a task that gives probabilities, of labels or of numbers."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._fitting.chances.fitting import ChanceFit
from .._fitting.guarantees.chance_wording import ChanceWording
from .interface import FormType, OptionsType, Rows, Task
from .options import TaskOptions

# The audit sorts events into this many bins, by the probability that they were given.
BINS = 10


@dataclass(frozen=True)
class ChanceOptions(TaskOptions):
    purpose, takes_alpha = "calibrated probabilities", False


class ChanceOutcomes(NamedTuple):
    """What became of n entries: one for each sample or position, and for numbers one for each of its targets.

    An *event* is that a label is true, or that a target is below one of its quantiles.
    """

    loss: Tensor  # n x 1
    counts: Tensor  # n x 1: 1 where the entry has a target, and otherwise 0
    source: Tensor  # n: the sample
    label: Tensor | None  # n: which target it is, if there are several
    hardness: Tensor  # n: higher where the prediction is less sure
    at_truth: Tensor  # n x 1: the probability of the true labels, or the cumulative one at the target
    events: Tensor  # n x BINS: how many there are in each bin
    stated: Tensor  # n x BINS: the sum of their probabilities
    happened: Tensor  # n x BINS: how many of them did


class ChanceTask(Task[OptionsType, FormType]):
    promise, has_level = "chances", False
    wording: ChanceWording
    numbers_per_row: int  # about how many its fit needs for each row
    event: str  # for the audit's plot: what it is that happens

    @abstractmethod
    def fit(self, rows: Rows, hidden: Tensor | None, seed: int) -> ChanceFit:
        """`hidden` has components of the penultimate features, if the options ask for those and there are any."""

    @abstractmethod
    def sanity_warning(self, rows: Rows) -> str | None:
        """Why the model looks wrong for these targets, if it does."""

    def usable(self, rows: Rows) -> Rows:
        """Those that the fit can learn from."""
        return rows

    def is_flawless(self, rows: Rows) -> bool:
        """Whether the model is right on every row, as it may be on its own training data."""
        return False

    def confidence(self, predictions: Any) -> Tensor:
        """No columns: the rule reads the output itself."""
        return predictions.output[:, :0]  # type: ignore[no-any-return]

    def losses(self, outcomes: ChanceOutcomes) -> tuple[Tensor, Tensor]:
        """Nothing is limited. This is a number from 0 to 1 that moves if rounding changes the probabilities."""
        return outcomes.at_truth, outcomes.counts > 0

    def ranking(self, result: Any) -> Tensor:
        """The outcomes hold their own hardness."""
        return torch.zeros(len(result[0]), 1)


AnyChanceTask = ChanceTask[Any, Any]
