"""The interface of a task: read outputs and targets, score them, measure confidence, and build and check sets."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..scores import ClassificationScore, RegressionScore
from .results import Intervals, LabelSets

Score = ClassificationScore | RegressionScore
Sets = LabelSets | Intervals
Draw = Callable[[Tensor], Tensor] | None
"""Gives each row of logits its uniform draw (B x 1), for a randomised score."""


@dataclass(frozen=True)
class SetOptions:
    """The options that decide what a set is. Those of `ThresholdOptions` decide how its threshold is fitted."""

    score: Score | None  # None until the task is known
    by_class: bool
    min_size: int | None  # None if left out. A task is given the value that applies.


class OutputForm(NamedTuple):
    """What calibration found out about the model's output. It is stored."""

    shape: list[int]  # of one row
    is_probability: bool = False


class Reading(NamedTuple):
    """Some rows of output, in the form in which their task works on them."""

    output: Tensor  # B x K logits, or B x T x outputs
    label_scores: Tensor | None = None  # B x K, where every possible answer can be scored at once


class Scored(NamedTuple):
    scores: Tensor  # B x H, one column a head
    label: Tensor  # B; zeros where there are no classes
    is_kept: Tensor | None = None  # B: the truth is in the set whatever the threshold


class Sizes(NamedTuple):
    """Each is B x T, with T = 1 for label sets."""

    size: Tensor
    is_empty: Tensor
    is_full: Tensor  # it holds every label, or is infinite


class Outcomes(NamedTuple):
    """What happened to each row."""

    covered: Tensor  # B x T
    sizes: Sizes
    is_labelled: Tensor  # B
    label: Tensor | None = None  # B, where there are classes


class Task(ABC):
    """An instance serves one calibration. The class methods work before there is one."""

    name: ClassVar[str]
    score_type: ClassVar[type[Score]]
    default_score: ClassVar[Score]
    result_type: ClassVar[type[Sets]]
    ranking_name: ClassVar[str]  # what the audit calls the value that `ranking` returns
    suits_learning: ClassVar[bool] = False  # whether "auto" learns the difficulty of inputs
    claim: str  # what the guarantee says, with `{share}` for such as "at least 90%"

    has_quick_confidence = False
    classes = 0
    targets = 1  # each has its own features
    sides = 1  # thresholds a target

    def __init__(self, options: SetOptions, alpha: float, form: OutputForm) -> None:
        self.options, self.alpha, self.form = options, alpha, form

    # Choosing the task

    @classmethod
    def is_implied_by(cls, options: SetOptions) -> bool:
        return isinstance(options.score, cls.score_type)

    @classmethod
    @abstractmethod
    def recognizes(cls, output: Tensor, target: Tensor) -> bool:
        """Whether data like this is meant for this task."""

    @classmethod
    @abstractmethod
    def check(cls, options: SetOptions) -> None:
        """Refuse options that mean nothing here."""

    # Reading outputs and targets

    @classmethod
    @abstractmethod
    def inspect(cls, options: SetOptions, output: Tensor, target: Tensor) -> OutputForm:
        """Check the first rows, and find their form."""

    @classmethod
    @abstractmethod
    def is_broken(cls, output: Tensor) -> Tensor:
        """Which rows of output hold a NaN or an infinity that has no meaning."""

    def is_ignored(self, target: Tensor) -> Tensor:
        """Which rows the user has marked as having no target."""
        return torch.zeros(len(target), dtype=torch.bool)

    def shaped(self, output: Tensor) -> Tensor:
        """B rows of the calibrated shape, also where the model squeezed out a dimension of one."""
        shape = tuple(self.form.shape)
        if output.ndim > len(shape):
            fits = tuple(output.shape[1:]) == shape
        else:
            fits = shape == (1,) or tuple(output.shape) == shape
        if not fits:
            raise ValueError(
                f"The model's output has shape {tuple(output.shape)}, but it was calibrated with rows of shape {shape}."
            )
        return output.reshape(-1, *shape)

    @abstractmethod
    def read(self, output: Tensor, draw: Draw) -> Reading: ...

    # Scores, confidence and sets

    @abstractmethod
    def score_rows(self, reading: Reading, target: Tensor) -> Scored: ...

    @abstractmethod
    def confidence(self, reading: Reading) -> Tensor:
        """The columns behind `features.Confidence`."""

    def quick_confidence(self, reading: Reading) -> Tensor:
        """Columns for "auto" that are cheaper to serve, if `has_quick_confidence`."""
        raise NotImplementedError

    @abstractmethod
    def build_sets(self, reading: Reading, thresholds: list[Tensor], is_unknown: Tensor, dtype: torch.dtype) -> Sets:
        """From each head's thresholds. A row that `is_unknown` gets the largest set. `dtype` is the model's."""

    # Checking sets

    @classmethod
    @abstractmethod
    def sizes(cls, sets: Any) -> Sizes: ...

    @classmethod
    @abstractmethod
    def judge(cls, sets: Any, target: Any) -> Outcomes: ...

    @classmethod
    @abstractmethod
    def ranking(cls, sets: Any) -> Tensor:
        """B x T: the value by whose deciles the audit splits the rows."""
