"""A feature map is what the user asks for. Its extractor is what calibration makes of it, and what is stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from .._records import Storable

OneRowFeatures = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From one row's penultimate features and quick confidence."""


class View(NamedTuple):
    """What a map may see of some rows: anything but their targets."""

    penultimate: Tensor  # B x F; it has no columns if the model has no layer to read
    confidence: Callable[[], Tensor]  # B x c, or B x T x c where each target has a prediction, which comes first
    supplied: Tensor | None = None  # what this map's `read` returned
    # What the task and the options advise "auto" to use:
    quick_confidence: Callable[[], Tensor] | None = None  # B x c, cheaper to serve; the first column is log-odds
    suits_learning: bool = False


class Census(NamedTuple):
    """What an extractor may know of the whole calibration sample, beside its own columns."""

    is_held_out: Tensor  # n: rows that nothing may be learned from
    size: int  # the number of independent draws that the rows are worth
    alphas: tuple[float, ...]  # of each head, for each level that was asked for
    cluster: Tensor | None = None  # n: the number of each row's cluster, from 0

    def size_for(self, columns: Tensor) -> float:
        """Rows are worth more than their clusters for columns that vary within those, as over an image's pixels."""
        if self.cluster is None or columns[0].numel() == 0:
            return self.size
        centred = columns.flatten(1).double()
        centred = centred - centred.mean(0)
        counts = self.cluster.bincount()[:, None]
        totals = centred.new_zeros(len(counts), centred.shape[1]).index_add_(0, self.cluster, centred)
        between_clusters = (totals.square() / counts).sum(0) / centred.square().sum(0)
        return self.size / max(float(between_clusters.nan_to_num(1).mean()), self.size / len(columns))


@dataclass(eq=False)
class Extractor(Storable, ABC):
    """Turns rows into features. Calibration calls `reduce` as rows arrive, then `finish`, then `expand`."""

    # Penultimate features are rounded apart from the output, which the fit must allow for.
    reads_penultimate: ClassVar[bool] = False
    is_group: ClassVar[bool] = False  # its columns are the indicators of groups
    is_hidden: ClassVar[bool] = False  # its columns go to a learner of difficulty, and not to the head

    @abstractmethod
    def reduce(self, view: View) -> Tensor:
        """The few numbers a row that calibration keeps."""

    def finish(self, reduced: Tensor, census: Census) -> "Extractor":
        """The final extractor, now that all rows are in."""
        return self

    def expand(self, reduced: Tensor) -> Tensor:
        """The features: B x p, or B x T x p if each target has its own."""
        return reduced

    def for_one_row(self) -> OneRowFeatures | None:
        """See `FinishedCalibration.for_one_row`."""
        return None

    def is_unknown(self, reduced: Tensor) -> Tensor | None:
        """Which rows calibration cannot speak for, if there can be any."""
        return None

    @property
    def is_learned(self) -> bool:
        """Whether the span of the features depends on the calibration inputs."""
        return False

    def rare_columns(self, width: int) -> list[bool]:
        """Which columns stand for groups that `is_unknown` turns away."""
        return [False] * width

    @property
    def group_sizes(self) -> list[int]:
        """The number of calibration rows in each group that has a column here."""
        return []


class FeatureMap(ABC):
    """The type of all feature maps. For features of your own, use `Custom`: the methods here are internal.

    A map holds options only, so that predictors can share one.
    """

    uses_penultimate: ClassVar[bool] = False
    is_optional: ClassVar[bool] = False  # it does without what the model cannot give
    gives_groups: ClassVar[bool] = False
    needs_refinement: ClassVar[bool] = False  # it works only with the corrections "loo" and "holdout"

    @property
    def takes_groups(self) -> bool:
        """Whether it reads the groups that come with a batch, or with a call."""
        return False

    def read(self, first_input: Any, groups: Any) -> Tensor | None:
        """Take what is needed from the batch, which is not kept."""
        return None

    @abstractmethod
    def prepare(self, pilot: View, seed: int) -> Extractor:
        """Learn how to reduce rows, from the first few thousand that are not held out."""
