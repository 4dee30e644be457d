"""What an online predictor reports: how it has done, and whether its inputs have changed."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..._calibration.data_summaries import Reference
from ..._calibration.observation import Overview
from ..._core.devices import cpu_by_default
from ..._core.storage.storable import State
from ..shift import SLIGHT_GAP, compare_with
from .adapter import MissCount
from .waiting import Row

# These are repeated looks at dependent rows, so no rate of false alarms is promised. The hint is given only if it
# is this significant, on this many rows, and is not slight.
FALSE_ALARM, MIN_ROWS = 0.01, 30
# "Lately" is this many of the latest rows.
LATELY = 500


class RecentInputs:
    def __init__(self, reference: Reference | None) -> None:
        self._reference = reference
        self.summaries: Tensor | None = None  # it is replaced and never changed, so a snapshot can share it

    def add(self, overview: Overview) -> None:
        if self._reference is not None:
            earlier = [] if self.summaries is None else [self.summaries[-LATELY:]]
            self.summaries = torch.cat([*earlier, self._reference.summaries(*overview)[-LATELY:]])

    def hint(self) -> str | None:
        summaries = self.summaries
        if self._reference is None or summaries is None or len(summaries) < MIN_ROWS:
            return None
        with cpu_by_default():
            changes = compare_with(self._reference, summaries[-LATELY:], FALSE_ALARM).changes
        return changes[0].description if changes and changes[0].gap >= SLIGHT_GAP else None


@dataclass(frozen=True)
class OnlineStatus:
    """All series and targets together. A figure is NaN until there is something to measure."""

    alpha: float
    """The share of misses allowed."""
    served: int
    """The number of rows."""
    labelled: int
    """The number of truths that it has learned from: one for each target of a row."""
    waiting: int
    """The number of rows whose truth has not all come."""
    coverage: float
    """Over all truths so far."""
    recent_coverage: float
    """Over the latest 500 rows to get some truth. The other recent figures are over the latest 500 served."""
    mean_size: float
    """Of those that are finite."""
    recent_mean_size: float
    """The same, over the recent rows."""
    threshold_ratio: float
    """The recent thresholds over the calibration's: of widths, or for label sets of the scores' rarity."""
    unfamiliar_share: float
    """Of the recent inputs, or NaN if the calibration cannot tell. A low share does not show that nothing changed."""
    shift: str | None = None
    """How the recent inputs differ from the calibration's, if `check_shift` finds that they do. It is only a hint."""

    def __str__(self) -> str:
        lines = ["No truth has come yet, so nothing has been learned."]
        if self.labelled:
            lines = [
                f"Coverage is {self.coverage:.3f} so far, on {self.labelled:,} labels, and {self.recent_coverage:.3f} "
                f"lately, for a target of {1 - self.alpha:g}."
            ]
        if not math.isnan(self.mean_size):
            lines.append(f"The mean size is {self.mean_size:.3g} so far, and {self.recent_mean_size:.3g} lately.")
        if not math.isnan(self.threshold_ratio):
            lines.append(f"Thresholds are {self.threshold_ratio:.3g} times the calibration's lately.")
        if self.shift is not None:
            lines.append(f"The latest inputs seem unlike the calibration's. {self.shift}")
        return "\n".join([*lines, f"Rows waiting for their truth: {self.waiting:,} of {self.served:,} served."])


@dataclass
class Tally:
    served: int = 0
    labelled: int = 0
    misses: float = 0.0
    finite: int = 0
    total_size: float = 0.0
    # The misses and labels of each recent update. The field's name is part of the file format.
    lessons: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=LATELY))
    rows: deque[list[float]] = field(default_factory=lambda: deque(maxlen=LATELY))

    def add_rows(self, size: np.ndarray, threshold: np.ndarray, calibrated: np.ndarray, unfamiliar: np.ndarray) -> None:
        """Each has a number for each sample."""
        finite = size[np.isfinite(size)]
        self.served, self.finite = self.served + len(size), self.finite + len(finite)
        self.total_size += float(finite.sum())
        self.rows.extend(np.stack([size, threshold, calibrated, unfamiliar], 1)[-LATELY:].tolist())

    def add_misses(self, count: MissCount, row: Row) -> None:
        """Under `joint`, a miss can come after its row was counted. It is then entered in that row's place."""
        self.misses += count.misses
        if count.labels:
            row.label_number, self.labelled = self.labelled, self.labelled + count.labels
            self.lessons.append((count.misses, count.labels))
        elif count.misses and row.label_number >= max(0, self.labelled - len(self.lessons)):
            self.lessons[row.label_number - self.labelled] = (count.misses, 1)

    def status(self, alpha: float, waiting: int) -> OnlineStatus:
        misses, count = np.reshape(self.lessons, (-1, 2)).sum(0)
        rows = np.reshape(self.rows, (-1, 4))
        size, unfamiliar = (each[np.isfinite(each)] for each in rows.T[::3])
        threshold, calibrated = rows[np.isfinite(rows[:, 1:3]).all(1), 1:3].T
        return OnlineStatus(
            alpha,
            self.served,
            self.labelled,
            waiting,
            coverage=1 - _ratio(self.misses, self.labelled),
            recent_coverage=1 - _ratio(min(misses, count), count),
            mean_size=_ratio(self.total_size, self.finite),
            recent_mean_size=_ratio(size.sum(), len(size)),
            threshold_ratio=_ratio(threshold.sum(), calibrated.sum()),
            unfamiliar_share=_ratio(unfamiliar.sum(), len(unfamiliar)),
        )

    def to_state(self) -> State:
        return {**vars(self), "lessons": list(self.lessons), "rows": list(self.rows)}

    @classmethod
    def from_state(cls, state: State) -> Self:
        latest: State = {name: deque(state[name], LATELY) for name in ("lessons", "rows")}
        return cls(**state | latest)


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else math.nan
