"""Prepare one scorer for all ranks on the pilot: the first rows of the whole data, whichever ranks hold them."""

from collections.abc import Callable, Generator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._calibration.observation import Observation
from ..._calibration.scorer import Scorer
from ..._calibration.settings.options import Options
from ..._core.columns import concatenate, select
from ..calibration_pass import PILOT_ELEMENTS, PILOT_ROWS, empty_loader_error, first_rows, for_pilot, row_costs
from .mailbox import Mailbox
from .shards import Holding, Order


class Offer(NamedTuple):
    """A description of the first rows of one rank."""

    holding: Holding
    sample: Tensor
    cost: Tensor
    shape: torch.Size  # of the first row's output


class Quota(NamedTuple):
    order: Order  # as far as it is known
    rows: list[int]  # how many of each rank's first rows are in the pilot
    shape: torch.Size  # masks may change their size, and the pilot keeps those of the first one's


def agree(
    mailbox: Mailbox,
    holding: Holding,
    first: list[Observation],
    options: Options,
    prepare: Callable[[Observation], Scorer],
) -> Generator[None, None, tuple[Scorer, Order]]:
    """Yields whenever it needs another rank. `first` fills a pilot, or else is all that this rank has."""
    offers = yield from mailbox.to_first("offer", _offer(holding, first, options))
    order, rows, shape = yield from mailbox.from_first("quota", _quota(offers) if offers else None)
    own = first_rows([for_pilot(each, options) for each in first], rows[mailbox.rank], shape)
    own = [each.at(order.place(mailbox.rank, each.origin.sample)) for each in own]
    parts = yield from mailbox.to_first("rows", concatenate(own) if own else None)

    learned = None
    if parts:
        pilot = concatenate([part for part in parts if part is not None])
        prepared = prepare(select(pilot, pilot.origin.sample.argsort(stable=True)))
        learned = prepared.task.name, prepared.task.form, prepared.extractors  # the options may not pickle
    task, form, extractors = yield from mailbox.from_first("scorer", learned)
    options = options.for_task(task)
    return Scorer(options, options.build_task(form), extractors), order


def _offer(holding: Holding, first: list[Observation], options: Options) -> Offer:
    if not first:
        return Offer(holding, torch.empty(0), torch.empty(0), torch.Size())
    sample, cost = torch.cat([each.origin.sample for each in first]), row_costs(first)
    return Offer(
        holding, sample[:PILOT_ROWS].clone(), cost[:PILOT_ROWS].clone(), for_pilot(first[0], options).output_shape
    )


def _quota(offers: list[Offer]) -> Quota:
    order = Order.of([offer.holding for offer in offers])
    counted = {rank: offer for rank, offer in enumerate(offers) if order.counts(rank) and len(offer.sample)}
    if not counted:
        raise empty_loader_error()
    by_place = torch.cat([order.place(rank, offer.sample) for rank, offer in counted.items()]).argsort(stable=True)
    owner = torch.cat([torch.full_like(offer.cost, rank) for rank, offer in counted.items()])[by_place]
    fits = torch.cat([offer.cost for offer in counted.values()])[by_place].cumsum(0) <= PILOT_ELEMENTS
    return Quota(order, owner[fits].bincount(minlength=len(offers)).tolist(), offers[int(owner[0])].shape)
