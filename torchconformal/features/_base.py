"""A feature map is what the user asks for. Its extractor is what calibration makes of it, and what is stored."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

from torch import Tensor

from .._core.storage.storable import Storable

Input = Literal["penultimate", "confidence", "quick confidence", "supplied"]
"""What an extractor reads. The penultimate features are B x F, without columns if the model has no layer to read.
The confidence is B x c, or B x T x c where each target has a prediction, which comes first. The quick one is cheaper
to serve, and starts with the log-odds. What is supplied is the result of the map's own `read`."""


class Pilot(NamedTuple):
    """What a map may learn from: the first few thousand rows that are not held out, without their targets."""

    penultimate: Tensor
    supplied: Tensor | None = None


class DataSummary(NamedTuple):
    """What an extractor may know of the whole calibration data, beside its own columns."""

    is_held_out: Tensor  # n: rows that nothing may be learned from
    size: int  # the number of independent units that the rows are worth
    alphas: tuple[float, ...]  # of each head, for each level that was asked for
    cluster: Tensor | None = None  # n: the number of each row's cluster, from 0
    needs_indicators: bool = False  # the method is a published one, which takes a column for each group

    def size_for(self, columns: Tensor) -> float:
        """The effective sample size for fitting these columns.

        It exceeds the number of clusters if the columns vary within a cluster, as they do over an image's pixels.
        """
        if self.cluster is None or columns[0].numel() == 0:
            return self.size
        centred = columns.flatten(1).double()
        centred = centred - centred.mean(0)
        counts = self.cluster.bincount()[:, None]
        totals = centred.new_zeros(len(counts), centred.shape[1]).index_add_(0, self.cluster, centred)
        between_clusters = (totals.square() / counts).sum(0) / centred.square().sum(0)
        return self.size / max(float(between_clusters.nan_to_num(1).mean()), self.size / len(columns))


class KnownGroup(NamedTuple):
    """A group that calibration saw."""

    number: int  # its id, or its column in a matrix
    name: str
    size: int  # in independent samples
    is_rare: bool  # too small for any finite threshold


@dataclass(eq=False)
class Extractor(Storable):
    """Turns rows into features. Calibration calls `reduce` as rows arrive, then `finish`, then `expand`."""

    reads: ClassVar[Input]
    is_group: ClassVar[bool] = False  # its columns are the indicators of groups, or their numbers
    shows_hardness: ClassVar[bool] = False  # coverage along its columns is coverage on hard inputs
    feeds_learner: ClassVar[bool] = False  # its columns go to a learner of difficulty, and not to the head

    def reduce(self, values: Tensor) -> Tensor:
        """From what it reads, the few numbers a row that calibration keeps."""
        return values

    def finish(self, reduced: Tensor, data: DataSummary) -> "Extractor":
        """The final extractor, now that all rows are in."""
        return self

    def expand(self, reduced: Tensor) -> Tensor:
        """The features: B x p, or B x T x p if each target has its own."""
        return reduced

    def is_unknown(self, reduced: Tensor) -> Tensor | None:
        """Which rows are in a group that calibration saw too seldom. They get infinite thresholds."""
        return None

    @property
    def is_learned(self) -> bool:
        """Whether the span of the features depends on the calibration inputs."""
        return False

    def rare_columns(self, width: int) -> list[bool]:
        """Which columns are the indicators of such groups."""
        return [False] * width

    @property
    def rare_numbers(self) -> Tensor | None:
        """If its one column holds the numbers of groups: which of those groups are too small."""
        return None

    @property
    def groups(self) -> list[KnownGroup]:
        """Those that have a column or a number here, in that order."""
        return []


class FeatureMap(ABC):
    """The type of all feature maps. For features of your own, use `Custom`: the methods here are internal.

    A map holds options only, so that predictors can share one.
    """

    uses_penultimate: ClassVar[bool] = False
    is_optional: ClassVar[bool] = False  # a model that has no layer to read is no error
    gives_groups: ClassVar[bool] = False
    needs_cross_check: ClassVar[bool] = False  # it works only with the corrections "loo" and "holdout"

    @property
    def takes_groups(self) -> bool:
        """Whether it reads the groups that come with a batch, or with a call."""
        return False

    @property
    def reads_inputs(self) -> bool:
        """Whether it needs the model's inputs themselves."""
        return False

    def read(self, first_input: Any, groups: Any, numbers_as_text: bool = False) -> Tensor | None:
        """Take what is needed from the batch, which is not kept."""
        return None

    @abstractmethod
    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        """Learn how to reduce rows."""
