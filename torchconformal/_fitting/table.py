"""The table of features and scores to which one rule is fitted."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._columns import select
from .._rules.linear import cell_of
from .._solvers.pinball import robust_scale
from .origin import Origin


class ColumnRoles(NamedTuple):
    """What a predictor knows of its features, and `fit_threshold` does not."""

    is_noisy: Tensor  # p: from the penultimate layer, whose numbers move with the batch size and precision
    is_group: Tensor  # p: the indicator of a group that the user named, or a column of group numbers
    is_rare: Tensor  # p: of a group that has been found too small for any head
    numbered: dict[int, Tensor]  # for each column that holds group numbers, `is_rare` for each number
    for_learner: int  # this many more columns follow the p, and only the learner of difficulty reads them
    learns: bool
    shows_hardness: bool  # some columns say how sure the model is
    trust: float  # up to 1. The head is this share of the fit, and for the rest a constant.
    has_signed_scores: bool  # they are errors with their sign, for one end of an interval


class Table(NamedTuple):
    features: Tensor  # n x p
    scores: Tensor  # n, in their own type, since the slack for ties must exceed its rounding error
    is_held_out: Tensor  # n, should the correction be "holdout"
    origin: Origin
    label: Tensor | None = None  # n, if each class is to be covered
    is_kept: Tensor | None = None  # n: the truth is in the set whatever the threshold, through `min_size`
    classes: int = 0
    roles: ColumnRoles | None = None
    number: Tensor | None = None  # n: each row's place among all rows of the calibration

    @property
    def size(self) -> int:
        return len(self.scores)

    @property
    def is_from_predictor(self) -> bool:
        """If not, it is from `fit_threshold`, which promises a bare head."""
        return self.roles is not None

    @property
    def learns(self) -> bool:
        return self.roles is not None and self.roles.learns and self.features.shape[1] > 0

    @property
    def trust(self) -> float:
        return 1.0 if self.roles is None else self.roles.trust

    @property
    def has_signed_scores(self) -> bool:
        return self.roles is not None and self.roles.has_signed_scores

    @property
    def has_groups(self) -> bool:
        return self.roles is not None and bool(self.roles.is_group.any())

    @property
    def numbered(self) -> dict[int, Tensor]:
        return {} if self.roles is None else self.roles.numbered

    def without_group_numbers(self) -> Self:
        """With those columns constant. A fit to this table then gives them no weight, whatever they hold later."""
        if not self.numbered:
            return self
        return self._replace(features=self.features.index_fill(1, torch.tensor(list(self.numbered)), 0))

    def is_partition(self) -> bool:
        """Whether the features say only which of some disjoint groups a row is in."""
        if self.numbered:
            return self.features.shape[1] == 1
        return all(cell_of(rows.double())[1].all() for rows in self.features.split(4096))

    def cells(self) -> tuple[Tensor, int]:
        """For a partition: the number of each row's group, and how many numbers there are."""
        if self.numbered:
            return self.features[:, 0].long(), len(self.numbered[0])
        return cell_of(self.features.double())[0], self.features.shape[1] + 1

    def rows_by_number(self, column: int) -> list[tuple[Tensor, Origin]]:
        return self.origin.by_cell(self.features[:, column].long(), len(self.numbered[column]))

    def without_learners_columns(self) -> Self:
        columns = self.features.shape[1] - (self.roles.for_learner if self.roles else 0)
        return self._replace(features=self.features[:, :columns])

    def subset(self, rows: Tensor) -> Self:
        per_row = select(self._replace(classes=None, roles=None), rows)  # type: ignore[arg-type]
        return per_row._replace(classes=self.classes, roles=self.roles)

    def for_each_row(self, threshold: Tensor) -> Tensor:
        """Each row's own threshold, that of its class if there are K. `threshold` broadcasts to n x K, or n x 1."""
        threshold = torch.atleast_2d(threshold).expand(self.size, -1)
        if self.label is None or threshold.shape[1] == 1:
            return threshold[:, 0]
        return threshold.gather(1, self.label[:, None])[:, 0]

    def noise(self, share: float) -> Tensor:
        """That share of each noisy column's spread, outliers apart; 0 for the other columns."""
        noise = torch.zeros(self.features.shape[1], dtype=torch.float64)
        for column in [] if self.roles is None else self.roles.is_noisy.nonzero()[:, 0].tolist():
            noise[column] = share * robust_scale(self.features[:, column].double()).spread
        return noise

    def or_kept(self, is_within: Tensor) -> Tensor:
        return is_within if self.is_kept is None else is_within | self.is_kept

    def missed_scores(self, residual: Tensor) -> Tensor:
        """Minus infinity for the rows that are covered already."""
        return self.scores.double().masked_fill(self.or_kept(residual <= 0), -torch.inf)

    def groups(self, at_most: float = torch.inf) -> dict[int, Tensor]:
        """The rows of each group that has an indicator and is worth at most that many samples, by its column."""
        columns = [] if self.roles is None else self.roles.is_group.nonzero()[:, 0].tolist()
        members = {
            column: self.features[:, column].nonzero()[:, 0] for column in columns if column not in self.numbered
        }
        return {key: rows for key, rows in members.items() if select(self.origin, rows).effective_size() <= at_most}
