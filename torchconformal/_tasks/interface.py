"""The interface of a task: recognise outputs and targets, read and score them, and measure confidence.

A task works on rows. Where a model predicts at each token or pixel, each of those is a row: `layout` says how.
`set_task.py` adds what tasks with sets or intervals need, and `selection.py` has the tasks that make decisions.
`building.py` has the builders that turn predictions into results, and `outcomes.py` helps to judge those.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal, NamedTuple, Self

import torch
from torch import Tensor

from .._core.columns import VARYING_CLASSES, select
from .._core.convert.targets import IGNORE_INDEX, with_usual_void
from .._core.origin import Origin
from .._core.positions import Layout
from .._fitting.threshold_options import ThresholdOptions
from ..scores import ClassificationScore, RegressionScore
from .confidence import QuickConfidence
from .output_checks import OutputCheck
from .results.builders import Predictions, SetBuilder, TargetRange
from .results.one_sided import Side
from .results.outcomes import Outcomes

Score = ClassificationScore | RegressionScore
Draw = Callable[[Tensor], Tensor] | None
"""Gives each row of logits its uniform draw (B x 1), for a randomised score."""


@dataclass(frozen=True)
class SetOptions:
    """The options that decide what a set is. Those of `ThresholdOptions` decide how its threshold is fitted."""

    score: Score | None = None  # None until the task is known
    by_class: bool = False
    min_size: int | None = None  # None if left out. `Options.build_task` then fills in the default.
    joint: bool = False
    target_range: TargetRange = None
    ignore_index: int = IGNORE_INDEX
    positions: bool | None = None  # None if left out. `find_layout` then decides from the model's layers.
    side: Side = "both"
    class_names: tuple[str, ...] | None = None
    # For a selector
    max_error: float | None = None
    max_miss: float | None = None
    label: int | str | None = None  # a name only until the model's own are known
    above: float | None = None
    below: float | None = None
    tolerance: float | None = None
    confidence: Callable[[Tensor], Any] | None = None
    by_prediction: bool = False

    def given(self) -> list[str]:
        """The names of those that differ from their defaults."""
        return [each.name for each in fields(self) if getattr(self, each.name) != each.default]

    @property
    def shapes_intervals(self) -> bool:
        return self.joint or self.target_range is not None or self.positions is not None or self.side != "both"


class OutputForm(NamedTuple):
    """What calibration found out about the model's output. It is stored."""

    shape: list[int]  # of one row
    is_probability: bool = False
    target_shape: list[int] | None = None  # of one row, if the output's shape does not imply it
    has_positions: bool = False
    shares_head: bool = False  # all targets have one head
    is_default: bool = False  # features="auto" chose the features, so the task may use its quicker measures
    # For each target of a regression: the values that many rows share, and how far an interval stretches to hold one.
    common_values: list[list[float]] | None = None
    reach: list[float] | None = None
    ranks_ties_by_index: bool = True  # for `min_size`; format versions up to 3 left ties to `topk`
    excludes_masked: bool = False  # the model masks labels, and none that it masked was true
    # The share of the calibration rows that look like probabilities. Old files lack it, and get a cautious guess.
    probability_share: float = 0.5
    output_order: list[int] | None = None  # of a target's quantiles, if the model does not give the lowest first
    takes_logarithms: bool = False  # a ranker's scores come from a softmax
    temperature: float = 1.0  # of a ranker's scores
    tuning_share: float = 0.0  # of the calibration's queries, which fitted it
    share_within_unit: float | None = None  # of scores that may have any scale; see `output_checks.py`
    is_float64: bool = False  # a selector's output, and so its confidence


class Signals(NamedTuple):
    """What the shift check reads from some rows of output. It needs no target."""

    values: dict[str, Tensor]  # B numbers each, by the words that a verdict uses for them
    predicted: Tensor | None = None  # B classes


class FirstRows(NamedTuple):
    """The first few thousand rows of the calibration data, from which a task finds the form of the output."""

    output: Tensor
    target: Tensor
    origin: Origin
    seed: int


class Rows(NamedTuple):
    """The values that calibration keeps for each row."""

    origin: Origin
    reduced: tuple[Tensor, ...]  # for each extractor
    scores: Tensor  # n x H, one column for each side of each target; NaN where the target is missing
    diagnostics: Tensor  # n x a few numbers of the task's own choice, which only its `sanity_warning` reads
    label: Tensor | None = None  # n, where there are classes
    is_always_covered: Tensor | None = None  # n: the truth is in the set whatever the threshold
    is_right: Tensor | None = None  # n: for a selector, whether the model's answer is
    output: Tensor | None = None  # n x T x outputs, for a regression with few enough targets to judge its intervals
    target: Tensor | None = None  # n x T, likewise


Promise = Literal["coverage", "decisions"]
"""What a task's calibration promises. Each kind has its own way of being fitted, audited and compared."""


Keywords = Mapping[str, Any]


class Arguments(NamedTuple):
    """The public arguments whose meaning or default depends on the task."""

    alpha: Any = 0.1
    features: Any = "default"
    delta: Any = "default"
    groups: Any = None


class Task(ABC):
    """An instance serves one calibration. The class methods work before there is one."""

    name: ClassVar[str]
    promise: ClassVar[Promise]
    refines: ClassVar[str | None] = None  # a `task=` that users may give for the same kind of model
    features_argument: ClassVar[str] = "features"  # the public argument that holds the feature maps
    has_lists: ClassVar[bool] = False  # the output's width varies, and a column has no meaning of its own
    takes_weights: ClassVar[bool] = True
    asks_for_positions: ClassVar[bool] = False  # shapes alone cannot show whether the output has positions
    has_targets_units: ClassVar[bool] = False  # its outputs are on the scale of the targets, which may be any

    builder: SetBuilder
    suits_learning = False  # whether "auto" learns the difficulty of inputs
    is_randomized = False
    quick_confidence: QuickConfidence | None = None  # columns for "auto" that are cheaper to serve than `confidence`
    ignored_rows: str | None = None  # for a warning: how rows without a target are marked. None for no warning.
    advice_on_shape = VARYING_CLASSES
    classes = 0
    targets = 1
    sides = 1  # how many thresholds each target has
    sides_sharing_alpha = 1  # how many of those split the target's misses between them

    def __init__(self, options: SetOptions, alpha: float, form: OutputForm) -> None:
        self.options, self.alpha, self.form = options, alpha, form
        self.has_built_in_score = type(options.score).__module__.startswith("torchconformal.")

    @property
    def feature_sets(self) -> int:
        """Each target has its own features, unless they share a head."""
        return 1 if self.form.shares_head else self.targets

    def on(self, device: torch.device) -> Self:
        """A copy with its constants on `device`, so that serving never has to copy them from the CPU."""
        placed = copy.copy(self)
        placed.builder = self.builder.on(device)
        placed.quick_confidence = self.quick_confidence and self.quick_confidence.on(device)
        return placed

    # Choosing the task

    @classmethod
    @abstractmethod
    def is_implied_by(cls, options: SetOptions) -> bool:
        """Whether these options can only be meant for this task."""

    @classmethod
    def resolve(cls, given: Arguments, options: SetOptions) -> Arguments:
        """Put this task's defaults in place of "default"."""
        if given.groups is not None:
            raise ValueError("groups= is for max_error or max_miss. For sets, pass features=['auto', Groups(...)].")
        features, delta = given.features, given.delta
        return Arguments(
            given.alpha, "auto" if is_default(features) else features, None if is_default(delta) else delta
        )

    @classmethod
    def with_score(cls, options: SetOptions) -> SetOptions:
        """With the default score, if the task has scores and none was given."""
        return options

    @classmethod
    def takes_score(cls, score: Score | None) -> bool:
        return score is None

    @classmethod
    @abstractmethod
    def recognizes(cls, output: Tensor, target: Tensor) -> bool:
        """Whether data like this is meant for this task."""

    @classmethod
    @abstractmethod
    def check(cls, options: SetOptions, threshold: ThresholdOptions) -> None:
        """Refuse options that mean nothing here."""

    # Reading outputs and targets

    @classmethod
    @abstractmethod
    def layout(cls, options: SetOptions, output: Tensor, target: Tensor) -> Layout | None:
        """Check the shapes of a batch. Return the layout of its tokens or pixels, or None if a sample is one row."""

    @classmethod
    @abstractmethod
    def inspect(cls, options: SetOptions, first: FirstRows, may_share_head: bool) -> OutputForm:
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
    def as_rows(cls, output: Tensor, target: Tensor, is_flat: bool) -> tuple[Tensor, Tensor]:
        """A batch in the form in which calibration keeps it. `is_flat` says that the target was given as a vector."""
        return output, target

    @classmethod
    def for_pilot(cls, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The same rows for the pilot, which takes only those of one shape."""
        return output, target

    def is_set_aside(self, origin: Origin, seed: int) -> Tensor:
        """Which rows `inspect` fitted something to. They must not set the threshold too."""
        return torch.zeros(origin.size, dtype=torch.bool)

    @classmethod
    @abstractmethod
    def signals(cls, output: Tensor) -> Signals:
        """A few numbers for each row, whose distribution changes if the inputs' does."""

    def shaped(self, output: Tensor, advice: str = "") -> Tensor:
        """B rows of the calibrated shape, also where the model squeezed out a dimension of one."""
        shape = tuple(self.form.shape)
        if output.ndim > len(shape):
            fits = tuple(output.shape[1:]) == shape
        else:
            fits = shape == (1,) or tuple(output.shape) == shape
        if not fits:
            raise ValueError(
                f"The model's output has shape {tuple(output.shape)}, but it was calibrated with rows of shape "
                f"{shape}. {advice or self.advice_on_shape}"
            )
        return output if output.ndim > len(shape) else output.reshape(-1, *shape)

    def output_checks(self) -> list[OutputCheck]:
        """What serving looks out for, such as probabilities where calibration saw logits."""
        return []

    @abstractmethod
    def read(self, output: Tensor, draw: Draw) -> Predictions:
        """Convert the model's raw output. `draw` gives the random numbers of a randomised score."""

    # Scores and confidence

    @abstractmethod
    def score_rows(
        self, predictions: Predictions, target: Tensor, origin: Origin, reduced: tuple[Tensor, ...], seed: int
    ) -> Rows:
        """Score each row's true target. `reduced` has the rows' features, and is passed on in the result."""

    def final_form(self, rows: Rows) -> OutputForm:
        """The form, updated with anything that only the whole calibration data shows."""
        return self.form

    @abstractmethod
    def confidence(self, predictions: Predictions) -> Tensor:
        """The columns behind `features.Confidence`."""

    # Judging sets

    @abstractmethod
    def judge(self, sets: Any, target: Tensor) -> Outcomes:
        """Which targets the sets of some rows hold."""

    def losses(self, outcomes: Outcomes) -> tuple[Tensor, Tensor]:
        """For each entry: what alpha limits the mean of, and whether the entry counts towards that mean."""
        return 1 - outcomes.covered, outcomes.counts > 0

    def origin_of(self, outcomes: Outcomes, origin: Origin) -> Origin:
        """The `Origin` of each entry of `outcomes`, given that of the rows."""
        return select(origin, outcomes.source)

    @abstractmethod
    def ranking(self, sets: Any) -> Tensor:
        """B x T: a number by which the audit sorts the rows, such as the model's confidence."""

    def audit_features(self, output: Tensor, predictions: Predictions) -> Tensor:
        """B x F, where the audit has no penultimate features. Masks may change their size, so they are averaged."""
        return output.flatten(2).mean(2) if output.ndim > 3 else output.flatten(1)

    def hardness(self, sets: Any) -> Tensor:
        """B x T: higher for harder rows."""
        return -self.ranking(sets)

    @abstractmethod
    def candidates(self, alpha: float) -> dict[str, Keywords]:
        """The options that `compare` tries by default, by name."""

    def fitting_names(self, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        """A model's own names for its classes are used only if there is one for each."""
        return names if names is not None and len(names) == self.classes else None

    def with_usual_void(self, targets: Tensor, void: int) -> Tensor:
        """Replace the `void` label with -100, in targets that a user passes outside a batch."""
        has_class_axis = targets.ndim > 1 and self.classes in (targets.shape[1], targets.shape[-1])
        return with_usual_void(targets, void, outputs=targets.numel() if has_class_axis else -1)


def is_default(argument: object) -> bool:
    return isinstance(argument, str) and argument == "default"
