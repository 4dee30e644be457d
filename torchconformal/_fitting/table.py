"""The table of features and scores to which one rule is fitted, and the head that results."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._columns import select
from .._rules.base import Rule
from .._rules.difficulty import Difficulty
from .._solvers.pinball import robust_scale
from .origin import Origin


class ColumnRoles(NamedTuple):
    """What a predictor knows of its features, and `fit_threshold` does not."""

    is_noisy: Tensor  # p: from the penultimate layer, whose numbers move with the batch size and precision
    is_group: Tensor  # p: the indicator of a group that the user named
    is_rare: Tensor  # p: of a group that has been found too small for any head
    for_learner: int  # this many more columns follow the p, and only the learner of difficulty reads them
    learns: bool
    shows_hardness: bool  # some columns say how sure the model is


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
        """Each row's own threshold, that of its class if there are K. `threshold` is n or 1, by K or 1."""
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


class HeadFit(NamedTuple):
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
