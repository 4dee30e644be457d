"""Made-up outputs on which a graph is likeliest to differ from its predictor: extreme, tied and borderline ones."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._calibration.observation import RowOutputs
from ..._core.columns import concatenate, select
from ..._core.devices import CPU

# Each sort of row comes this many times, or for very wide rows as often as this many numbers allow.
MOST_ROWS, FEWEST_ROWS, MOST_NUMBERS = 64, 4, 2**17
SCALES = (0.1, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0)
# A borderline row is this many halvings away from where its result changes.
HALVINGS = 10


def hard_outputs(
    example: RowOutputs, is_probability: bool, serve: Callable[[RowOutputs], Sequence[Tensor]]
) -> RowOutputs:
    """Rows like those of `example`, on the CPU. `serve` gives the result for some rows."""
    count = min(MOST_ROWS, max(FEWEST_ROWS, MOST_NUMBERS // example.output.shape[1:].numel()))
    rows, draws = _repeated(example, count), np.random.default_rng(0)
    dtype = rows.output.dtype

    def with_output(values: Tensor) -> RowOutputs:
        return rows._replace(output=(values.sigmoid() if is_probability else values).to(dtype))

    own = rows.output.double()
    own = (own.logit() if is_probability else own).nan_to_num(0, 0, 0)
    scale = own.new_tensor(SCALES).repeat(count)[:count].view(-1, *[1] * (own.ndim - 1))
    noise = torch.from_numpy(draws.standard_normal(own.shape))
    extreme, tied = with_output(scale * (own + noise)), with_output(scale * noise.round())
    borderline = _borderline(rows, extreme, serve)
    if not dtype.is_floating_point:
        return concatenate([rows, extreme, tied, borderline])
    # One entry of each row, or in every fourth row all of them.
    is_first = (torch.arange(own.shape[1:].numel(), device=CPU) == 0).view(own.shape[1:])
    is_broken = is_first | (torch.arange(count, device=CPU) % 4 == 0).view_as(scale)
    values = own.new_tensor([math.nan, 1.0, 0.0] if is_probability else [math.nan, math.inf, -math.inf])
    broken = torch.where(is_broken, values.repeat(count)[:count].view_as(scale).to(dtype), rows.output)
    return concatenate([rows, extreme, tied, borderline, rows._replace(output=broken)])


def _repeated(example: RowOutputs, count: int) -> RowOutputs:
    """That many rows from all over the example, each with features of its own."""
    output, features, supplied, _, grid_index = example
    chosen = torch.linspace(0, len(output) - 1, count, device=CPU).round().long().to(output.device)
    features = None if features is None else features[chosen if grid_index is None else grid_index[chosen]].cpu()
    supplied = tuple(None if each is None else each.cpu() for each in select(supplied, chosen))
    return RowOutputs(output[chosen].cpu(), features, supplied)


def _borderline(near: RowOutputs, far: RowOutputs, serve: Callable[[RowOutputs], Sequence[Tensor]]) -> RowOutputs:
    """On the way from each `near` row to its `far` one, a row just past where a label or a decision changes."""

    def at(share: Tensor) -> RowOutputs:
        share = share.view(-1, *[1] * (near.output.ndim - 1))
        return near._replace(output=start.lerp(end, share).to(near.output.dtype))

    def choices(rows: RowOutputs) -> Tensor:
        flags = [field[..., None].flatten(1) for field in serve(rows) if field.dtype == torch.bool]
        return torch.cat([torch.zeros(len(start), 1, dtype=torch.bool, device=CPU), *flags], dim=1)

    start, end = (each.output.double().nan_to_num(0, 0, 0) for each in (near, far))
    past = start.new_ones(len(start))
    first = choices(at(0 * past))
    for halving in range(1, HALVINGS + 1):
        middle = past - 2.0**-halving
        past = torch.where((choices(at(middle)) != first).any(1), middle, past)
    return at(past)
