"""What a feature map does, in the order in which calibration asks for it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from .._devices import State
from ..scores import ClassificationScore, RegressionScore


class View(NamedTuple):
    """What a map may see of some rows: anything but their targets."""

    output: Tensor  # logits (B x K), or B x T x outputs
    score: ClassificationScore | RegressionScore
    alpha: float
    label_scores: Tensor | None = None  # B x K, for a classifier
    penultimate: Tensor | None = None  # B x F
    supplied: Tensor | None = None  # what this map's `_read` returned


class FeatureMap(ABC):
    """The type of all feature maps. For features of your own, use `Custom`.

    A map holds options only, so that predictors can share one. What it learns goes into a state.
    """

    _uses_penultimate = False

    def _read(self, first_input: Any, groups: Any) -> Tensor | None:
        """Take what is needed from the batch, which is not kept."""
        return None

    def _prepare(self, pilot: View, seed: int) -> State:
        """Learn how to reduce rows, from the first few thousand that are not held out."""
        return {}

    @abstractmethod
    def _reduce(self, view: View, state: State) -> Tensor:
        """The few numbers a row that calibration keeps."""

    def _finish(self, reduced: Tensor, is_held_out: Tensor, alpha: float, state: State) -> State:
        """Complete the state, now that all rows are in."""
        return state

    def _expand(self, reduced: Tensor, state: State) -> Tensor:
        """The features: B x p, or B x T x p if each target has its own."""
        return reduced

    def _is_learned(self, state: State) -> bool:
        """Whether the span of the features depends on the calibration inputs."""
        return False
