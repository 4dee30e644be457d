"""What a task must do, in one small interface for each of its callers.

A task works on rows. Where a model predicts at each token or pixel, each of those is a row: `layout` says how.
`set_task.py` adds what tasks with sets or intervals need, and the optional interfaces for `online()` and p-values.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from .._core.columns import VARYING_CLASSES, select
from .._core.convert.targets import with_usual_void
from .._core.origin import Origin
from .._core.positions import Layout
from .._core.storage.storable import State
from .._fitting.rules.rule import Features, Rule
from .confidence import QuickConfidence
from .options import Keywords, TaskOptions
from .output_checks import OutputCheck
from .results.builders import ResultBuilder
from .results.types import Names, check_names

Draw = Callable[[Tensor], Tensor] | None
"""Gives each row of logits its uniform draw (B x 1), for a randomised score."""


@dataclass(frozen=True)
class Form:
    """What calibration found out about the model's output. A task adds its own fields, which are stored too.

    A field that is added later needs a default, which older files then get.
    """

    shape: list[int]  # of one row, with -1 for a size that may vary
    has_positions: bool = False
    is_default: bool = False  # features="auto" chose the features, so the task may use its quicker measures

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Up to format version 4, a file held the fields of every task."""
        return cls(**{each.name: state[each.name] for each in fields(cls) if each.name in state})


class FeatureChoice(NamedTuple):
    """What a task may know of the user's `features=`."""

    is_default: bool  # they include "auto", and the method can use that
    is_static: bool  # there are none
    may_share_head: bool  # all targets may get one head


class FirstRows(NamedTuple):
    """The first few thousand rows of the calibration data, from which a task finds the form of the output."""

    output: Tensor
    target: Tensor
    origin: Origin
    alpha: float
    seed: int


class Signals(NamedTuple):
    """What the shift check reads from some rows of output. It needs no target."""

    values: dict[str, Tensor]  # B numbers each, by the words that a verdict uses for them
    predicted: Tensor | None = None  # B classes


class SampleParts(NamedTuple):
    """The rows that some samples fall into, such as their boxes. Each sample has at least one."""

    sample: Tensor
    position: Tensor
    output: Tensor
    target: Tensor


class Rows(NamedTuple):
    """The values that calibration keeps for each row."""

    origin: Origin
    reduced: tuple[Tensor, ...]  # for each extractor
    scores: Tensor  # n x H, one column for each side of each target; NaN where the target is missing
    own: Any = None  # any more columns, in a named tuple of the task's own
    label: Tensor | None = None  # n, where there are classes
    is_always_covered: Tensor | None = None  # n: the truth is in the set whatever the threshold


OptionsType = TypeVar("OptionsType", bound=TaskOptions)
FormType = TypeVar("FormType", bound=Form)


class RecognisesData(ABC, Generic[OptionsType, FormType]):
    """For the code that turns batches into rows. It runs before there is a calibration, so it calls only the class."""

    has_lists: ClassVar[bool] = False  # the output's width varies, and a column has no meaning of its own
    has_boxes: ClassVar[bool] = False  # its outputs and targets are a dict for each image
    has_targets_units: ClassVar[bool] = False  # its outputs are on the scale of the targets, which may be any

    @classmethod
    def recognizes(cls, output: Tensor, target: Tensor) -> bool:
        """Whether data like this is meant for this task, if the user has named none."""
        return False

    @classmethod
    @abstractmethod
    def layout(cls, options: OptionsType, output: Tensor, target: Tensor, is_convolved: bool | None) -> Layout | None:
        """Check the shapes of a batch. Return the layout of its tokens or pixels, or None if a sample is one row.

        `is_convolved` says whether a convolution made the output, if the model's layers tell.
        """

    @classmethod
    @abstractmethod
    def inspect(cls, options: OptionsType, first: FirstRows, features: FeatureChoice) -> FormType:
        """Find the form of the first rows."""

    @classmethod
    @abstractmethod
    def is_broken(cls, output: Tensor, target: Tensor) -> Tensor:
        """Which rows hold a NaN or an infinity that has no meaning."""

    @classmethod
    @abstractmethod
    def is_ignored(cls, target: Tensor) -> Tensor:
        """Which rows the user has marked as having no target."""

    @classmethod
    @abstractmethod
    def signals(cls, output: Tensor) -> Signals:
        """A few numbers for each row, whose distribution changes if the inputs' does."""

    @classmethod
    def as_rows(cls, output: Tensor, target: Tensor, is_flat: bool) -> tuple[Tensor, Tensor]:
        """A batch in the form in which calibration keeps it. `is_flat` says that the target was given as a vector."""
        return output, target

    @classmethod
    def split_samples(cls, options: OptionsType, output: Tensor, target: Tensor) -> SampleParts:
        """The rows of a batch, on the CPU. Only a task that `has_boxes` needs it."""
        raise NotImplementedError

    @classmethod
    def for_pilot(cls, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The same rows for the pilot, which takes only those of one shape."""
        return output, target


class ScoresRows(ABC, Generic[FormType]):
    """For the `Scorer`, in calibration and in serving."""

    form: FormType
    builder: ResultBuilder
    classes = 0
    feature_sets = 1  # each target has features of its own, unless they share a head
    sides_sharing_alpha = 1  # how many thresholds split a target's misses between them
    by_class = False  # each class has a threshold of its own
    is_randomized = False
    reads_probabilities = False  # and not logits, or numbers of any scale
    needs_sure_outputs = True  # its promise breaks if it is served less confident outputs than it was calibrated on
    may_follow_sigmoid = False  # the outputs lie within 0 to 1, though they may not be read as probabilities
    suits_learning = False  # whether "auto" learns the difficulty of inputs
    quick_confidence: QuickConfidence | None = None  # columns for "auto" that are cheaper to serve than `confidence`
    ignored_rows: str | None = None  # for a warning: how rows without a target are marked. None for no warning.
    advice_on_shape = VARYING_CLASSES

    @abstractmethod
    def read(self, output: Tensor, draw: Draw) -> Any:
        """Convert the model's raw output to what the builder takes: a named tuple of columns, with `output` first."""

    @abstractmethod
    def score_rows(
        self, predictions: Any, target: Tensor, origin: Origin, reduced: tuple[Tensor, ...], seed: int
    ) -> Rows:
        """Score each row's true target. `reduced` has the rows' features, and is passed on in the result."""

    @abstractmethod
    def confidence(self, predictions: Any) -> Tensor:
        """The columns behind `features.Confidence`."""

    def refined(self, predictions: Any, rule: Rule, features: Features) -> Any:
        """In serving: the predictions, with anything that the fitted rule adds to them."""
        return predictions

    def is_set_aside(self, origin: Origin, seed: int) -> Tensor:
        """Which rows `inspect` fitted something to. They must not set the threshold too."""
        return torch.zeros(origin.size, dtype=torch.bool)

    def final_form(self, rows: Rows) -> FormType:
        """The form, updated with anything that only the whole calibration data shows."""
        return self.form

    def partitions(self, rows: Rows) -> list[Tensor]:
        """Each gives every row the id of a part on which a claim rests, such as its class."""
        return [rows.label] if self.by_class and rows.label is not None else []

    def output_checks(self) -> list[OutputCheck]:
        """What serving looks out for, such as probabilities where calibration saw logits."""
        return []

    def shaped(self, output: Tensor, advice: str = "") -> Tensor:
        """B rows of the calibrated shape, also where the model squeezed out a dimension of one."""
        shape, given = self.form.shape, list(output.shape)
        if given[1:] == shape:
            return output
        if len(given) > len(shape) or shape not in ([1], given):
            raise ValueError(
                f"The model's output has shape {tuple(output.shape)}, but it was calibrated with rows of shape "
                f"{tuple(shape)}. {advice or self.advice_on_shape}"
            )
        return output.reshape(-1, *shape)

    def on(self, device: torch.device) -> Self:
        """A copy with its constants on `device`, so that serving never has to copy them from the CPU."""
        placed = copy.copy(self)
        placed.builder = self.builder.on(device)
        placed.quick_confidence = self.quick_confidence and self.quick_confidence.on(device)
        return placed


class JudgesResults(ABC):
    """For `audit` and `compare`."""

    @abstractmethod
    def judge(self, result: Any, target: Tensor) -> Any:
        """What became of some rows' results, in the record of outcomes that the task's kind of promise reads."""

    @abstractmethod
    def losses(self, outcomes: Any) -> tuple[Tensor, Tensor]:
        """For each entry: the loss whose mean is limited, and whether the entry counts towards that mean."""

    @abstractmethod
    def ranking(self, result: Any) -> Tensor:
        """B x T: a number by which the audit sorts the rows, such as the model's confidence."""

    def candidates(self, alpha: float) -> dict[str, Keywords]:
        """The options that `compare` tries by default, by name."""
        return {"default": {}}

    def origin_of(self, outcomes: Any, origin: Origin) -> Origin:
        """The `Origin` of each entry of `outcomes`, given that of the rows."""
        return select(origin, outcomes.source)

    def audit_features(self, output: Tensor, predictions: Any) -> Tensor:
        """B x F, where the audit has no penultimate features. Masks may change their size, so they are averaged."""
        return output.flatten(2).mean(2) if output.ndim > 3 else output.flatten(1)


class Task(RecognisesData[OptionsType, FormType], ScoresRows[FormType], JudgesResults):
    """An instance serves one calibration."""

    name: ClassVar[str]  # which files store
    promise: ClassVar[str]  # its kind of promise, among `PROMISES` in `_monitoring/promises`
    has_level: ClassVar[bool] = True  # that promise has an alpha, or a limit
    options_type: ClassVar[type[TaskOptions]]
    form_type: ClassVar[type[Form]] = Form

    def __init__(self, options: OptionsType, alpha: float, form: FormType) -> None:
        self.options, self.alpha, self.form = options, alpha, form

    def fitting_names(self, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        """A model's own names for its classes are used only if there is one for each."""
        return names if names is not None and len(names) == self.classes else None

    def check_names(self, names: Names | None) -> None:
        """Of the classes, as the audit is given them."""
        check_names("class_names", names, self.classes)

    def as_array(self, targets: Any) -> Any:
        """Targets that a user passes outside a batch, in a form that can become one tensor."""
        return targets

    def truth_of(self, targets: Tensor, void: int) -> Tensor:
        """That tensor, with -100 in place of the `void` label."""
        has_class_axis = targets.ndim > 1 and self.classes in (targets.shape[1], targets.shape[-1])
        return with_usual_void(targets, void, outputs=targets.numel() if has_class_axis else -1)


AnyTask = Task[Any, Any]
