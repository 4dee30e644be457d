"""Count each sample once, whichever ranks read it, and give it its place in the whole data."""

import hashlib
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..._calibration.observation import Observation
from ..._core.columns import concatenate, select
from ..batches.samplers import distributed_sampler, is_padding
from ..calibration_pass import Intake
from .mailbox import Mailbox
from .ranks import Ranks


class Holding(NamedTuple):
    """What a rank has read."""

    identity: int | bytes  # equal on ranks that hold the same samples
    samples: int


class Order(NamedTuple):
    """The whole data takes a sample from each distinct shard in turn, as a `DistributedSampler` dealt them out."""

    turns: list[int]  # for each rank, the number of its shard
    lengths: list[int]  # of each shard

    @classmethod
    def of(cls, holdings: list[Holding]) -> Self:
        lengths: dict[int | bytes, int] = {}
        for identity, samples in holdings:
            lengths.setdefault(identity, samples)
        return cls([list(lengths).index(identity) for identity, _ in holdings], list(lengths.values()))

    def counts(self, rank: int) -> bool:
        """Of the ranks that hold the same samples, only the first counts."""
        return self.turns.index(self.turns[rank]) == rank

    def place(self, rank: int, sample: Tensor) -> Tensor:
        """From places among this rank's samples to places in the whole data."""
        earlier = torch.zeros_like(sample)
        for turn, length in enumerate(self.lengths):
            earlier += (sample + int(turn < self.turns[rank])).clamp(max=length)
        return earlier


class Shard(Intake):
    """One rank's samples from one pass over a loader. Making one is a collective."""

    def __init__(self, ranks: Ranks, loader: Any) -> None:
        super().__init__(loader)
        self.ranks, self.mailbox = ranks, Mailbox(ranks)
        self._sampler = distributed_sampler(loader) if ranks.size > 1 else None
        self._checksums: list[Tensor] = []

    def admit(self, observation: Observation) -> Observation | None:
        if self._sampler is None:
            self._checksums.append(_checksums(observation))
            return super().admit(observation)
        is_real = ~is_padding(self._sampler, observation.origin.sample + self.samples)
        return super().admit(select(observation, is_real)) if is_real.any() else None

    def fail(self, error: Exception) -> None:
        super().fail(error)
        self.mailbox.raise_alarm()

    def has_failed(self) -> bool:
        """On any rank."""
        return self.error is not None or self.mailbox.has_alarm()

    def close(self, parts: list[Any]) -> list[Any]:
        """A collective. Every rank gets the parts of all, at their places in the whole data."""
        order, by_rank = self.final_order(), self.ranks.gather(lambda: concatenate(parts) if parts else None)
        return [
            part.at(order.place(rank, part.origin.sample))
            for rank, part in enumerate(by_rank)
            if part is not None and order.counts(rank)
        ]

    def holding(self) -> Holding:
        """Without a sampler, only the samples themselves tell whether ranks hold different data or all the same."""
        if self._sampler is not None:
            return Holding(self._sampler.rank, self.samples)
        checksums = torch.cat(self._checksums).sort().values.numpy().tobytes() if self._checksums else b""
        return Holding(hashlib.sha256(checksums).digest(), self.samples)

    def final_order(self) -> Order:
        """A collective for the end of the pass. It raises on every rank if any has failed."""

        def report() -> Holding:
            if self.error is not None:
                raise self.error
            return self.holding()

        try:
            return Order.of(self.ranks.gather(report))
        finally:
            self.mailbox.clear()


def _checksums(observation: Observation) -> Tensor:
    """One for each row. Where the inputs are not tensors, the targets must do."""
    checksums = observation.origin.checksum
    return observation.target.flatten(1).double().nansum(1) if checksums is None else checksums
