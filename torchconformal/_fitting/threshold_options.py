"""How a threshold is to be fitted."""

from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

from .._checks import check_choice, check_count, check_probability
from .._solvers.regression import Solver

Correction = Literal["auto", "none", "naive", "scaling", "loo", "holdout", "full", "full-randomized"]

FULL = ("full", "full-randomized")
# These give residuals that are free of the fit's bias, from which floors can be fitted.
CROSS_CHECKED = ("auto", "loo", "holdout")


@dataclass(frozen=True)
class ThresholdOptions:
    alpha: float
    solver: Solver
    correction: Correction
    delta: float | None
    seed: int
    floor: float | None = None

    @classmethod
    def parse(
        cls,
        alpha: float,
        solver: Solver,
        correction: Correction,
        delta: float | None,
        seed: int,
        floor: float | None = None,
    ) -> Self:
        """Check each value and their combination, and reduce numbers to Python's own types."""
        check_choice("solver", solver, get_args(Solver))
        check_choice("correction", correction, get_args(Correction))
        if solver != "lp" and correction in ("loo", *FULL):
            raise ValueError(
                f"correction={correction!r} needs the exact solver. Use solver='lp', or correction='holdout'."
            )
        if delta is not None and correction not in ("auto", "holdout"):
            raise ValueError(
                f"correction={correction!r} cannot promise coverage with probability 1 - delta. Use "
                "correction='auto' or 'holdout', which can with any features (and for every group at once "
                "with disjoint Groups alone), or leave delta out."
            )
        alpha = check_probability("alpha", alpha)
        return cls(
            alpha=alpha,
            solver=solver,
            correction=correction,
            delta=None if delta is None else check_probability("delta", delta),
            seed=check_count("seed", seed, minimum=0),
            floor=None if floor is None else _checked_floor(floor, alpha, correction),
        )

    @property
    def is_published(self) -> bool:
        """Whether the correction is one of the published methods, which get no floors and no learned difficulty."""
        return self.correction not in CROSS_CHECKED

    @property
    def head_alpha(self) -> float:
        """The share of misses that is allowed along the features."""
        return self.alpha if self.floor is None else complement(self.floor)

    def check_sampling(self, has_clusters: bool, has_weights: bool) -> None:
        """Refuse what assumes that the rows are independent and count alike."""
        if (has_clusters or has_weights) and self.is_published and self.correction != "none":
            raise ValueError(
                f"correction={self.correction!r} needs one independent, unweighted row a sample, so it does not work "
                "with clusters, weights, positions or multi-label outputs. Use 'auto', or 'holdout' for a proof."
            )
        if has_weights and self.delta is not None:
            raise ValueError(
                "delta does not work with weights=. Leave one out: correction='holdout' alone proves the weighted "
                "coverage on average over calibration samples."
            )

    def shared_by(self, sides: int, heads: int) -> Self:
        """For one of several heads: the sides of a target share its misses, and all heads share delta."""
        floor = None if self.floor is None else complement(self.head_alpha / sides)
        delta = None if self.delta is None else self.delta / heads
        return replace(self, alpha=self.alpha / sides, delta=delta, floor=floor)


def complement(share: float) -> float:
    """`1 - share` as it would be typed: 0.15 for 0.85, where subtraction gives 0.15000000000000002."""
    return round(1 - share, 15)


def _checked_floor(floor: float, alpha: float, correction: str) -> float:
    floor = check_probability("floor", floor)
    if floor > complement(alpha):
        raise ValueError(
            f"floor={floor:g} is the coverage that hard inputs keep, so it cannot exceed the overall "
            f"{1 - alpha:g}. Lower it, or lower alpha."
        )
    if correction not in CROSS_CHECKED:
        raise ValueError(f"floor= does not work with correction={correction!r}. Use 'auto', 'loo' or 'holdout'.")
    return floor
