"""The interface of a task whose results are sets or intervals that cover the truth, and its two optional ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, Protocol, TypeVar

import torch
from torch import Tensor

from .._core.positions import Layout
from .._fitting.fit import Fit, fit_rule
from .._fitting.table import ScoreKind, Table
from .._fitting.threshold_options import ThresholdOptions
from .interface import FormType, Rows, Task
from .options import Keywords, SetOptions
from .results.builders import Predictions
from .results.one_sided import Side
from .results.online_baseline import Baseline
from .results.outcomes import Outcomes

# Fewer rows than this say nothing about whether a model makes sense.
MIN_ROWS_TO_WARN = 100
# `compare` tries the floors that allow this many times alpha.
FLOOR_MULTIPLES = (2, 1.5)
AVERAGED_OVER_POSITIONS = "The share is taken among a sample's positions, and then averaged over samples."

TableOf = Callable[[int, Tensor], Table]
"""From the index of a target and a column of scores, to a table with that target's features."""

SetOptionsType = TypeVar("SetOptionsType", bound=SetOptions)


class SetTask(Task[SetOptionsType, FormType]):
    """What fitting a threshold for coverage needs of a task, and what the guarantee says of it."""

    promise = "coverage"
    ranked_by: ClassVar[Literal["confidence", "prediction"]] = "confidence"  # what `ranking` gives, for the audit
    statement = "{share} of sets hold the truth"  # for the guarantee, where `{share}` becomes "at least 90%"
    size_statement = "Sets have a size of {size} on average"
    averaging: tuple[str, ...]  # sentences for the guarantee on how that share is averaged
    score_kind = ScoreKind(are_noisy=True)
    sides = 1  # how many thresholds each target has
    shares_head = False  # all targets have one head
    separate_targets = 1  # how many targets have a promise of their own. It is 0 if one promise covers them all.

    def __init__(self, options: SetOptionsType, alpha: float, form: FormType) -> None:
        super().__init__(options, alpha, form)
        self.averaging = (AVERAGED_OVER_POSITIONS,) if form.has_positions else ()

    @abstractmethod
    def sizes(self, sets: Any) -> Tensor:
        """The size of each row's set."""

    def fit_heads(self, table_of: TableOf, scores: Tensor, options: ThresholdOptions) -> list[Fit]:
        """A rule for each column of the `scores`, which is fitted to the rows that have that score."""
        options, fits = options.shared_by(self.sides, heads=scores.shape[1]), []
        for index, column in enumerate(scores.T.contiguous()):
            table = table_of(index // self.sides, column)
            fits.append(fit_rule(table.subset(~column.isnan()) if column.isnan().any() else table, options))
        return fits

    def covers(self, rows: Rows, thresholds: list[Tensor]) -> Tensor | None:
        """n x T: 1 where the set built from these thresholds (each n x H) holds the truth, 0 if not, NaN if missing.

        With None, the guarantee gives no estimates.
        """
        return None

    def static_form(self) -> FormType:
        """The form that it would have had with `features=None`."""
        return replace(self.form, is_default=False)

    def limits(self, rows: Rows, ignored: int) -> list[str]:
        """Sentences for the guarantee on what this data leaves open. `ignored` rows had no target."""
        return []

    def is_flawless(self, rows: Rows) -> bool:
        """Whether the model is right on every row, as it may be on its own training data."""
        return False

    def sanity_warning(self, rows: Rows, fitted: Tensor) -> str | None:
        """Why the model looks wrong for these targets, if it does. `fitted` has the rows' thresholds."""
        return None

    def scale_warning(self, output: Tensor, target: Tensor) -> str | None:
        """A better `output=`, if these rows show that the output is on the wrong scale."""
        return None

    def losses(self, outcomes: Outcomes) -> tuple[Tensor, Tensor]:
        return 1 - outcomes.covered, outcomes.counts > 0

    def hardness(self, sets: Any) -> Tensor:
        """B x T: higher for harder rows."""
        return -self.ranking(sets)

    def candidates(self, alpha: float) -> dict[str, Keywords]:
        """From the smallest sets to the largest."""
        floors = [round(1 - multiple * alpha, 10) for multiple in FLOOR_MULTIPLES if multiple * alpha < 0.5]
        with_floors: dict[str, Keywords] = {f"floor={floor:g}": {"floor": floor} for floor in floors}
        return {"static": {"features": None}, **with_floors, "default": {}}


AnySetTask = SetTask[Any, Any]

OnlineForm = Literal["one label", "label shares", "several labels", "list", "each target", "all targets", "map"]
"""Which adapter in `_monitoring/online` serves a task's sets. It depends on what a sample's truth is."""


class OnlineTask(SetTask[SetOptionsType, FormType]):
    """Optional: what `online()` needs."""

    online_form: OnlineForm
    side: Side = "both"
    hard_by: ClassVar[Literal["confidence", "width"]]  # what the bands of difficulty follow
    unbounded_errors: ClassVar[tuple[str, ...]] = ()  # the cases that the online guarantee must leave out

    @abstractmethod
    def baseline(self, alpha: float, sets: Any, target: Tensor, scores: Tensor) -> Baseline:
        """What an online predictor starts from: the `sets` of some rows with their `target`, and all rows' `scores`."""

    @abstractmethod
    def read_truth(self, targets: Tensor, shape: tuple[int, ...], layout: Layout | None) -> Tensor:
        """Check the targets given to an online predictor, and return them in that shape, with NaN for those to come."""


class PValueLookup(Protocol):
    """A calibration's p-values for some rows."""

    def of_labels(self, label: Tensor | None) -> Tensor:
        """P-values shaped like `label_scores`. Given a `label` for each row (B x 1), only those are looked up."""

    def of_scores(self, scores: Tensor) -> Tensor:
        """B x T, for the scores of each target (B x T x sides)."""


class GivesPValues(ABC):
    """Optional: what `p_values` needs. A `SetTask` takes it as a second base."""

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
