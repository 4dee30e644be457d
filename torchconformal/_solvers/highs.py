"""SciPy's HiGHS, for whatever our own solvers cannot verify."""

import torch
from torch import Tensor

# The tightest that HiGHS accepts. Its default of 1e-7 is as large as the jitter.
TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
INFEASIBLE = 2


def solve_with_highs(design: Tensor, targets: Tensor, quantile: float, tilt: Tensor) -> tuple[Tensor, Tensor] | None:
    """`theta` and the duals that minimise `pinball loss - tilt . theta`, or None if that is unbounded."""
    from scipy.optimize import linprog  # slow to import, and seldom needed

    for options in (TOLERANCES, {}):
        result = linprog(
            -targets.numpy(),
            A_eq=design.T.numpy(),
            b_eq=-tilt.numpy(),
            bounds=(quantile - 1, quantile),
            options={"presolve": False, **options},
        )
        if result.status == INFEASIBLE:
            return None
        if result.success:
            return -torch.from_numpy(result.eqlin.marginals), torch.from_numpy(result.x)
    raise RuntimeError(
        f"The quantile regression could not be solved ({result.message}). Use fewer features, or clip "
        "extreme scores and features."
    )
