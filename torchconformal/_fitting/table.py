"""The table of features and scores to which one rule is fitted."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._core.columns import select
from .._core.origin import Origin
from .._solvers.pinball import robust_scale
from .groups import GroupColumns
from .rules.rule import Features


class ColumnRoles(NamedTuple):
    """What is known of the features' columns. The defaults are for a plain matrix, as `fit_threshold` gets."""

    noisy: Sequence[int] = ()  # those from the penultimate layer, whose values move with the batch size and precision
    groups: GroupColumns = GroupColumns()
    learns: bool = False  # a learner of difficulty is to add columns
    shows_hardness: bool = False  # some columns say how sure the model is
    trust: float = 1.0  # the head is this share of the fitted line, and for the rest a constant


class ScoreKind(NamedTuple):
    """What is known of the scores."""

    classes: int = 0  # how many there are, for `by_class`
    are_signed: bool = False  # they are errors with their sign, for one end of an interval
    are_widths: bool = False  # a threshold is the width of an interval, so high ones mark the hard inputs
    are_noisy: bool = False  # a model computes them, so tied ones may differ by rounding when they are served
    has_ceiling: bool = False  # an infinite score is a miss even under an infinite threshold


class Table(NamedTuple):
    features: Tensor  # n x p, for the head
    scores: Tensor  # n, in their own type, since the slack for ties must exceed its rounding error
    is_held_out: Tensor  # n, should the correction be "holdout"
    origin: Origin
    label: Tensor | None = None  # n, if each class is to be covered
    is_always_covered: Tensor | None = None  # n: `min_size` puts the truth in the set, whatever the threshold
    number: Tensor | None = None  # n: each row's place among all rows of the calibration
    for_learner: Tensor | None = None  # n x q: more features, which only the learner of difficulty reads
    roles: ColumnRoles = ColumnRoles()
    kind: ScoreKind = ScoreKind()

    @property
    def size(self) -> int:
        return len(self.scores)

    @property
    def all_features(self) -> Features:
        return Features(self.features, self.for_learner)

    @property
    def learns(self) -> bool:
        return self.roles.learns and (self.features.shape[1] > 0 or self.for_learner is not None)

    @property
    def groups(self) -> GroupColumns:
        return self.roles.groups

    def learners_features(self) -> Features:
        """A group's number says nothing of its difficulty."""
        return Features(self.groups.for_regression(self.features), self.for_learner)

    def without_features(self) -> Self:
        return self._replace(features=self.features[:, :0].clone(), for_learner=None)

    def subset(self, rows: Tensor) -> Self:
        """By indices or by a mask. A mask that keeps every row makes no copy."""
        if rows.dtype == torch.bool and rows.all():
            return self
        per_row = select(self._replace(roles=None, kind=None), rows)  # type: ignore[arg-type]
        return per_row._replace(roles=self.roles, kind=self.kind)

    def for_each_row(self, threshold: Tensor) -> Tensor:
        """Each row's own threshold, that of its class if there are K. `threshold` broadcasts to n x K, or n x 1."""
        threshold = torch.atleast_2d(threshold).expand(self.size, -1)
        if self.label is None or threshold.shape[1] == 1:
            return threshold[:, 0]
        return threshold.gather(1, self.label[:, None])[:, 0]

    def noise(self, share: float) -> Tensor:
        """That share of each noisy column's spread, outliers apart; 0 for the other columns."""
        noise = torch.zeros(self.features.shape[1], dtype=torch.float64)
        for column in self.roles.noisy:
            noise[column] = share * robust_scale(self.features[:, column].double()).spread
        return noise

    def or_always_covered(self, is_within: Tensor) -> Tensor:
        return is_within if self.is_always_covered is None else is_within | self.is_always_covered

    def missed_scores(self, residual: Tensor) -> Tensor:
        """Minus infinity for the rows that are covered already."""
        return self.scores.double().masked_fill(self.or_always_covered(residual <= 0), -torch.inf)

    def members(self, at_most: float = torch.inf) -> dict[int, Tensor]:
        """The rows of each group that has an indicator and is worth at most that many samples, by its column."""
        members = self.groups.members(self.features)
        return {key: rows for key, rows in members.items() if select(self.origin, rows).effective_size() <= at_most}
