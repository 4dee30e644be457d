"""Prepare one encoder for all ranks on the pilot: the first rows of the whole data, whichever ranks hold them."""

from collections.abc import Generator
from typing import NamedTuple

import torch
from torch import Tensor

from .._records import columns_of, concatenate, select
from .encoder import RowEncoder
from .mailbox import Mailbox
from .options import Options
from .records import Observation
from .rounding import probe_of
from .shards import Holding, Order

# The pilot has this many rows, or fewer if they are very wide.
PILOT_ROWS = 4096
MIN_PILOT_ROWS = 16
PILOT_ELEMENTS = 2**25


class Offer(NamedTuple):
    """A description of the first rows of one rank."""

    holding: Holding
    position: Tensor
    cost: Tensor
    shape: torch.Size | None  # of the first row's output


class Plan(NamedTuple):
    order: Order
    rows: list[int]  # how many of each rank's first rows are in the pilot
    shape: torch.Size | None  # masks may change their size, and the pilot keeps those of the first one's


class Agreement(NamedTuple):
    encoder: RowEncoder
    order: Order  # as far as it was known then
    probe: Observation | None  # on rank 0, a part of the pilot; see `rounding.py`


def agree(
    mailbox: Mailbox, options: Options, holding: Holding, first: list[Observation]
) -> Generator[None, None, Agreement]:
    """Yields whenever it needs another rank. `first` fills a pilot, or else is all that this rank has."""
    offers = yield from mailbox.to_first("offer", _offer(holding, first))
    plan = yield from mailbox.from_first("plan", _plan(offers) if offers else None)
    parts = yield from mailbox.to_first("rows", _contribution(plan, mailbox.rank, first))

    learned = probe = None
    if parts:
        pilot = concatenate([part for part in parts if part is not None])
        if len(parts) > 1:
            pilot = select(pilot, pilot.origin.position.argsort(stable=True))
        prepared, probe = RowEncoder.prepare(options, pilot), probe_of(pilot, row_width(pilot))
        learned = prepared.task.name, prepared.task.form, prepared.extractors  # the options may not pickle
    task, form, extractors = yield from mailbox.from_first("encoder", learned)
    options = options.for_task(task)
    return Agreement(RowEncoder(options, options.build_task(form), extractors), plan.order, probe)


def row_cost(observation: Observation) -> int:
    """How much of `PILOT_ELEMENTS` each of its rows takes up."""
    return min(max(row_width(observation), PILOT_ELEMENTS // PILOT_ROWS), PILOT_ELEMENTS // MIN_PILOT_ROWS)


def row_width(observation: Observation) -> int:
    return sum(column.shape[1:].numel() for column in columns_of(observation))


def output_shape(observation: Observation) -> torch.Size:
    return observation.seen.output.shape[1:]


def empty_loader_error() -> ValueError:
    return ValueError(
        "There are no calibration samples: the loader is empty or used up, or every label is -100, every "
        "target NaN or every weight zero. Pass held-out batches of (inputs, target)."
    )


def _offer(holding: Holding, first: list[Observation]) -> Offer:
    nothing = torch.empty(0, dtype=torch.long)
    position = torch.cat([nothing, *(each.origin.position for each in first)])
    cost = torch.cat([nothing, *(torch.full((each.size,), row_cost(each)) for each in first)])
    shape = output_shape(first[0]) if first else None
    return Offer(holding, position[:PILOT_ROWS].clone(), cost[:PILOT_ROWS].clone(), shape)


def _plan(offers: list[Offer]) -> Plan:
    order = Order.of([offer.holding for offer in offers])
    counted = {rank: offer for rank, offer in enumerate(offers) if order.counts(rank) and offer.shape is not None}
    if not counted:
        raise empty_loader_error()
    by_place = torch.cat([order.place(rank, offer.position) for rank, offer in counted.items()]).argsort(stable=True)
    owner = torch.cat([torch.full_like(offer.cost, rank) for rank, offer in counted.items()])[by_place]
    fits = torch.cat([offer.cost for offer in counted.values()])[by_place].cumsum(0) <= PILOT_ELEMENTS
    return Plan(order, owner[fits].bincount(minlength=len(offers)).tolist(), offers[int(owner[0])].shape)


def _contribution(plan: Plan, rank: int, first: list[Observation]) -> Observation | None:
    parts, wanted = [], plan.rows[rank]
    for observation in first:
        if wanted > 0 and output_shape(observation) == plan.shape:
            parts.append(select(observation, slice(wanted)))
        wanted -= observation.size
    if not parts:
        return None
    rows = concatenate(parts)
    return rows.at(plan.order.place(rank, rows.origin.position))
