"""The interface of a kind of promise."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..._calibration.collected import Collected, FitResult
from ..._calibration.conformalizer import Conformalizer
from ..._tasks.interface import AnyTask
from ..._tasks.results.types import Names
from ..audit.judged import Judged
from ..audit.subsets import Audited, GroupName
from ..monitor.labels import Losses, WatchedRate, losses_of, watched_rate


class AuditRequest(NamedTuple):
    """What a report needs besides the outcomes."""

    groups: list[GroupName]
    class_names: Names | None
    false_alarm: float
    seed: int
    is_calibration_data: bool
    left_out: int  # samples without a target or a weight


class Promise(ABC):
    """All that differs between, say, covering the truth and limiting a selector's errors. It has no state."""

    @abstractmethod
    def fit(self, collected: Collected) -> FitResult:
        """The calibration, with its claims and their wording. The work is done in a file of `_calibration`."""

    @abstractmethod
    def closing_words(self, figures: Mapping[str, float]) -> str:
        """A sentence for the end of a training run, from the figures of `fit`."""

    @abstractmethod
    def figures(self, judged: Judged) -> dict[str, float]:
        """What the callback logs of a test loop."""

    @abstractmethod
    def report(self, conformalizer: Conformalizer, audited: Audited, request: AuditRequest) -> Any:
        """What `audit` returns."""

    def watched_rate(self, conformalizer: Conformalizer) -> WatchedRate | None:
        """What a monitor holds labels to, if anything."""
        return watched_rate(conformalizer)

    def losses_by_unit(self, conformalizer: Conformalizer, judged: Judged) -> Losses:
        """What some labelled samples add to that rate."""
        return losses_of(conformalizer.scorer.task, judged)


class ComparedPromise(Promise):
    """Optional: what `compare` needs, which tries each option on the fresh half of several splits."""

    @abstractmethod
    def trial(self, task: AnyTask, judged: Judged, result: Any) -> tuple[Any, ...]:
        """The columns that are kept of one batch."""

    @abstractmethod
    def figures_of_split(self, trials: Sequence[Any]) -> list[Any]:
        """For each option, from its `trial` of all batches."""

    @abstractmethod
    def comparison_row(self, option: str, level: float, splits: Sequence[Any]) -> Any:
        """One option's line, from its figures on each split. `level` is its alpha or its limit."""
