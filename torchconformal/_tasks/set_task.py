"""The interface of a task whose results are sets or intervals that cover the truth."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, Protocol

import torch
from torch import Tensor

from .._core.positions import Layout
from .._fitting.fit import Fit, fit_rule
from .._fitting.table import ScoreKind, Table
from .._fitting.threshold_options import ThresholdOptions
from .interface import Keywords, OutputForm, Rows, Score, SetOptions, Task
from .results.builders import Predictions
from .results.online_baseline import Baseline

OnlineForm = Literal["one label", "label shares", "several labels", "list", "each target", "all targets", "map"]
"""Which adapter in `_online` serves a task's sets. It depends on what a sample's truth is: one label, a label for
each position (or one, with a promise for each class), a 0 or 1 for each label, marks for the right
candidates, values that are covered one by one,
values that are covered all at once, or a value for each position."""

# Fewer rows than this say nothing about whether a model makes sense.
MIN_ROWS_TO_WARN = 100

# `compare` tries the floors that allow this many times alpha.
FLOOR_MULTIPLES = (2, 1.5)
AVERAGED_OVER_POSITIONS = "The share is taken among a sample's positions, and then averaged over samples."

TableOf = Callable[[int, Tensor], Table]
"""From the index of a target and a column of scores, to a table with that target's features."""


class PValueLookup(Protocol):
    """A calibration's p-values for some rows."""

    def of_labels(self, label: Tensor | None) -> Tensor:
        """P-values shaped like `label_scores`. Given a `label` for each row (B x 1), only those are looked up."""

    def of_scores(self, scores: Tensor) -> Tensor:
        """B x T, for the scores of each target (B x T x sides)."""


class SetTask(Task):
    promise = "coverage"
    score_type: ClassVar[type[Score]]
    default_score: ClassVar[Score]
    ranked_by: ClassVar[Literal["confidence", "prediction"]]  # what `ranking` gives, in the audit's words
    hard_by: ClassVar[Literal["confidence", "width"]]  # what `hardness` follows
    unbounded_errors: ClassVar[tuple[str, ...]] = ()  # the cases that the online guarantee must leave out
    statement: str  # what the guarantee says, where `{share}` becomes words like "at least 90%"
    size_statement: str  # what it says of the mean `{size}`
    averaging: tuple[str, ...]  # sentences for the guarantee on how that share is averaged
    score_kind = ScoreKind(are_noisy=True)
    online_form: OnlineForm
    separate_targets = 1  # how many targets have a promise of their own. It is 0 if one promise covers them all.

    def __init__(self, options: SetOptions, alpha: float, form: OutputForm) -> None:
        super().__init__(options, alpha, form)
        self.averaging = (AVERAGED_OVER_POSITIONS,) if form.has_positions else ()

    @classmethod
    def is_implied_by(cls, options: SetOptions) -> bool:
        return isinstance(options.score, cls.score_type)

    @classmethod
    def with_score(cls, options: SetOptions) -> SetOptions:
        return replace(options, score=options.score or cls.default_score)

    @classmethod
    def takes_score(cls, score: Score | None) -> bool:
        return isinstance(score, cls.score_type)

    # Fitting, and what the guarantee says of the fit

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

    @abstractmethod
    def sanity_warning(self, rows: Rows, fitted: Tensor) -> str | None:
        """Why the model looks wrong for these targets, if it does. `fitted` has the rows' thresholds."""

    def scale_warning(self, output: Tensor, target: Tensor) -> str | None:
        """A better `output=`, if these rows show that the output is on the wrong scale."""
        return None

    def candidates(self, alpha: float) -> dict[str, Keywords]:
        """From the smallest sets to the largest."""
        floors = [round(1 - multiple * alpha, 10) for multiple in FLOOR_MULTIPLES if multiple * alpha < 0.5]
        with_floors: dict[str, Keywords] = {f"floor={floor:g}": {"floor": floor} for floor in floors}
        return {"static": {"features": None}, **with_floors, "default": {}}

    # Online

    @abstractmethod
    def baseline(self, alpha: float, sets: Any, target: Tensor, scores: Tensor) -> Baseline:
        """What an online predictor starts from: the `sets` of some rows with their `target`, and all rows' `scores`."""

    @abstractmethod
    def read_truth(self, targets: Tensor, shape: tuple[int, ...], layout: Layout | None) -> Tensor:
        """Check the targets given to an online predictor, and return them in that shape, with NaN for those to come."""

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
        """P-values for a chunk of rows, on the CPU and shaped as a batch. `targets` is a slice of `asked_targets`."""
