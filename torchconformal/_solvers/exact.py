"""The exact LP: screen the rows, solve the near ones by interior point, finish at a vertex, and verify."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .highs import solve_with_highs
from .interior_point import interior_point
from .pinball import approximate_quantile, dual_from_sign, is_optimal, within_bounds
from .simplex import run_simplex
from .warm_start import warm_start

# Standardised residuals are clipped to this for the interior point. Only their sign matters out there.
FAR_RESIDUAL = 1e4
# Rows a column that the simplex starts with.
SIMPLEX_ROWS_PER_COLUMN = 8
SIMPLEX_ROUNDS = 8
# When a basis is picked, near rows count up to this many times more than far ones.
NEARNESS_RANGE = 1e5
# A row adds a new direction to the basis if at least this share of it is left after elimination.
INDEPENDENCE = 1e-7


class Solution(NamedTuple):
    theta: Tensor  # d
    dual: Tensor  # n
    basis: Tensor | None  # d rows that the fit passes through; None if only HiGHS could solve it


def solve_exact(design: Tensor, targets: Tensor, quantile: float) -> Solution:
    """Minimise the pinball loss, for a white design and standardised targets, or for those scaled by weights."""
    row_norm = torch.linalg.vector_norm(design, dim=1)
    theta = _screened_interior_point(design, targets, quantile, row_norm)
    solution = _finish_at_vertex(design, targets, quantile, row_norm, theta)
    if solution is not None and is_optimal(design, targets, quantile, solution.theta, solution.dual):
        return solution

    fallback = solve_with_highs(design, targets, quantile, tilt=torch.zeros_like(theta))
    if fallback is None or not is_optimal(design, targets, quantile, *fallback):
        raise RuntimeError(
            "No solver reached a verified optimum of the quantile regression. Use fewer features, or clip "
            "extreme scores and features."
        )
    return Solution(*fallback, basis=None)


def _screened_interior_point(design: Tensor, targets: Tensor, quantile: float, row_norm: Tensor) -> Tensor:
    rows, rank = design.shape
    near_rows = max(8 * rank, int(2 * math.sqrt(rows * rank)))
    theta = warm_start(design, targets, quantile, near_rows) if 2 * near_rows < rows else design.new_zeros(rank)
    residual, total = torch.addmv(targets, design, theta, alpha=-1), torch.ones_like(targets) @ design

    while 2 * near_rows < rows:
        distance = residual.abs().div_(row_norm)
        is_near = distance <= approximate_quantile(distance, near_rows / rows)
        for _ in range(3):
            step = interior_point(*_merge_far_rows(design, residual, is_near, total), quantile)
            moved = torch.addmv(residual, design, step, alpha=-1)
            changed_side = (moved * residual < 0) & ~is_near
            changes = int(changed_side.count_nonzero())
            if changes <= rank // 4:  # the simplex mends a few for less than another solve
                return theta + step
            if changes > near_rows // 2:
                break
            is_near |= changed_side
        near_rows *= 3
    return theta + interior_point(design, residual.clamp(-FAR_RESIDUAL, FAR_RESIDUAL), quantile)


def _merge_far_rows(design: Tensor, residual: Tensor, is_near: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
    """The near rows, one row that sums all those far above the fit, and one for those far below.

    While far rows keep their side this has the same optimum, and unlike fixing their duals it is always
    feasible. `total` is the sum of all rows.
    """
    near = is_near.nonzero()[:, 0]
    near_rows = design.index_select(0, near)
    above = torch.gt(residual, 0, out=torch.empty_like(residual)).index_fill_(0, near, 0) @ design
    below = total - above - near_rows.sum(0)

    far = residual.clamp(-FAR_RESIDUAL, FAR_RESIDUAL)
    near_residual = far[near]
    far_total, far_above = far.index_fill_(0, near, 0).sum(), far.clamp_(min=0).sum()
    return torch.vstack([near_rows, above, below]), torch.hstack([near_residual, far_above, far_total - far_above])


def _finish_at_vertex(
    design: Tensor, targets: Tensor, quantile: float, row_norm: Tensor, theta: Tensor
) -> Solution | None:
    rank = design.shape[1]
    basis = _nearest_basis(design, torch.addmv(targets, design, theta, alpha=-1).abs_().div_(row_norm))
    if basis is None:
        return None

    for attempt in range(SIMPLEX_ROUNDS):
        factors, pivots, _ = torch.linalg.lu_factor_ex(design[basis])
        theta = torch.linalg.lu_solve(factors, pivots, targets[basis, None])[:, 0]
        residual = torch.addmv(targets, design, theta, alpha=-1)
        dual = dual_from_sign(residual, quantile).index_fill_(0, basis, 0)
        basic_dual = -torch.linalg.lu_solve(factors, pivots, (dual @ design)[None], left=False)
        solution = Solution(theta, dual.index_copy_(0, basis, basic_dual[0]), basis)
        if within_bounds(basic_dual, quantile):
            return solution

        distance = residual.abs().div_(row_norm).index_fill_(0, basis, torch.inf)
        others = min(SIMPLEX_ROWS_PER_COLUMN * rank * 4**attempt, len(design) - rank)
        working = torch.cat([basis, smallest(distance, others)])
        edges = torch.linalg.inv_ex(design[basis].T).inverse
        pivoted = run_simplex(design[working], residual[working], edges, basic_dual, quantile)
        if not pivoted.unbounded:
            basis = working[pivoted.basis[0]]
    return None


def _nearest_basis(design: Tensor, distance: Tensor) -> Tensor | None:
    """d independent rows, as near the fit as can be: the pivots of an LU of rows weighted by nearness."""
    rows, rank = design.shape
    count = 2 * rank
    while True:
        near = smallest(distance, min(count, rows))
        relative = distance[near] / distance[near[rank - 1]].clamp(min=torch.finfo(distance.dtype).tiny)
        weight = 1 / relative.clamp(1, NEARNESS_RANGE)
        candidates = torch.nn.functional.normalize(design[near], dim=1) * weight[:, None]
        factors, swaps, _ = torch.linalg.lu_factor_ex(candidates)
        order = list(range(len(near)))
        for position, swap in enumerate(swaps.tolist()):
            order[position], order[swap - 1] = order[swap - 1], order[position]
        chosen = torch.tensor(order[:rank])
        if (factors.diagonal().abs() > INDEPENDENCE * weight[chosen]).all():
            return near[chosen]
        if count >= rows:
            return None
        count *= 8


def smallest(values: Tensor, count: int) -> Tensor:
    """Indices of the `count` smallest values, in ascending order of value."""
    array = values.numpy()
    chosen = np.argpartition(array, count - 1)[:count]  # several times faster than torch.topk
    return torch.from_numpy(chosen[np.argsort(array[chosen])])
