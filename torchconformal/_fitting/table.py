"""The table of features and scores to which one rule is fitted."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._core.columns import select
from .._core.origin import Origin
from .._solvers.pinball import robust_scale
from .rules.linear import cell_of


class ColumnRoles(NamedTuple):
    """What is known of the features' columns. The defaults are for a plain matrix, as `fit_threshold` gets."""

    noisy: Sequence[int] = ()  # those from the penultimate layer, whose values move with the batch size and precision
    groups: Sequence[int] = ()  # the indicators of the user's groups, and columns of group numbers
    rare: Sequence[int] = ()  # the indicators of groups that are already known to be too small
    numbered: Mapping[int, Tensor] = {}  # for each column of group numbers, which of its groups are too small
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
    def width(self) -> int:
        """How many features the fitted rule will be given."""
        return self.features.shape[1] + (0 if self.for_learner is None else self.for_learner.shape[1])

    @property
    def learns(self) -> bool:
        return self.roles.learns and self.width > 0

    def without_group_numbers(self) -> Self:
        """With those columns constant. A fit to this table then gives them no weight, whatever they hold later."""
        if not self.roles.numbered:
            return self
        return self._replace(features=self.features.index_fill(1, torch.tensor(list(self.roles.numbered)), 0))

    def is_partition(self) -> bool:
        """Whether the features say only which of some disjoint groups a row is in."""
        if self.roles.numbered:
            return self.features.shape[1] == 1
        return all(cell_of(rows.double())[1].all() for rows in self.features.split(4096))

    def cells(self) -> tuple[Tensor, int]:
        """For a partition: the number of each row's group, and how many numbers there are."""
        if self.roles.numbered:
            return self.features[:, 0].long(), len(self.roles.numbered[0])
        return cell_of(self.features.double())[0], self.features.shape[1] + 1

    def rows_by_number(self, column: int) -> list[tuple[Tensor, Origin]]:
        return self.origin.by_cell(self.features[:, column].long(), len(self.roles.numbered[column]))

    def with_learners_columns(self) -> Self:
        extra = [] if self.for_learner is None else [self.for_learner]
        return self._replace(features=torch.cat([self.features, *extra], dim=1), for_learner=None)

    def without_features(self) -> Self:
        return self._replace(features=self.features[:, :0].clone(), for_learner=None)

    def subset(self, rows: Tensor) -> Self:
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

    def groups(self, at_most: float = torch.inf) -> dict[int, Tensor]:
        """The rows of each group that has an indicator and is worth at most that many samples, by its column."""
        columns = self.roles.groups
        members = {
            column: self.features[:, column].nonzero()[:, 0] for column in columns if column not in self.roles.numbered
        }
        return {key: rows for key, rows in members.items() if select(self.origin, rows).effective_size() <= at_most}
