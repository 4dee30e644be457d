"""The rows to which one threshold is fitted, and how they were drawn."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._randomness import Stream, generator, is_cluster_held_out, is_held_out
from .._records import select
from .._solvers.pinball import robust_scale


class Sampling(NamedTuple):
    """Which rows are independent draws, and how much each counts. With no fields, each is one draw."""

    cluster: Tensor | None = None  # n ids; rows that share one came from the same draw
    stands_for: Tensor | None = None  # n: how many of its sample's rows this one represents, if not all were kept
    importance: Tensor | None = None  # n, the user's weights
    sample: Tensor | None = None  # n ids, where a cluster has several samples and each has several rows
    heaviest: Tensor | None = None  # n, all equal: the largest weight of the whole data, which any subset keeps

    def with_heaviest(self) -> Self:
        return (
            self
            if self.importance is None
            else self._replace(heaviest=self.importance.max().expand_as(self.importance))
        )

    @property
    def is_plain(self) -> bool:
        return self.cluster is None and self.importance is None

    def draws(self, rows: int) -> tuple[Tensor, int]:
        """The number of each row's draw, from 0, and how many draws there are."""
        if self.cluster is None:
            return torch.arange(rows), rows
        ids, number = self.cluster.unique(return_inverse=True)
        return number, len(ids)

    def weights(self, rows: int) -> Tensor:
        """The samples of a cluster share a weight of 1, and their rows share theirs, before the user's weights."""
        weight = torch.ones(rows, dtype=torch.float64) if self.stands_for is None else self.stands_for.double()
        for ids in (self.sample, self.cluster):
            if ids is not None and rows:
                number = ids.unique(return_inverse=True)[1]
                weight = weight / number.bincount(weight)[number]
        return weight if self.importance is None else weight * self.importance

    def effective_size(self, rows: int) -> int:
        """As many equal, independent rows would estimate a mean as well as these draws do (Kish, 1965)."""
        if self.is_plain or rows == 0:
            return rows
        total = self.draws(rows)[0].bincount(self.weights(rows))
        return round(float(total.sum().square() / total.square().sum()))

    def held_out(self, position: Tensor, seed: int) -> Tensor:
        """Which rows "holdout" holds out. `position` is each row's place in the data."""
        return is_held_out(position, seed) if self.cluster is None else is_cluster_held_out(self.cluster, seed)

    def folds(self, rows: int, count: int, seed: int) -> Tensor:
        """Each row's fold, at random, with clusters kept whole."""
        number, draws = self.draws(rows)
        return torch.from_numpy(generator(seed, Stream.FOLDS).permutation(draws))[number] % count


class ColumnRoles(NamedTuple):
    """What a predictor knows of its features, and `fit_threshold` does not."""

    is_noisy: Tensor  # p: from the penultimate layer, whose numbers move with the batch size and precision
    is_group: Tensor  # p: the indicator of a group that the user named
    is_rare: Tensor  # p: of a group that has been found too small for any head
    hidden: int  # this many more columns follow the p, and only the learner of difficulty reads them
    learns: bool


class Sample(NamedTuple):
    features: Tensor  # n x p
    scores: Tensor  # n, in their own type, whose rounding error sets a floor on the slack
    is_held_out: Tensor  # n, should the correction be "holdout"
    sampling: Sampling = Sampling()
    label: Tensor | None = None  # n, if each class is to be covered
    is_kept: Tensor | None = None  # n: the truth is in the set whatever the threshold, through `min_size`
    classes: int = 0
    roles: ColumnRoles | None = None

    @property
    def size(self) -> int:
        return len(self.scores)

    def subset(self, rows: Tensor) -> Self:
        per_row = select(self._replace(classes=None, roles=None), rows)  # type: ignore[arg-type]
        return per_row._replace(classes=self.classes, roles=self.roles)

    def noise(self, share: float) -> Tensor:
        """That share of each noisy column's spread, outliers apart; 0 for the other columns."""
        noise = torch.zeros(self.features.shape[1], dtype=torch.float64)
        for column in [] if self.roles is None else self.roles.is_noisy.nonzero()[:, 0].tolist():
            noise[column] = share * robust_scale(self.features[:, column].double()).spread
        return noise

    def coverage(self, threshold: Tensor) -> float:
        """The share of these rows that thresholds cover: one, or one a row."""
        if self.size == 0:
            return 1.0
        covered = self.scores.double() <= threshold
        covered = covered if self.is_kept is None else covered | self.is_kept
        if self.sampling.is_plain:
            return int(covered.count_nonzero()) / self.size
        weight = self.sampling.weights(self.size)
        return float(weight[covered].sum() / weight.sum())
