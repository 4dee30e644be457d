"""Reduce a rank's observations as they arrive, so that only the first few thousand are ever held whole."""

import sys
import time
from collections.abc import Generator
from itertools import groupby
from typing import Any

import torch

from .._checks import NonFiniteError
from .._devices import cpu_by_default
from .._records import concatenate, select
from .encoder import RowEncoder
from .mailbox import Mailbox
from .options import Options
from .pilot import PILOT_ELEMENTS, Agreement, agree, output_shape, row_cost, row_width
from .ranks import Ranks
from .records import Block, Observation
from .shards import Order, Shard

# The first batch is tried on this many rows.
TRIAL_ROWS = 256
# Rows are reduced in blocks of about this size, which spreads the overhead of small batches.
BLOCK_ELEMENTS = 2**19
# A rank that holds two pilots' worth of rows pauses for the encoder. It does so only once and for this long, because
# the others may be unable to go on until it joins a collective of the next step.
PATIENCE_SECONDS = 10.0
POLL_SECONDS = 0.005


class RowAccumulator(Shard):
    """Making one is a collective, and so is `finish`. Nothing in between is."""

    def __init__(self, ranks: Ranks, loader: Any, options: Options) -> None:
        super().__init__(ranks, loader)
        self.options = options
        self.agreement: Agreement | None = None
        self._mailbox = Mailbox(ranks)
        self._agreeing: Generator[None, None, Agreement] | None = None
        self._patience = PATIENCE_SECONDS
        self._waiting: list[Observation] = []
        self._waiting_cost = self._waiting_elements = 0
        self._blocks: list[Block] = []

    def has_failed(self) -> bool:
        """On any rank."""
        return self.error is not None or self._mailbox.has_alarm()

    def fail(self, error: Exception) -> None:
        super().fail(error)
        self._mailbox.raise_alarm()

    def add(self, observation: Observation, first_input: Any) -> None:
        with cpu_by_default():
            is_first = self.samples == 0
            if self.has_failed() or (admitted := self.admit(observation, first_input)) is None:
                return
            self._waiting.append(admitted)
            self._waiting_cost += admitted.size * row_cost(admitted)
            self._waiting_elements += admitted.size * row_width(admitted)
            if self.agreement is None and self._waiting_cost >= PILOT_ELEMENTS:
                seconds = self._patience if self._waiting_cost >= 2 * PILOT_ELEMENTS else 0.0
                self._patience -= seconds
                self._seek_agreement(seconds, is_last=False)
            elif is_first:
                check_setup(self.options, admitted)
            if self._waiting_elements >= BLOCK_ELEMENTS:
                self._reduce_waiting()

    def help_others(self, seconds: float = 0.0) -> None:
        """For a rank that has read its last batch. The others need to hear from it before they can reduce theirs."""
        with self.deferring_errors(), cpu_by_default():
            self._seek_agreement(seconds, is_last=True)
            self._reduce_waiting()

    def finish(self) -> tuple[Order, list[Block]]:
        """The order of the whole data, and the rows of this rank that count, at their places in it."""
        self.help_others(self._mailbox.timeout)
        if self.agreement is None and not self.has_failed():
            self.fail(TimeoutError("Another rank sent no rows in time. Raise the process group's timeout."))
        try:
            order = self.final_order()
        finally:
            self._mailbox.clear()
        assert self.agreement is not None
        blocks, self._blocks, rank = self._blocks, [], self.ranks.rank
        if self.ranks.size == 1:
            return order, blocks
        if not blocks or not order.counts(rank):
            return order, []
        # The rows were placed before it was known where each shard ends.
        rows, own = concatenate([block.rows for block in blocks]), torch.arange(self.samples, device="cpu")
        position = order.place(rank, torch.searchsorted(self.agreement.order.place(rank, own), rows.origin.position))
        rows = rows._replace(origin=rows.origin._replace(position=position))
        broken_batches = torch.cat([block.broken_batches for block in blocks])
        return order, [Block(rows, broken_batches, sum(block.ignored for block in blocks))]

    def _seek_agreement(self, seconds: float, is_last: bool) -> None:
        if self._agreeing is None:
            holding = self.holding() if is_last else self.holding()._replace(samples=sys.maxsize)
            self._agreeing = agree(self._mailbox, self.options, holding, list(self._waiting))
        deadline = time.monotonic() + seconds
        while self.agreement is None and not self.has_failed():
            try:
                next(self._agreeing)
            except StopIteration as done:
                self.agreement = done.value
                return
            if time.monotonic() >= deadline:
                return
            time.sleep(POLL_SECONDS)

    def _reduce_waiting(self) -> None:
        if self.agreement is None:
            return
        (encoder, order, _), waiting = self.agreement, self._waiting
        self._waiting, self._waiting_cost, self._waiting_elements = [], 0, 0
        for _, run in groupby(waiting, output_shape):  # masks may change their size from batch to batch
            rows = concatenate(list(run))
            rows = rows.at(order.place(self.ranks.rank, rows.origin.position))
            size = max(1, BLOCK_ELEMENTS // row_width(rows))
            self._blocks += [encoder.reduce(select(rows, slice(at, at + size))) for at in range(0, rows.size, size)]


def check_setup(options: Options, first: Observation) -> None:
    """Raise now what would otherwise come up after thousands of rows."""
    first = select(first, slice(TRIAL_ROWS))
    try:
        RowEncoder.prepare(options, first).reduce(first)
    except NonFiniteError:
        return  # reported at the end, with the full count
