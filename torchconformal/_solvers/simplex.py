"""A dual simplex for quantile regression that runs a batch of right-hand sides in lockstep.

A vertex is a basis of d rows that the fit passes through. Every other row's dual sits at the bound that
its residual's sign names, and the basic duals take up the rest. The vertex is optimal once those are
within bounds too. All queries share the rows and the first vertex, and differ in their first basic duals.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .pinball import DUAL_TOLERANCE

# A row that moves less than this, for a unit move of the leaving row, depends on the rest of the basis.
PIVOT_TOLERANCE = 1e-8
# A step looks at the first crossings only: at least this many, and more while a batch is small enough
# that a pivot's cost is all overhead.
MIN_CROSSINGS = 6
CROSSING_ELEMENTS = 2**16
MAX_CROSSINGS = 128
# Far more pivots than a sound run takes. The cap is what ends a run that rounding sends in circles.
PIVOTS_PER_COLUMN = 20
EXTRA_PIVOTS = 100


class Pivoted(NamedTuple):
    """Where each query stopped. It is a claim about the working set, for the caller to verify."""

    move: Tensor  # Q x d, from the first vertex; where `unbounded`, a direction of endless descent
    basis: Tensor  # Q x d, indices into the working set
    dual: Tensor  # Q x d, of the basic rows
    unbounded: Tensor  # Q


class _Queries(NamedTuple):
    number: Tensor  # Q, within the batch
    move: Tensor  # Q x d
    basis: Tensor  # Q x d
    dual: Tensor  # Q x d, centred: within bounds is [-1/2, 1/2]
    edges: Tensor  # Q x d x d, the transposed basis inverse: row j moves the fit at basic row j alone
    residual: Tensor  # Q x m, infinite on the basis so that those rows never cross


def run_simplex(
    rows: Tensor, residual: Tensor, edges: Tensor, dual: Tensor, quantile: float, patience: int | None = None
) -> Pivoted:
    """Pivot among `rows` (m x d), whose first d are the basis, from the basic duals `dual` (Q x d).

    `patience` is the pivots allowed for each column, if fewer than usual.
    """
    count, rank = dual.shape
    first_residual = residual.clone()
    first_residual[:rank] = torch.inf
    active = _Queries(
        number=torch.arange(count),
        move=torch.zeros_like(dual),
        basis=torch.arange(rank).repeat(count, 1),
        dual=dual - (quantile - 0.5),
        edges=edges.expand(count, -1, -1),
        residual=first_residual.expand(count, -1),
    )
    unbounded = torch.zeros(count, dtype=torch.bool)
    result = Pivoted(torch.empty_like(dual), torch.empty_like(active.basis), torch.empty_like(dual), unbounded)

    pivots_left = PIVOTS_PER_COLUMN * rank + EXTRA_PIVOTS if patience is None else patience * rank
    is_stuck = unbounded
    is_shared = True  # the first vertex is not copied for a query until that query moves
    while True:
        limit = 0.5 + DUAL_TOLERANCE if pivots_left else torch.inf
        is_done = is_stuck | ~(active.dual.abs().amax(1) > limit)  # NaN ends a query too
        done = is_done.nonzero()[:, 0]
        if len(done):
            index = active.number[done]
            for field, values in zip(result, (*active[1:4], is_stuck), strict=True):
                field.index_copy_(0, index, values.index_select(0, done))
        if len(done) == len(is_done):
            return result._replace(dual=result.dual + (quantile - 0.5))
        if len(done) or is_shared:
            remaining = (~is_done).nonzero()[:, 0]
            active = _Queries(*(field.index_select(0, remaining) for field in active))
        is_stuck, is_shared = _pivot(rows, active), False
        pivots_left -= 1


def _pivot(rows: Tensor, active: _Queries) -> Tensor:
    """Advance every query by one pivot, in place. Returns those that no row stops."""
    rank = rows.shape[1]

    # The dual furthest out of bounds, for the length of its edge, leaves.
    excess = active.dual.abs().sub_(0.5)
    steepness = (excess - DUAL_TOLERANCE) / torch.linalg.vector_norm(active.edges, dim=2)
    leaving = steepness.argmax(1, keepdim=True)
    side = active.dual.gather(1, leaving).sign_()  # of the leaving row's new residual
    edge = active.edges.gather(1, leaving[:, :, None].expand(-1, 1, rank))[:, 0]
    direction = edge * -side
    rate = direction @ rows.T  # how fast each residual falls

    affordable = min(MAX_CROSSINGS, max(MIN_CROSSINGS, CROSSING_ELEMENTS // edge.numel()))
    step = _long_step(active.residual, rate, excess.gather(1, leaving), looked_at=min(affordable, len(rows)))

    # Express the rows that changed side, and the entering row, in the old basis.
    crossing_rows = rows.index_select(0, step.crossing.view(-1)).view(*step.crossing.shape, rank)
    flips, column = torch.bmm(torch.bmm(step.weights, crossing_rows), active.edges.mT).unbind(1)
    column = column / column.gather(1, leaving)
    pivot = -side * step.rate

    dual = active.dual.add_(flips)
    overshoot = dual.gather(1, leaving).sub_(side, alpha=0.5)
    dual.addcmul_(column, overshoot, value=-1)
    dual.scatter_(1, leaving, (overshoot / pivot).add_(step.rate.sign(), alpha=0.5))

    column.scatter_(1, leaving, 1 - 1 / pivot)
    active.edges.addcmul_(column[:, :, None], edge[:, None, :], value=-1)

    active.residual.addcmul_(rate, step.length, value=-1)
    active.residual.scatter_(1, active.basis.gather(1, leaving), side * step.length)
    active.residual.scatter_(1, step.entering, torch.inf)
    active.basis.scatter_(1, leaving, step.entering)
    torch.where(step.is_stuck, direction, active.move.addcmul_(direction, step.length), out=active.move)
    return step.is_stuck[:, 0]


class _Step(NamedTuple):
    crossing: Tensor  # Q x k, the first rows to meet the fit, in order
    weights: Tensor  # Q x 2 x k: the old sign of each row that is passed, and a one for the entering row
    entering: Tensor  # Q x 1
    rate: Tensor  # Q x 1, of the entering row
    length: Tensor  # Q x 1
    is_stuck: Tensor  # Q x 1


def _long_step(residual: Tensor, rate: Tensor, descent: Tensor, looked_at: int) -> _Step:
    """Pass rows until the loss stops falling. Each takes its rate off the `descent`."""
    nearness, crossing = (rate / residual).topk(looked_at, dim=1)
    crossing_rate = rate.gather(1, crossing)
    slowing = crossing_rate.abs()
    crosses = (nearness > 0) & (slowing > PIVOT_TOLERANCE)
    slowed = slowing.mul_(crosses).cumsum(1)

    # If the loss still falls at the last crossing seen, stop there: a shorter step is a step too.
    last = (slowed < torch.minimum(descent, slowed[:, -1:])).sum(1, keepdim=True)
    order = torch.arange(looked_at)
    weights = torch.stack([crossing_rate.sign() * (order < last), (order == last).double()], dim=1)
    return _Step(
        crossing,
        weights,
        entering=crossing.gather(1, last),
        rate=crossing_rate.gather(1, last),
        length=nearness.gather(1, last).reciprocal_(),
        is_stuck=slowed[:, -1:] == 0,
    )
