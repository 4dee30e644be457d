"""The Frisch-Newton method of Portnoy and Koenker (1997): primal-dual, with Mehrotra's corrector.

It maximises `targets . dual` subject to `design' dual = 0` and `quantile - 1 <= dual <= quantile`.
Both bounds are handled at once, as the two rows of 2 x n tensors:

    room  = (dual - (quantile - 1), quantile - dual), the distance to each bound
    price = their multipliers, which end as the negative and positive parts of the residual
"""

import torch
from torch import Tensor

MAX_STEPS = 150
# Stop when the mean of room x price is this small. The simplex makes the last digits exact.
COMPLEMENTARITY = 1e-11
# The share of the way to the boundary that a step may go.
STEP_SHARE = 0.9995
# Keeps the Newton system positive definite when a working set misses a direction.
RIDGE = 1e-14


def interior_point(design: Tensor, targets: Tensor, quantile: float) -> Tensor:
    """A near-optimal `theta`, from a start at zero."""
    rows, rank = design.shape
    side = design.new_tensor([[1.0], [-1.0]])  # how each room grows with the dual
    room = design.new_tensor([[1 - quantile], [quantile]]).repeat(1, rows)
    price = (-side * targets).clamp_(min=0) + targets.abs().median().clamp(min=COMPLEMENTARITY)
    theta = design.new_zeros(rank)

    for _ in range(MAX_STEPS):
        gap = float(room.view(-1) @ price.view(-1))
        if not gap > COMPLEMENTARITY * 2 * rows:
            break
        system = _NewtonSystem(design, room, price, side, quantile)
        if system.is_singular:
            break

        _, room_step, price_step = system.solve(aim=torch.zeros_like(room))
        reached_room = room.add(room_step, alpha=_step_length(room, room_step))
        reached_price = price.add(price_step, alpha=_step_length(price, price_step))
        centring = (float(reached_room.view(-1) @ reached_price.view(-1)) / gap) ** 3

        aim = (room_step * price_step).neg_().add_(centring * gap / (2 * rows)).div_(room)
        theta_step, room_step, price_step = system.solve(aim)
        length = _step_length(price, price_step)
        room.add_(room_step, alpha=_step_length(room, room_step))
        price.add_(price_step, alpha=length)
        theta.add_(theta_step, alpha=length)
    return theta


class _NewtonSystem:
    """The linearised optimality conditions, factored once for the predictor and the corrector."""

    def __init__(self, design: Tensor, room: Tensor, price: Tensor, side: Tensor, quantile: float) -> None:
        self.design, self.price, self.side = design, price, side
        self.stiffness = price / room
        self.weight = self.stiffness.sum(0).reciprocal_()
        self.dual = room[0] + (quantile - 1)
        normal = (design.T * self.weight) @ design
        normal.diagonal().add_(normal.trace(), alpha=RIDGE)
        self.factor, failure = torch.linalg.cholesky_ex(normal)
        self.is_singular = bool(failure)

    def solve(self, aim: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Steps in theta, room and price that bring each room x price to `room * aim`."""
        shortfall = aim - self.price
        pull = shortfall[0] - shortfall[1]
        imbalance = torch.addcmul(self.dual, self.weight, pull) @ self.design
        theta_step = torch.cholesky_solve(imbalance[:, None], self.factor)[:, 0]
        room_step = self.side * pull.addmv_(self.design, theta_step, alpha=-1).mul_(self.weight)
        return theta_step, room_step, shortfall.addcmul_(self.stiffness, room_step, value=-1)


def _step_length(value: Tensor, step: Tensor) -> float:
    """The longest step, up to 1, that keeps `value` positive."""
    return STEP_SHARE / max(STEP_SHARE, -float((step / value).min()))
