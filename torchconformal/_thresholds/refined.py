"""A predictor's threshold: the linear head, raised wherever the head alone cannot be trusted.

Everything here only ever raises a threshold, so whatever is proved of the head holds for the result.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .._devices import widen
from .._records import Storable, select
from .difficulty import Difficulty
from .linear import whiten
from .order_statistics import order_statistic
from .rules import LinearRule, Rule, round_up
from .sample import Sample

# A row is unfamiliar if it lies further out than this share of the calibration rows.
FAMILIAR_SHARE = 0.99
# No row gets less than this quantile of the fitted thresholds. A higher one costs width, and a lower one lets
# intervals shrink to nearly nothing.
LEAST_QUANTILE = 0.02
# A fit falls short in a group of m rows by about 1 / m. Above this size that is lost in the noise.
SMALL_GROUP = 200


@dataclass(eq=False)
class Familiarity(Storable):
    """The ellipsoid that holds most calibration rows. A row's leverage is its squared distance from the centre."""

    kind = "familiarity"
    mean: Tensor  # p
    transform: Tensor  # p x d, to uncorrelated columns of variance 1
    limit: float

    @classmethod
    def fit(cls, sample: Sample) -> Self:
        assert sample.roles is not None
        # Members of a small group are rare, but they are no strangers.
        is_group = torch.nn.functional.pad(
            sample.roles.is_group, (0, sample.features.shape[1] - len(sample.roles.is_group))
        )
        whitening = whiten(sample._replace(features=sample.features * ~is_group) if is_group.any() else sample)
        ellipsoid = cls(whitening.mean, whitening.transform, math.inf)
        # A row pulls the ellipsoid towards itself. This is its leverage had it been left out, as a new row is.
        n, leverage = sample.size, ellipsoid.leverage(sample.features.double())
        left_out = leverage * n / (n - 1 - leverage).clamp(min=0)
        ellipsoid.limit = float(left_out.kthvalue(math.ceil(FAMILIAR_SHARE * n)).values)
        return ellipsoid

    def leverage(self, features: Tensor) -> Tensor:
        return ((features - self.mean) @ self.transform).square().sum(1)


@dataclass(eq=False)
class RefinedRule(Rule):
    kind = "refined"
    head: LinearRule
    columns: int  # of the features, the first this many go to the head; the rest only to `difficulty`
    difficulty: Difficulty | None  # whose columns follow them
    group_shifts: Tensor | None  # for each of those columns: what a member of its group gets on top
    least: Tensor  # the least threshold: one, or K by class
    familiarity: Familiarity
    static: Tensor  # the least threshold of an unfamiliar row

    @property
    def width(self) -> int:
        return self.columns

    @property
    def is_infinite(self) -> bool:
        return self.head.is_infinite or bool(self.least.isposinf().all())

    def __call__(self, features: Tensor) -> Tensor:
        threshold = self.from_design(self._design(features))
        return (threshold[:, None] if self.least.ndim else threshold).maximum(round_up(self.least))

    def is_unfamiliar(self, features: Tensor) -> Tensor:
        return self.familiarity.leverage(self._design(features)) > self.familiarity.limit

    def for_one_row(self) -> Callable[[np.ndarray], float] | None:
        if (
            self.difficulty is not None
            or self.group_shifts is not None
            or self.least.ndim
            or self.head.ceiling < math.inf
        ):
            return None
        weight, mean, transform = (
            x.numpy() for x in (self.head.weight, self.familiarity.mean, self.familiarity.transform)
        )
        bias, least, static = float(self.head.bias), float(self.least), float(self.static)

        def threshold_of(features: np.ndarray) -> float:
            white = (features[: self.columns] - mean).dot(transform)
            is_unfamiliar = white.dot(white) > self.familiarity.limit
            return max(float(features[: self.columns].dot(weight)) + bias, least, static if is_unfamiliar else least)

        return threshold_of

    def from_design(self, design: Tensor) -> Tensor:
        """The thresholds before `least`, from the head's own columns."""
        threshold = self.head(design)
        if self.group_shifts is not None:
            threshold = threshold + (design[:, : self.columns] * self.group_shifts).nan_to_num(0).amax(1)
        is_unfamiliar = self.familiarity.leverage(design) > self.familiarity.limit
        return torch.where(is_unfamiliar, threshold.maximum(round_up(self.static)), threshold)

    def _design(self, features: Tensor) -> Tensor:
        return head_columns(widen(features), self.columns, self.difficulty)


def head_columns(features: Tensor, columns: int, difficulty: Difficulty | None) -> Tensor:
    own = features if features.shape[1] == columns else features[:, :columns]
    return own if difficulty is None else torch.cat([own, difficulty(features)], dim=1)


def least_fitted(head: LinearRule, sample: Sample) -> float:
    """A low quantile of the fitted thresholds, among those that cover anything. For a width, it is above 0."""
    fitted = head(sample.features)
    useful = fitted[fitted > sample.scores.min()]
    return float(useful.kthvalue(math.ceil(LEAST_QUANTILE * len(useful))).values) if len(useful) else -math.inf


def small_groups(sample: Sample) -> dict[int, Tensor]:
    """The column and the members of each."""
    columns = [] if sample.roles is None else sample.roles.is_group.nonzero()[:, 0].tolist()
    members = {column: sample.features[:, column].nonzero()[:, 0] for column in columns}
    sizes = {column: select(sample.sampling, rows).effective_size(len(rows)) for column, rows in members.items()}
    return {column: rows for column, rows in members.items() if 0 < sizes[column] <= SMALL_GROUP}


def group_shifts(sample: Sample, residual: Tensor, alpha: float, columns: int) -> Tensor | None:
    """What brings each small group to `1 - alpha`, by the order statistic of its residuals out of sample."""
    shifts = torch.zeros(columns, dtype=torch.float64)
    for column, rows in small_groups(sample).items():
        shift = order_statistic(residual[rows], select(sample.sampling, rows), alpha)
        # Under "holdout", the held-out half of a group may be too small for an order statistic.
        shifts[column] = max(0.0, min(shift, float(residual[rows].max())))
    return shifts if shifts.any() else None


def uncovered_scores(sample: Sample, residual: Tensor) -> Tensor:
    """The scores, with -inf where the head or `min_size` covers the row.

    A row is covered by `max(head, c)` exactly if this value is at most `c`. So its conformal order statistic is
    the least constant that brings the head to a coverage, with the same proof as a static threshold.
    """
    is_covered = residual <= 0 if sample.is_kept is None else (residual <= 0) | sample.is_kept
    return sample.scores.double().masked_fill(is_covered, -math.inf)
