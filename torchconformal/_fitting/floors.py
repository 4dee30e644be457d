"""The floors. To add one, write a class with `fit` and `__call__`, and list it in `FLOORS`.

By default a classifier gets `LeastUseful` and `Unfamiliar`, and a regressor may also get `Widest`. The others are
for groups, `by_class` and `floor=`. The kind and the fields of each class are stored.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._core.checks import warn
from .._core.columns import select
from .linear import SMALL_GROUP, needs_constants, whiten
from .method import HeadFit
from .order_statistics import is_too_small, order_statistic, order_statistics
from .rules.floored import Floor
from .rules.linear import ByGroup
from .rules.rule import round_up
from .table import Table
from .threshold_options import ThresholdOptions

# A row is unfamiliar if it lies further out than this share of the calibration rows.
FAMILIAR_SHARE = 0.99
# Significantly more than this share of unfamiliar rows shows that the data has changed.
NOTABLE_UNFAMILIAR = 0.05
# In regression, an unfamiliar row's threshold is raised towards the static one, but only by this factor for each
# radius of the ellipsoid that it lies from the centre. Otherwise a series of small values would get huge intervals.
GROWTH_PER_RADIUS = 4.0
# Beyond this many radii the head cannot be trusted at all, and the row gets the static threshold.
FAR_RADII = 3.0
# No row gets less than this quantile of the fitted thresholds. A higher one costs width, and a lower one lets
# intervals shrink to nearly nothing.
LEAST_QUANTILE = 0.02
# The hard inputs of a regression are this share of the rows, those with the highest thresholds.
WIDEST_SHARE = 0.1
# On little data that share grows, up to half, until it should hold this many misses. Otherwise a single outlier
# would set the shift.
MIN_WIDEST_MISSES, MAX_WIDEST_SHARE = 5, 0.5
# The widest intervals that are served are harder than the widest out-of-fold ones, whose choice is noisier. That was
# measured to matter for signed scores and above this alpha, which get this many standard errors more coverage.
MAX_ALPHA_WITHOUT_MARGIN, WIDEST_MARGIN = 0.1, 0.75


class FittedFloor(Floor):
    """`__call__` maps the head's columns (B x d) and thresholds (B x C) to least thresholds that broadcast to those."""

    needs_cross_check = True  # so that static thresholds and the published methods are left as they are

    @classmethod
    @abstractmethod
    def fit(cls, fit: HeadFit, options: ThresholdOptions) -> Self | None:
        """None where the floor has nothing to do. `fit.fitted` has the head's threshold for each row of `fit.table`.

        The head was fitted at `fit.plan.alpha`, which under `floor=` is larger than the promised `options.alpha`.
        Under "holdout", `fit.checked` has the residuals of new rows. Under "loo" it has the fit's own less the shift,
        which are too small for a few rows. `_fit_leaving_out` has exact ones made for the rows in its `exact_for`.
        """


@dataclass(eq=False)
class SmallGroups(FittedFloor):
    """The head plus what brings a small group to its coverage: the order statistic of its members' residuals."""

    kind = "small-groups"
    shifts: Tensor  # for each of the head's first columns

    @classmethod
    def fit(cls, fit: HeadFit, options: ThresholdOptions) -> Self | None:
        table, residual, *_ = fit.checked
        shifts = torch.zeros(table.features.shape[1], dtype=torch.float64)
        for column, rows in table.members(at_most=SMALL_GROUP).items():
            shifts[column] = _shift_for(rows, table, residual, fit.plan.alpha) if len(rows) else 0
        return cls(shifts) if shifts.any() else None

    def __call__(self, design: Tensor, fitted: Tensor) -> Tensor:
        return fitted + (design[:, : len(self.shifts)] * self.shifts).nan_to_num(0).amax(1, keepdim=True)


@dataclass(eq=False)
class NumberedGroups(FittedFloor):
    """What `SmallGroups` and `RareGroups` do, for groups that come as a column of their numbers."""

    kind = "numbered-groups"
    needs_cross_check = False
    shifts: list[ByGroup]

    @classmethod
    def fit(cls, fit: HeadFit, options: ThresholdOptions) -> Self | None:
        shifts = []
        for column, is_known_rare in fit.table.groups.numbered.items():
            values = torch.zeros(len(is_known_rare), dtype=torch.float64)
            if fit.cross_check is not None:
                table, residual, *_ = fit.cross_check
                members = table.groups.members_by_number(column, table.features, table.origin)
                for number, (rows, origin) in enumerate(members):
                    if 0 < origin.effective_size() <= SMALL_GROUP:
                        values[number] = _shift_for(rows, table, residual, fit.plan.alpha)
            parts = fit.table.groups.members_by_number(column, fit.table.features, fit.table.origin)
            is_rare = torch.tensor([is_too_small(origin, options.head_alpha, None) for _, origin in parts])
            _warn_of_rare_groups(int((is_rare & ~is_known_rare).sum()), options.head_alpha)
            shifts.append(ByGroup(column, values.masked_fill(is_rare, torch.inf)))
        return cls(shifts) if shifts else None

    def __call__(self, design: Tensor, fitted: Tensor) -> Tensor:
        return fitted + torch.stack([shift(design) for shift in self.shifts], dim=1).amax(1, keepdim=True)


@dataclass(eq=False)
class Widest(FittedFloor):
    """The head plus what brings its widest intervals to their coverage.

    Where noise grows faster than the head's columns do, a straight line falls short at the top. That is a wrong
    shape and not overfitting, so the fit's own residuals show it.
    """

    kind = "widest"
    start: float  # the shift fades in between these two thresholds, so that no rounding error makes a width jump
    end: float
    shift: float

    @classmethod
    def fit(cls, fit: HeadFit, options: ThresholdOptions) -> Self | None:
        if not (fit.table.kind.are_widths and fit.shows_hardness):
            return None
        table, residual, *_ = fit.checked
        share = max(WIDEST_SHARE, MIN_WIDEST_MISSES / fit.plan.alpha / max(1, table.origin.effective_size()))
        if share > MAX_WIDEST_SHARE:
            return None
        fitted = fit.rule(table.features)
        start, end = (float(_quantile(fitted, 1 - top)) for top in (share + WIDEST_SHARE, share))
        if not start < end < math.inf:
            return None
        is_widest, alpha = fitted >= end, fit.plan.alpha
        if table.kind.are_signed or alpha > MAX_ALPHA_WITHOUT_MARGIN:
            error = math.sqrt(alpha * (1 - alpha) / max(1, select(table.origin, is_widest).effective_size()))
            alpha = max(alpha - WIDEST_MARGIN * error, alpha / 2)
        shift = _shift_for(is_widest, table, residual, alpha)
        return cls(start, end, shift) if shift > 0 else None

    def __call__(self, design: Tensor, fitted: Tensor) -> Tensor:
        return fitted + self.shift * ((fitted - self.start) / (self.end - self.start)).clamp(0, 1)


@dataclass(eq=False)
class Constants(FittedFloor):
    """The least constant that brings the head to `1 - alpha`: one overall for `floor=`, or one for each class.

    A row is covered by `max(head, c)` exactly if the head covers it or its score is at most `c`. So the constant is
    a conformal order statistic, with the same proof as a static threshold.
    """

    kind = "constants"
    least: Tensor  # one, or K by class

    @classmethod
    def fit(cls, fit: HeadFit, options: ThresholdOptions) -> Self | None:
        if not needs_constants(fit.table, options):
            return None
        table, residual, *_ = fit.checked
        uncovered = table.missed_scores(residual)
        return cls(order_statistics(uncovered, table, options, is_half=fit.plan.method.holds_out, keep_ties=True))

    def __call__(self, design: Tensor, fitted: Tensor) -> Tensor:
        return round_up(self.least)

    @property
    def is_infinite(self) -> bool:
        return bool(self.least.isposinf().all())


class LeastUseful(Constants):
    """A low quantile of the fitted thresholds, among those that cover anything, so that no set shrinks to nothing.

    It proves nothing. It differs from `Constants` only in how it is fitted, and is stored as one.
    """

    @classmethod
    def fit(cls, fit: HeadFit, options: ThresholdOptions) -> Self | None:
        useful = fit.fitted[fit.fitted > fit.table.scores.min()]
        return cls(_quantile(useful, LEAST_QUANTILE)) if len(useful) else None


@dataclass(eq=False)
class Unfamiliar(FittedFloor):
    """The static threshold, for rows outside the ellipsoid that holds most calibration rows."""

    kind = "unfamiliar"
    mean: Tensor  # p
    transform: Tensor  # p x d, to uncorrelated columns of variance 1
    limit: float  # of a row's leverage, which is its squared distance from the centre
    static: Tensor
    least: Tensor | None = None  # for a regression: the head's threshold is raised to this before it is scaled up

    def __post_init__(self) -> None:
        self._white_origin = -self.mean @ self.transform

    @classmethod
    def fit(cls, fit: HeadFit, options: ThresholdOptions) -> Self | None:
        table = fit.table
        # The indicators of groups are left out, or all members of a small one would count as unfamiliar.
        whitening = fit.checked.whitening
        if table.groups.columns:
            whitening = whiten(table._replace(features=table.groups.without_groups(table.features)))
        static = order_statistic(table.scores.double(), table.origin, options.alpha, options.delta)
        floor = cls(whitening.mean, whitening.transform, math.inf, torch.tensor(static, dtype=torch.float64))
        # A row pulls the ellipsoid towards itself. This is its leverage had it been left out, as a new row is.
        n, leverage = table.size, floor._leverage(table.features.double())[:, 0]
        left_out = leverage * n / (n - 1 - leverage).clamp(min=0)
        floor.limit = float(_quantile(left_out, FAMILIAR_SHARE))
        if table.kind.are_widths and (fit.fitted > 0).any():
            floor.least = _quantile(fit.fitted[fit.fitted > 0], LEAST_QUANTILE)
        return floor

    def __call__(self, design: Tensor, fitted: Tensor) -> Tensor:
        leverage, fallback = self._leverage(design), round_up(self.static)
        if self.least is not None:
            radii = (leverage / self.limit).sqrt()
            grown = GROWTH_PER_RADIUS * radii * fitted.maximum(self.least)
            fallback = torch.where(radii < FAR_RADII, grown.minimum(fallback), fallback)
        return torch.where(leverage > self.limit, fallback, fitted)

    def is_unfamiliar(self, design: Tensor) -> Tensor:
        return self._leverage(design)[:, 0] > self.limit

    def _leverage(self, design: Tensor) -> Tensor:
        if design.dtype == torch.float64:
            white = torch.addmm(self._white_origin, design, self.transform)
        else:  # in float32, a large mean must be taken off first
            white = design.sub(self.mean).mm(self.transform)
        return white.mul_(white).sum(1, keepdim=True)


@dataclass(eq=False)
class RareGroups(FittedFloor):
    """Infinity, for groups that are too small for this head: through missing targets, weights, or a small alpha."""

    kind = "rare"
    needs_cross_check = False
    columns: Tensor  # their indicators

    @classmethod
    def fit(cls, fit: HeadFit, options: ThresholdOptions) -> Self | None:
        table, alpha = fit.table, options.head_alpha
        rare = [
            column
            for column, rows in table.members().items()
            if column not in table.groups.rare and is_too_small(select(table.origin, rows), alpha, None)
        ]
        _warn_of_rare_groups(len(rare), alpha)
        return cls(torch.tensor(rare)) if rare else None

    def __call__(self, design: Tensor, fitted: Tensor) -> Tensor:
        return fitted.masked_fill((design[:, self.columns] > 0).any(1, keepdim=True), torch.inf)


FLOORS: tuple[type[FittedFloor], ...] = (
    SmallGroups,
    NumberedGroups,
    Widest,
    Constants,
    LeastUseful,
    Unfamiliar,
    RareGroups,
)


def is_notably_unfamiliar(share: float, samples: int) -> bool:
    """Whether far more of so many inputs are unfamiliar than of the calibration's. If not, nothing follows."""
    margin = 3 * math.sqrt(NOTABLE_UNFAMILIAR * (1 - NOTABLE_UNFAMILIAR) / max(1, samples))
    return share > NOTABLE_UNFAMILIAR + margin


def _warn_of_rare_groups(count: int, alpha: float) -> None:
    if count:
        warn(
            f"Too few calibration samples in {count} of the groups for alpha={alpha:g}, once missing targets and "
            "weights are counted. Their thresholds are infinite there. Calibrate on more data, merge them, or raise "
            "alpha."
        )


def _shift_for(members: Tensor, table: Table, residual: Tensor, alpha: float) -> float:
    """What brings those rows to their coverage, or 0 if they have it."""
    shift = order_statistic(residual[members], select(table.origin, members), alpha)
    # They may be too few for an order statistic, as the held-out half of a small group is.
    return max(0.0, min(shift, float(residual[members].max())))


def _quantile(values: Tensor, share: float) -> Tensor:
    return values.kthvalue(math.ceil(share * len(values))).values
