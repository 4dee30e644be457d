"""Where rows came from, the table of features and scores to which one rule is fitted, and the head that results."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._columns import select
from .._randomness import Stream, generator, is_held_out
from .._rules.base import Rule
from .._rules.difficulty import Difficulty
from .._solvers.pinball import robust_scale

# Fewer copies than this share of the samples cost too little coverage to act on.
MIN_COPIES = 0.1
# Equal samples that make up more than this share are a common value, which new data will have as often.
COMMON_VALUE = 0.01


class Origin(NamedTuple):
    """Which rows are independent draws, and how much each counts. With only positions, each is one draw."""

    position: Tensor  # its sample's place in the whole data, which decides the random draws
    batch: Tensor | None = None  # for error messages
    cluster: Tensor | None = None  # the user's id, which dependent samples share
    importance: Tensor | None = None  # the user's weight
    place: Tensor | None = None  # its place within the sample, if that has several rows
    stands_for: Tensor | None = None  # how many of that sample's rows it represents
    heaviest: Tensor | None = None  # the largest weight in the whole data, or in its class, which any subset keeps
    checksum: Tensor | None = None  # of its sample's inputs and target, if the inputs are tensors

    @property
    def size(self) -> int:
        return len(self.position)

    @property
    def has_dependent_rows(self) -> bool:
        return self.cluster is not None or self.stands_for is not None

    @property
    def is_plain(self) -> bool:
        return not self.has_dependent_rows and self.importance is None

    def with_heaviest(self, within: Tensor | None = None) -> Self:
        """`within` has each row's class, if each is compared only with its own."""
        if self.importance is None or self.size == 0:
            return self
        part = torch.zeros_like(self.position) if within is None else within
        largest = self.importance.new_zeros(int(part.max()) + 1).scatter_reduce(0, part, self.importance, "amax")
        return self._replace(heaviest=largest[part])

    def draws(self) -> tuple[Tensor, int]:
        """The number of each row's draw, from 0, and how many there are. A draw is a cluster, or else a sample."""
        if not self.has_dependent_rows:
            return torch.arange(self.size), self.size
        ids, number = (self.position if self.cluster is None else self.cluster).unique(return_inverse=True)
        return number, len(ids)

    def weights(self) -> Tensor:
        """The samples of a cluster share a weight of 1, and their rows share theirs, before the user's weights."""
        weight = torch.ones(self.size, dtype=torch.float64) if self.stands_for is None else self.stands_for.double()
        for ids in (None if self.stands_for is None else self.position, self.cluster):
            if ids is not None and self.size:
                number = ids.unique(return_inverse=True)[1]
                weight = weight / number.bincount(weight)[number]
        return weight if self.importance is None else weight * self.importance

    def effective_size(self) -> int:
        """As many equal, independent rows would estimate a mean as well as these draws do (Kish, 1965)."""
        if self.is_plain or self.size == 0:
            return self.size
        total = self.draws()[0].bincount(self.weights())
        return round(float(total.sum().square() / total.square().sum()))

    def mean(self, values: Tensor) -> float:
        """As the guarantee averages. It is 1 if there are no rows."""
        weight = self.weights()
        return float(weight @ values.double() / weight.sum()) if self.size else 1.0

    def is_held_out(self, seed: int) -> Tensor:
        """Which rows "holdout" holds out."""
        return is_held_out(self.position if self.cluster is None else self.cluster, seed)

    def folds(self, count: int, seed: int) -> Tensor:
        """Each row's fold, at random, with each draw kept whole, and with its copies."""
        number, draws = self.copies() or self.draws()
        return torch.from_numpy(generator(seed, Stream.FOLDS).permutation(draws))[number] % count

    def copies(self) -> tuple[Tensor, int] | None:
        """As `draws`, but equal samples share a number. None unless many look like copies, as after oversampling."""
        if self.checksum is None or self.cluster is not None or self.size == 0:
            return None
        number, draws = self.draws()
        by_draw = self.checksum.new_empty(draws).index_copy_(0, number, self.checksum)
        _, original, counts = by_draw.unique(return_inverse=True, return_counts=True)
        is_common = counts > max(4, COMMON_VALUE * draws)
        if counts[is_common].sum() > MIN_COPIES * draws or counts[(counts > 1) & ~is_common].sum() < MIN_COPIES * draws:
            return None
        return original[number], len(counts)


class ColumnRoles(NamedTuple):
    """What a predictor knows of its features, and `fit_threshold` does not."""

    is_noisy: Tensor  # p: from the penultimate layer, whose numbers move with the batch size and precision
    is_group: Tensor  # p: the indicator of a group that the user named
    is_rare: Tensor  # p: of a group that has been found too small for any head
    for_learner: int  # this many more columns follow the p, and only the learner of difficulty reads them
    learns: bool


class Table(NamedTuple):
    features: Tensor  # n x p
    scores: Tensor  # n, in their own type, whose rounding error sets a floor on the slack
    is_held_out: Tensor  # n, should the correction be "holdout"
    origin: Origin
    label: Tensor | None = None  # n, if each class is to be covered
    is_kept: Tensor | None = None  # n: the truth is in the set whatever the threshold, through `min_size`
    classes: int = 0
    roles: ColumnRoles | None = None

    @property
    def size(self) -> int:
        return len(self.scores)

    @property
    def learns(self) -> bool:
        return self.roles is not None and self.roles.learns and self.features.shape[1] > 0

    def without_learners_columns(self) -> Self:
        columns = self.features.shape[1] - (self.roles.for_learner if self.roles else 0)
        return self._replace(features=self.features[:, :columns])

    def subset(self, rows: Tensor) -> Self:
        per_row = select(self._replace(classes=None, roles=None), rows)  # type: ignore[arg-type]
        return per_row._replace(classes=self.classes, roles=self.roles)

    def for_each_row(self, threshold: Tensor) -> Tensor:
        """From thresholds with a column for each class, or a single column. They have a row for each, or one row."""
        threshold = threshold.expand(self.size, -1)
        if self.label is None or threshold.shape[1] == 1:
            return threshold[:, 0]
        return threshold.gather(1, self.label[:, None])[:, 0]

    def noise(self, share: float) -> Tensor:
        """That share of each noisy column's spread, outliers apart; 0 for the other columns."""
        noise = torch.zeros(self.features.shape[1], dtype=torch.float64)
        for column in [] if self.roles is None else self.roles.is_noisy.nonzero()[:, 0].tolist():
            noise[column] = share * robust_scale(self.features[:, column].double()).spread
        return noise

    def is_covered(self, threshold: Tensor) -> Tensor:
        is_within = self.scores.double() <= threshold
        return is_within if self.is_kept is None else is_within | self.is_kept


class Head(NamedTuple):
    """A fitted rule before its floors, with all that they are fitted from."""

    rule: Rule
    table: Table  # with the rule's own columns
    fitted: Tensor  # n: each row's threshold
    rank: int
    shift: float = 0.0
    difficulty: Difficulty | None = None  # which makes the last of those columns
    # Under "loo" and "holdout": some rows, and the residuals that they would have as new ones.
    unseen: tuple[Table, Tensor] | None = None
    slack: float = 0.0  # the part of the threshold that keeps tied scores in the set
