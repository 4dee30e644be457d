"""Many tilted copies of one solved quantile regression, from its optimal vertex.

For a query row `x` and a tilt `u`, `theta(x, u)` minimises `pinball loss - u theta . x`. The answer is
how far that lifts the fit at `x`.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .exact import Solution, smallest
from .highs import solve_with_highs
from .pinball import DUAL_TOLERANCE, ROUNDING, approximate_quantile, dual_from_sign, total_loss, within_bounds
from .simplex import Pivoted, run_simplex
from .whitening import block_rows, empty_matrix

# The first working set, in rows a column, and how much each retry widens it.
ROWS_PER_COLUMN = 8
WIDENING = 4
QUICK_PIVOTS_PER_COLUMN = 3
# An unverified move may overshoot by orders of magnitude.
GAIN_HALVINGS = 30
# Elements of the largest tensor in a chunk of queries.
CHUNK_ELEMENTS = 2**20
# Keeps the local metric sound where no row of a small group is near the fit.
RIDGE = 1e-6
# What a chain of rank-one updates may lose, as a share of the terms involved.
DRIFT = 1e-8


class TiltedSimplex(NamedTuple):
    """All that queries share. Rows are ordered by their distance from the fit, with the basis first."""

    metric: Tensor  # d x d, to coordinates in which the loss curves about equally in all directions
    rows: Tensor  # n x d, in those coordinates
    residual: Tensor  # n
    distance: Tensor  # n, ascending: theta must move this far before the row changes side
    edges: Tensor  # d x d, the transposed basis inverse; empty without a basis
    basic_dual: Tensor  # d
    quantile: float

    @classmethod
    def at_optimum(cls, design: Tensor, targets: Tensor, quantile: float, solution: Solution) -> Self:
        residual = torch.addmv(targets, design, solution.theta, alpha=-1)
        metric = _local_metric(design, residual)
        blocks = design.split(block_rows(design))
        distance = residual.abs() / torch.cat([torch.linalg.vector_norm(block @ metric, dim=1) for block in blocks])
        if solution.basis is None:
            return cls(metric, design @ metric, residual, distance, metric[:0], residual[:0], quantile)

        rank = design.shape[1]
        residual[solution.basis], distance[solution.basis] = 0, -1
        order = smallest(distance, len(distance))
        rows = empty_matrix(*design.shape)
        for block, out in zip(order.split(block_rows(design)), rows.split(block_rows(design)), strict=True):
            torch.mm(design.index_select(0, block), metric, out=out)
        edges = torch.linalg.inv(rows[:rank].T).contiguous()
        return cls(metric, rows, residual[order], distance[order], edges, solution.dual[order[:rank]], quantile)

    def lift(self, queries: Tensor, tilt: Tensor) -> Tensor:
        """`(theta(x, u) - theta) . x` for Q design rows and tilts; infinite where unbounded."""
        queries = queries @ self.metric
        lift = torch.full_like(tilt, torch.nan)
        pending = torch.arange(len(queries))
        for width in self._working_set_sizes():
            if len(pending):
                lift[pending], _ = self._attempt(queries[pending], tilt[pending], width)
                pending = pending[lift[pending].isnan()]

        for query in pending.tolist():
            solved = solve_with_highs(self.rows, self.residual, self.quantile, tilt[query] * queries[query])
            lift[query] = tilt[query].sign() * torch.inf if solved is None else solved[0] @ queries[query]
        return lift

    def quick_lift(self, queries: Tensor, tilt: Tensor) -> tuple[Tensor, Tensor]:
        """The same for the queries that are soon solved, and NaN for the others; and the least size of each."""
        sizes = self._working_set_sizes()
        if not sizes:
            return torch.full_like(tilt, torch.nan), torch.zeros_like(tilt)
        queries = queries @ self.metric
        lift, move = self._attempt(queries, tilt, sizes[0], QUICK_PIVOTS_PER_COLUMN)
        least = lift.abs()
        for query in lift.isnan().nonzero()[:, 0].tolist():
            least[query] = self._gain(move[query], tilt[query] * queries[query]) / abs(float(tilt[query]))
        return lift, least

    def _gain(self, move: Tensor, pull: Tensor) -> float:
        """How far the tilted loss falls along `move`. The plain loss cannot fall, so the tilt earns at least this."""
        rate, earned = self.rows @ move, float(pull @ move)
        first_loss, best = total_loss(self.residual, self.quantile), 0.0
        for halvings in range(GAIN_HALVINGS):
            length = 0.5**halvings
            lost = float(total_loss(self.residual.sub(rate, alpha=length), self.quantile) - first_loss)
            if 0 < best > length * earned - lost:  # the gain is concave, and past its peak
                break
            best = max(best, length * earned - lost - ROUNDING * float(first_loss))
        return best

    def _attempt(self, queries: Tensor, tilt: Tensor, width: int, patience: int | None = None) -> tuple[Tensor, Tensor]:
        """The lifts, NaN where the first `width` rows give no verified answer, and the moves that were reached."""
        chunk = max(1, CHUNK_ELEMENTS // max(width, queries.shape[1] ** 2))
        lifts, moves = [], []
        for chunk_queries, chunk_tilt in zip(queries.split(chunk), tilt.split(chunk), strict=True):
            pull = chunk_queries * chunk_tilt[:, None]
            dual = torch.addmm(self.basic_dual, pull, self.edges.T, alpha=-1)
            pivoted = run_simplex(self.rows[:width], self.residual[:width], self.edges, dual, self.quantile, patience)
            claim = torch.where(pivoted.unbounded, chunk_tilt * torch.inf, (pivoted.move * chunk_queries).sum(1))
            lifts.append(torch.where(self._verify(pivoted, pull, width), claim, torch.nan))
            moves.append(pivoted.move)
        return torch.cat(lifts), torch.cat(moves)

    def _working_set_sizes(self) -> list[int]:
        rows, rank = self.rows.shape
        if len(self.edges) == 0:
            return []
        sizes = [min(ROWS_PER_COLUMN * rank, rows)]
        while sizes[-1] < rows:
            sizes.append(min(WIDENING * sizes[-1], rows))
        return sizes

    def _verify(self, pivoted: Pivoted, pull: Tensor, width: int) -> Tensor:
        # By Cauchy-Schwarz, rows beyond `reach` cannot have changed side. A ray reaches every row.
        length = torch.linalg.vector_norm(pivoted.move, dim=1).nan_to_num_(0)
        reach = torch.searchsorted(self.distance, length, right=True).clamp_(min=width)
        reach[pivoted.unbounded] = len(self.rows)

        is_verified = torch.zeros_like(pivoted.unbounded)
        for batch, rows in _batches_by_reach(reach):
            part = Pivoted(*(field[batch] for field in pivoted))
            is_verified[batch] = self._is_optimal(part, pull[batch], rows)
            if part.unbounded.any():
                rays = batch[part.unbounded]
                is_verified[rays] = self._descends_forever(pivoted.move[rays], pull[rays])
        return is_verified

    def _is_optimal(self, pivoted: Pivoted, pull: Tensor, reach: int) -> Tensor:
        """The optimality conditions, from the data: nothing that the pivots updated is taken on trust."""
        rows, rank = self.rows[:reach], self.rows.shape[1]
        residual = torch.addmm(self.residual[:reach], pivoted.move, rows.T, alpha=-1)
        size = torch.linalg.vector_norm(rows[: int(pivoted.basis.max()) + 1], dim=1)[pivoted.basis]
        misfit = (residual.gather(1, pivoted.basis).abs_() / size).amax(1)
        meets_basis: Tensor = misfit <= DRIFT * torch.linalg.vector_norm(pivoted.move, dim=1)

        # Duals are counted from their lower bound; the change from the first vertex must balance the tilt.
        first_dual = (self.residual[:reach] > 0).double()
        first_dual[:rank] = self.basic_dual - (self.quantile - 1)
        dual = residual.gt_(0).scatter_(1, pivoted.basis, pivoted.dual - (self.quantile - 1))
        imbalance = torch.linalg.vector_norm(torch.addmm(pull, dual.sub_(first_dual), rows), dim=1)
        is_balanced: Tensor = imbalance <= DRIFT * size.sum(1)
        return is_balanced & meets_basis & within_bounds(pivoted.dual, self.quantile)

    def _descends_forever(self, ray: Tensor, pull: Tensor) -> Tensor:
        rate = -ray @ self.rows.T
        slope = (rate * dual_from_sign(rate, self.quantile)).sum(1) - (pull * ray).sum(1)
        return slope < -DUAL_TOLERANCE / 2


def _local_metric(design: Tensor, residual: Tensor) -> Tensor:
    """The inverse square root of the loss's curvature, estimated from the rows near the fit."""
    rows, rank = design.shape
    bandwidth = approximate_quantile(residual.abs(), min(1.0, 4 * ROWS_PER_COLUMN * rank / rows))
    weight = 1 / (1 + (residual / max(bandwidth, torch.finfo(residual.dtype).tiny)).square())
    curvature = design.new_zeros(rank, rank)
    size = block_rows(design)
    for block, block_weight in zip(design.split(size), weight.div_(weight.sum()).split(size), strict=True):
        curvature.addmm_(block.T * block_weight, block)
    curvature.diagonal().add_(RIDGE)
    identity = torch.eye(rank, dtype=design.dtype)
    metric: Tensor = torch.linalg.solve_triangular(torch.linalg.cholesky(curvature).T, identity, upper=True)
    return metric


def _batches_by_reach(reach: Tensor) -> list[tuple[Tensor, int]]:
    """Queries of like reach, so that one long move does not make the check dear for all."""
    reaches, order = reach.sort(descending=True)
    batches, start = [], 0
    while start < len(order):
        rows = int(reaches[start])
        stop = start + max(1, CHUNK_ELEMENTS // 8 // rows)
        batches.append((order[start:stop], rows))
        start = stop
    return batches
