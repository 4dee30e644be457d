"""How a threshold is to be fitted."""

from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

from .._core.checks import check_choice, check_count, check_probability
from .._solvers.regression import Solver

Correction = Literal["auto", "none", "naive", "scaling", "loo", "holdout", "full", "full-randomized"]


@dataclass(frozen=True)
class ThresholdOptions:
    alpha: float
    solver: Solver = "lp"
    correction: Correction = "auto"
    delta: float | None = None
    seed: int = 0
    floor: float | None = None

    def checked(self) -> Self:
        """Check each number, and convert it to Python's own type. `methods` checks the correction."""
        check_choice("solver", self.solver, get_args(Solver))
        alpha = check_probability("alpha", self.alpha)
        return replace(
            self,
            alpha=alpha,
            delta=None if self.delta is None else check_probability("delta", self.delta),
            seed=check_count("seed", self.seed, minimum=0),
            floor=None if self.floor is None else _checked_floor(self.floor, alpha),
        )

    @property
    def head_alpha(self) -> float:
        """The share of misses that is allowed along the features."""
        return self.alpha if self.floor is None else complement(self.floor)

    def shared_by(self, sides: int, heads: int) -> Self:
        """For one of several heads: the sides of a target share its misses, and all heads share delta."""
        floor = None if self.floor is None else complement(self.head_alpha / sides)
        delta = None if self.delta is None else self.delta / heads
        return replace(self, alpha=self.alpha / sides, delta=delta, floor=floor)


def complement(share: float) -> float:
    """`1 - share` as it would be typed: 0.15 for 0.85, where subtraction gives 0.15000000000000002."""
    return round(1 - share, 15)


def _checked_floor(floor: float, alpha: float) -> float:
    floor = check_probability("floor", floor)
    if floor > complement(alpha):
        raise ValueError(
            f"floor={floor:g} is the coverage that hard inputs keep, so it cannot exceed the overall "
            f"{1 - alpha:g}. Lower it, or lower alpha."
        )
    return floor
