"""How a threshold is to be fitted."""

from dataclasses import dataclass
from typing import Literal, Self, get_args

from .._checks import check_choice, check_count, check_probability
from .._solvers.regression import Solver

Correction = Literal["auto", "none", "naive", "scaling", "loo", "holdout", "full", "full-randomized"]

FULL = ("full", "full-randomized")


@dataclass(frozen=True)
class ThresholdOptions:
    alpha: float
    solver: Solver
    correction: Correction
    delta: float | None
    seed: int

    @classmethod
    def parse(cls, alpha: float, solver: Solver, correction: Correction, delta: float | None, seed: int) -> Self:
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
        return cls(
            alpha=check_probability("alpha", alpha),
            solver=solver,
            correction=correction,
            delta=None if delta is None else check_probability("delta", delta),
            seed=check_count("seed", seed, minimum=0),
        )
