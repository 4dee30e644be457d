"""The interface of a task: recognise outputs and targets, read and score them, and measure confidence.

A task works on rows. Where a model predicts at each token or pixel, each of those is a row: `layout` says how.
`building.py` has the builders that turn what a task has read into sets, and `outcomes.py` helps to judge those.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from .._columns import VARYING_CLASSES
from .._fitting.origin import Origin
from .._inputs.positions import Layout
from .._inputs.targets import IGNORE_INDEX
from ..scores import ClassificationScore, RegressionScore
from .building import Reading, SetBuilder, TargetRange
from .confidence import QuickConfidence
from .outcomes import Outcomes
from .sides import Side

Score = ClassificationScore | RegressionScore
Draw = Callable[[Tensor], Tensor] | None
"""Gives each row of logits its uniform draw (B x 1), for a randomised score."""

# Fewer rows than this say nothing about whether a model makes sense.
MIN_ROWS_TO_DOUBT = 100
AVERAGED_OVER_POSITIONS = "The share is taken among a sample's positions, and then averaged over samples."


@dataclass(frozen=True)
class SetOptions:
    """The options that decide what a set is. Those of `ThresholdOptions` decide how its threshold is fitted."""

    score: Score | None  # None until the task is known
    by_class: bool = False
    min_size: int | None = None  # None if left out. A task is given the value that applies.
    joint: bool = False
    target_range: TargetRange = None
    ignore_index: int = IGNORE_INDEX
    positions: bool | None = None  # None if left out. `Task.layout` is given what the model's layers suggest.
    side: Side = "both"

    @property
    def shapes_intervals(self) -> bool:
        return self.joint or self.target_range is not None or self.positions is not None or self.side != "both"


class OutputForm(NamedTuple):
    """What calibration found out about the model's output. It is stored."""

    shape: list[int]  # of one row
    is_probability: bool = False
    target_shape: list[int] | None = None  # of one row, where the output's does not tell
    has_positions: bool = False
    shares_head: bool = False  # all targets have one head
    is_default: bool = False  # the features are ours to choose, so they may be the ones that are quickest to serve
    # For each target of a regression: the values that many rows share, and how far an interval stretches to hold one.
    common_values: list[list[float]] | None = None
    reach: list[float] | None = None
    ranks_ties_by_index: bool = True  # for `min_size`; format versions up to 3 left ties to `topk`
    excludes_masked: bool = False  # the model masks labels, and none that it masked was true
    probability_share: float = (
        0.5  # of the rows of logits, those that look like probabilities; a cautious guess for old files
    )
    output_order: list[int] | None = None  # of a target's quantiles, if the model does not give the lowest first


class Rows(NamedTuple):
    """The few numbers a row that calibration keeps."""

    origin: Origin
    reduced: tuple[Tensor, ...]  # for each extractor
    scores: Tensor  # n x H, one column for each side of each target; NaN where the target is missing
    evidence: Tensor  # n x a few numbers, for `doubt`
    label: Tensor | None = None  # n, where there are classes
    is_kept: Tensor | None = None  # n: the truth is in the set whatever the threshold
    output: Tensor | None = None  # n x T x outputs, for a regression with few enough targets to judge its intervals
    target: Tensor | None = None  # n x T, likewise


class PValueLookup(Protocol):
    """A calibration's p-values for some rows."""

    def of_labels(self, label: Tensor | None) -> Tensor:
        """In the shape of the labels' scores. Given a `label` for each row (B x 1), only those are looked up."""

    def of_scores(self, scores: Tensor) -> Tensor:
        """B x T, for the scores of each target (B x T x sides)."""


class Task(ABC):
    """An instance serves one calibration. The class methods work before there is one."""

    name: ClassVar[str]
    score_type: ClassVar[type[Score]]
    default_score: ClassVar[Score]
    has_several_scores_a_row: ClassVar[bool] = False
    asks_for_positions: ClassVar[bool] = False  # the shapes do not tell whether there are any
    has_targets_units: ClassVar[bool] = False  # its outputs are on the scale of the targets, which may be any
    ranked_by: ClassVar[Literal["confidence", "prediction"]]  # what `ranking` gives, in the audit's words
    hard_by: ClassVar[Literal["confidence", "width"]]  # what `hardness` follows
    unbounded_errors: ClassVar[tuple[str, ...]] = ()  # the cases that the online guarantee must leave out

    builder: SetBuilder
    statement: str  # what the guarantee says, where `{share}` becomes words like "at least 90%"
    size_statement: str  # what it says of the mean `{size}`
    averaging: tuple[str, ...]  # sentences on what that is a share of
    suits_learning = False  # whether "auto" learns the difficulty of inputs
    is_randomized = False
    has_signed_scores = False  # each is an error with its sign, for one end of an interval
    quick_confidence: QuickConfidence | None = None  # columns for "auto" that are cheaper to serve than `confidence`
    ignored_rows: str | None = None  # how rows without a target are marked, where that could be a mistake
    advice_on_shape = VARYING_CLASSES
    classes = 0
    targets = 1
    sides = 1  # how many thresholds each target has

    def __init__(self, options: SetOptions, alpha: float, form: OutputForm) -> None:
        self.options, self.alpha, self.form = options, alpha, form
        self.has_built_in_score = type(options.score).__module__.startswith("torchconformal.")
        self.averaging = (AVERAGED_OVER_POSITIONS,) if form.has_positions else ()

    @property
    def feature_sets(self) -> int:
        """Each target has its own features, unless they share a head."""
        return 1 if self.form.shares_head else self.targets

    def on(self, device: torch.device) -> Self:
        """For serving there, so that no call copies a constant from the host."""
        placed = copy.copy(self)
        placed.builder = self.builder.on(device)
        placed.quick_confidence = self.quick_confidence and self.quick_confidence.on(device)
        return placed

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
    def layout(cls, options: SetOptions, output: Tensor, target: Tensor) -> Layout | None:
        """Check the shapes of a batch, and say where its positions are, if each is to be a row."""

    @classmethod
    @abstractmethod
    def inspect(cls, options: SetOptions, output: Tensor, target: Tensor, may_share_head: bool) -> OutputForm:
        """Find the form of the first rows."""

    @classmethod
    @abstractmethod
    def is_broken(cls, output: Tensor, target: Tensor) -> Tensor:
        """Which rows hold a NaN or an infinity that has no meaning."""

    @classmethod
    @abstractmethod
    def is_ignored(cls, target: Tensor) -> Tensor:
        """Which rows the user has marked as having no target."""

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

    def has_other_kind(self, output: Tensor) -> Tensor | None:
        """A flag: whether these rows are probabilities where calibration saw logits, or the other way round."""
        return None

    @abstractmethod
    def read(self, output: Tensor, draw: Draw) -> Reading:
        """From the output as the model gave it, which `shaped` checks."""

    # Scores and confidence

    @abstractmethod
    def score_rows(
        self, reading: Reading, target: Tensor, origin: Origin, reduced: tuple[Tensor, ...], seed: int
    ) -> Rows: ...

    @abstractmethod
    def doubt(self, rows: Rows, fitted: Tensor) -> str | None:
        """Why the model looks wrong for these targets, if it does. `fitted` is about each row's threshold."""

    def final_form(self, rows: Rows) -> OutputForm:
        """With what only all rows together can tell."""
        return self.form

    def is_flawless(self, rows: Rows) -> bool:
        """Whether the model is right on every row, as it may be on its own training data."""
        return False

    @abstractmethod
    def covers(self, rows: Rows, thresholds: list[Tensor]) -> Tensor | None:
        """n x T: 1 where the set built from these thresholds (each n x H) holds the truth, 0 if not, NaN if missing."""

    @abstractmethod
    def sizes(self, sets: Any) -> Tensor:
        """One for each row."""

    def doubt_of_scale(self, output: Tensor, target: Tensor) -> str | None:
        """A better `output=`, if these rows show that the output is on the wrong scale."""
        return None

    @abstractmethod
    def confidence(self, reading: Reading) -> Tensor:
        """The columns behind `features.Confidence`."""

    # Judging sets

    @abstractmethod
    def judge(self, sets: Any, target: Tensor) -> Outcomes:
        """Which targets the sets of some rows hold."""

    @abstractmethod
    def ranking(self, sets: Any) -> Tensor:
        """B x T: the number by whose tenths the audit splits the rows."""

    def hardness(self, sets: Any) -> Tensor:
        """B x T: higher for harder rows."""
        return -self.ranking(sets)

    @abstractmethod
    def read_truth(self, targets: Tensor, shape: tuple[int, ...], layout: Layout | None) -> Tensor:
        """Check the targets given to an online predictor, and return them in that shape, with NaN for "not yet"."""

    # P-values

    @abstractmethod
    def asked_targets(
        self, targets: Tensor | None, output: torch.Size, layout: Layout | None, grid: Sequence[int]
    ) -> Tensor | None:
        """Check the targets against a whole batch of that `output` shape, and give them the shape of their p-values."""

    @abstractmethod
    def p_values(
        self, lookup: PValueLookup, reading: Reading, targets: Tensor | None, layout: Layout | None, grid: Sequence[int]
    ) -> Tensor:
        """For some rows, with their part of `asked_targets`. The result is on the CPU, and shaped as a batch."""
