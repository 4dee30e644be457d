"""The interface of a task: recognise outputs and targets, read and score them, and measure confidence.

A task works on rows. Where a model predicts at each token or pixel, each of those is a row: `layout` says how.
`building.py` has the builders that turn what a task has read into sets, and `outcomes.py` helps to judge those.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from .._columns import VARYING_CLASSES, select
from .._fitting.fit import Fit, fit_rule
from .._fitting.origin import Origin
from .._fitting.table import ScoreKind, Table
from .._fitting.threshold_options import ThresholdOptions
from .._values.positions import Layout
from .._values.targets import IGNORE_INDEX, with_usual_void
from ..scores import ClassificationScore, RegressionScore
from .baseline import Baseline
from .building import Predictions, SetBuilder, TargetRange
from .confidence import QuickConfidence
from .outcomes import Outcomes
from .sides import Side

Score = ClassificationScore | RegressionScore
Draw = Callable[[Tensor], Tensor] | None
"""Gives each row of logits its uniform draw (B x 1), for a randomised score."""

OnlineForm = Literal["one label", "label shares", "several labels", "each target", "all targets", "map"]
"""Which adapter in `_online` serves a task's sets."""

# Fewer rows than this say nothing about whether a model makes sense.
MIN_ROWS_TO_WARN = 100
AVERAGED_OVER_POSITIONS = "The share is taken among a sample's positions, and then averaged over samples."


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
    is_default: bool = False  # features="auto" chose the features, so the task may use its quicker measures
    # For each target of a regression: the values that many rows share, and how far an interval stretches to hold one.
    common_values: list[list[float]] | None = None
    reach: list[float] | None = None
    ranks_ties_by_index: bool = True  # for `min_size`; format versions up to 3 left ties to `topk`
    excludes_masked: bool = False  # the model masks labels, and none that it masked was true
    # The share of the calibration rows that look like probabilities. Old files lack it, and get a cautious guess.
    probability_share: float = 0.5
    output_order: list[int] | None = None  # of a target's quantiles, if the model does not give the lowest first


class FirstRows(NamedTuple):
    """The first few thousand rows of the calibration data, from which a task finds the form of the output."""

    output: Tensor
    target: Tensor
    origin: Origin
    seed: int


class Rows(NamedTuple):
    """The few numbers a row that calibration keeps."""

    origin: Origin
    reduced: tuple[Tensor, ...]  # for each extractor
    scores: Tensor  # n x H, one column for each side of each target; NaN where the target is missing
    diagnostics: Tensor  # n x a few numbers of the task's own choice, which only its `sanity_warning` reads
    label: Tensor | None = None  # n, where there are classes
    is_always_covered: Tensor | None = None  # n: the truth is in the set whatever the threshold
    output: Tensor | None = None  # n x T x outputs, for a regression with few enough targets to judge its intervals
    target: Tensor | None = None  # n x T, likewise


class PValueLookup(Protocol):
    """A calibration's p-values for some rows."""

    def of_labels(self, label: Tensor | None) -> Tensor:
        """In the shape of the labels' scores. Given a `label` for each row (B x 1), only those are looked up."""

    def of_scores(self, scores: Tensor) -> Tensor:
        """B x T, for the scores of each target (B x T x sides)."""


TableOf = Callable[[int, Tensor], Table]
"""From the index of a target and a column of scores, to a table with that target's features."""


class Task(ABC):
    """An instance serves one calibration. The class methods work before there is one."""

    name: ClassVar[str]
    score_type: ClassVar[type[Score]]
    default_score: ClassVar[Score]
    asks_for_positions: ClassVar[bool] = False  # shapes alone cannot show whether the output has positions
    has_targets_units: ClassVar[bool] = False  # its outputs are on the scale of the targets, which may be any
    ranked_by: ClassVar[Literal["confidence", "prediction"]]  # what `ranking` gives, in the audit's words
    hard_by: ClassVar[Literal["confidence", "width"]]  # what `hardness` follows
    unbounded_errors: ClassVar[tuple[str, ...]] = ()  # the cases that the online guarantee must leave out

    builder: SetBuilder
    statement: str  # what the guarantee says, where `{share}` becomes words like "at least 90%"
    size_statement: str  # what it says of the mean `{size}`
    averaging: tuple[str, ...]  # sentences for the guarantee on how that share is averaged
    suits_learning = False  # whether "auto" learns the difficulty of inputs
    is_randomized = False
    score_kind = ScoreKind(are_noisy=True)
    online_form: OnlineForm
    quick_confidence: QuickConfidence | None = None  # columns for "auto" that are cheaper to serve than `confidence`
    ignored_rows: str | None = None  # for a warning: how rows without a target are marked. None for no warning.
    advice_on_shape = VARYING_CLASSES
    own_candidates: Mapping[str, Mapping[str, Any]] = {}  # options that `compare` tries for this task alone
    classes = 0
    targets = 1
    sides = 1  # how many thresholds each target has
    sides_sharing_alpha = 1  # how many of those split the target's misses between them
    separate_targets = 1  # how many targets have a promise of their own. It is 0 if one promise covers them all.

    def __init__(self, options: SetOptions, alpha: float, form: OutputForm) -> None:
        self.options, self.alpha, self.form = options, alpha, form
        self.has_built_in_score = type(options.score).__module__.startswith("torchconformal.")
        self.averaging = (AVERAGED_OVER_POSITIONS,) if form.has_positions else ()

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
    def is_implied_by(cls, options: SetOptions) -> bool:
        return isinstance(options.score, cls.score_type)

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
        """Check the shapes of a batch, and say where its positions are, if each is to be a row."""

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
    def read(self, output: Tensor, draw: Draw) -> Predictions:
        """Convert the model's raw output. `draw` gives the random numbers of a randomised score."""

    # Scores and confidence

    @abstractmethod
    def score_rows(
        self, predictions: Predictions, target: Tensor, origin: Origin, reduced: tuple[Tensor, ...], seed: int
    ) -> Rows:
        """Score each row's true target. `reduced` has the rows' features, and is passed on in the result."""

    @abstractmethod
    def sanity_warning(self, rows: Rows, fitted: Tensor) -> str | None:
        """Why the model looks wrong for these targets, if it does. `fitted` is about each row's threshold."""

    def final_form(self, rows: Rows) -> OutputForm:
        """The form, updated with anything that only the whole calibration data shows."""
        return self.form

    def static_form(self) -> OutputForm:
        """The form that it would have had with `features=None`."""
        return self.form._replace(is_default=False)

    def fit_heads(self, table_of: TableOf, scores: Tensor, options: ThresholdOptions) -> list[Fit]:
        """A rule for each column of the `scores`, which is fitted to the rows that have that score."""
        options, fits = options.shared_by(self.sides, heads=scores.shape[1]), []
        for index, column in enumerate(scores.T.contiguous()):
            table = table_of(index // self.sides, column)
            fits.append(fit_rule(table.subset(~column.isnan()) if column.isnan().any() else table, options))
        return fits

    def limits(self, rows: Rows, ignored: int) -> list[str]:
        """Sentences for the guarantee on what this data leaves open. `ignored` rows had no target."""
        return []

    def is_flawless(self, rows: Rows) -> bool:
        """Whether the model is right on every row, as it may be on its own training data."""
        return False

    @abstractmethod
    def covers(self, rows: Rows, thresholds: list[Tensor]) -> Tensor | None:
        """n x T: 1 where the set built from these thresholds (each n x H) holds the truth, 0 if not, NaN if missing."""

    @abstractmethod
    def sizes(self, sets: Any) -> Tensor:
        """The size of each row's set."""

    def scale_warning(self, output: Tensor, target: Tensor) -> str | None:
        """A better `output=`, if these rows show that the output is on the wrong scale."""
        return None

    @abstractmethod
    def confidence(self, predictions: Predictions) -> Tensor:
        """The columns behind `features.Confidence`."""

    # Judging sets

    @abstractmethod
    def judge(self, sets: Any, target: Tensor) -> Outcomes:
        """Which targets the sets of some rows hold."""

    def origin_of(self, outcomes: Outcomes, origin: Origin) -> Origin:
        """From the `origin` of the rows that were judged, to that of each entry of their outcomes."""
        return select(origin, outcomes.source)

    @abstractmethod
    def ranking(self, sets: Any) -> Tensor:
        """B x T: the number by whose tenths the audit splits the rows."""

    def hardness(self, sets: Any) -> Tensor:
        """B x T: higher for harder rows."""
        return -self.ranking(sets)

    def with_usual_void(self, targets: Tensor, void: int) -> Tensor:
        """Targets that a user passes by themselves, with -100 in place of the `void` label."""
        has_class_axis = targets.ndim > 1 and self.classes in (targets.shape[1], targets.shape[-1])
        return with_usual_void(targets, void, outputs=targets.numel() if has_class_axis else -1)

    # Online

    @abstractmethod
    def baseline(self, alpha: float, sets: Any, target: Tensor, scores: Tensor) -> Baseline:
        """What an online predictor starts from: the `sets` of some rows with their `target`, and all rows' `scores`."""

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
        self,
        lookup: PValueLookup,
        predictions: Predictions,
        targets: Tensor | None,
        layout: Layout | None,
        grid: Sequence[int],
    ) -> Tensor:
        """For some rows, with their part of `asked_targets`. The result is on the CPU, and shaped as a batch."""
