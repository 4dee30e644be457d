"""All that a monitor knows. An update makes a new state, so one that fails changes nothing."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..._calibration.conformalizer import Conformalizer
from ..._core.storage.storable import State
from ..promises import PROMISES
from .bets import Bets, Counts, Events
from .inputs import WatchedInputs
from .labels import Losses

# The shares of `false_alarm`. A narrower band on the inputs finds more than a larger share for their bets would.
BAND_SHARE, INPUT_SHARE, LABEL_SHARE = 0.6, 0.2, 0.2
REMEMBERED_BATCHES, REMEMBERED_CLUSTERS = 1000, 10_000
# A batch with fewer distinct rows than this may equal an earlier one by chance.
MIN_DISTINCT = 10
REPEATED = "This batch was given before, and is left out: counted twice, it would raise false alarms."
SEEN_CLUSTERS = (
    "{count:,} of these clusters came in an earlier update, and are left out, since their samples depend on those. "
    "Give each cluster whole, in one update, under an id that no other has had."
)


class Watched:
    """What follows from the calibration and the budget."""

    def __init__(self, conformalizer: Conformalizer, false_alarm: float, is_online: bool) -> None:
        """An online predictor does not serve what its calibration promises, so only its inputs are watched."""
        assert conformalizer.reference is not None
        self.false_alarm, self.promise = false_alarm, PROMISES[conformalizer.scorer.task.promise]
        claims, self.is_online = () if is_online else conformalizer.summary.claims, is_online
        self.inputs = WatchedInputs(conformalizer.reference, claims, BAND_SHARE * false_alarm)
        self.rate = None if is_online else self.promise.watched_rate(conformalizer)
        self.losses = Events(np.array([1.0 if self.rate is None else self.rate.bound]), np.ones(1))
        self.options, self.heaviest = conformalizer.scorer.options, conformalizer.reference.heaviest
        # The band needs the calibration's samples to be independent, and from the model that is watched.
        self.has_proof = not (conformalizer.summary.failed_assumptions or conformalizer.readout.is_out_of_fold)


@dataclass(frozen=True)
class Memory:
    """The latest batches and clusters of one kind of update."""

    batches: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    clusters: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))

    def admit(self, rows: np.ndarray, clusters: np.ndarray | None, units: int) -> tuple[Self, np.ndarray, str | None]:
        """Returns the new memory, which units are new, and a warning if any is not. `rows` identify the batch."""
        batches, distinct, counts = self.batches, *np.unique(rows, return_counts=True)
        if len(distinct) >= MIN_DISTINCT:
            digest = int.from_bytes(hashlib.sha256(distinct.tobytes() + counts.tobytes()).digest()[:8], signed=True)
            if digest in batches:
                return self, np.zeros(units, dtype=bool), REPEATED
            batches = np.append(batches, np.int64(digest))[-REMEMBERED_BATCHES:]
        if clusters is None:
            return replace(self, batches=batches), np.ones(units, dtype=bool), None
        is_new = ~np.isin(clusters, self.clusters)
        memory = type(self)(batches, np.append(self.clusters, clusters[is_new])[-REMEMBERED_CLUSTERS:])
        return memory, is_new, None if is_new.all() else SEEN_CLUSTERS.format(count=int((~is_new).sum()))


@dataclass(frozen=True)
class MonitorState:
    inputs: Bets
    labels: Bets
    of_inputs: Memory = Memory()
    of_labels: Memory = Memory()
    uncapped: tuple[float, float] = (0.0, 0.0)  # the losses, and what they are a share of, at their full weights

    @classmethod
    def new(cls, watched: Watched) -> Self:
        return cls(Bets.on(watched.inputs.events), Bets.on(watched.losses))

    def with_inputs(
        self, watched: Watched, summaries: Tensor, clusters: Tensor | None, is_accepted: Tensor | None, rows: Tensor
    ) -> tuple[Self, str | None]:
        """For one sample of each unit. `rows` has a number for every sample. Also returns any warning."""
        ids = None if clusters is None else clusters.numpy()
        memory, is_new, warning = self.of_inputs.admit(rows.float().nan_to_num().numpy(), ids, len(summaries))
        if not is_new.any():
            return self, warning
        kept = torch.from_numpy(is_new)
        counts = watched.inputs.count(summaries[kept], None if is_accepted is None else is_accepted[kept])
        bets = self.inputs.after(watched.inputs.events, counts, int(is_new.sum()), INPUT_SHARE * watched.false_alarm)
        return replace(self, inputs=bets, of_inputs=memory), warning

    def with_labels(
        self, watched: Watched, losses: Losses, clusters: Tensor | None, rows: Tensor
    ) -> tuple[Self, str | None]:
        ids = None if clusters is None else clusters.numpy()
        memory, is_new, warning = self.of_labels.admit(rows.numpy(), ids, len(losses.weight))
        if not is_new.any():
            return self, warning
        lost, counted, weight = (each[is_new] for each in losses)
        # A bet is fixed before its sample is seen, so a weight is taken as a share of the calibration's largest.
        scale = 1 / weight.clip(min=watched.heaviest or 1)
        spread = lost * (1 - lost / np.where(counted > 0, counted, 1)).clip(min=0)
        counts = Counts(*(np.array([each @ scale]) for each in (lost, counted, spread)))
        bets = self.labels.after(watched.losses, counts, len(weight), LABEL_SHARE * watched.false_alarm)
        uncapped = self.uncapped[0] + float(lost.sum()), self.uncapped[1] + float(counted.sum())
        return replace(self, labels=bets, of_labels=memory, uncapped=uncapped), warning

    def to_state(self) -> State:
        memories = [[torch.from_numpy(ids) for ids in vars(each).values()] for each in (self.of_inputs, self.of_labels)]
        return {
            "bets": [self.inputs.to_state(), self.labels.to_state()],
            "seen": memories,
            "uncapped": list(self.uncapped),
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        inputs, labels = map(Bets.from_state, state["bets"])
        of_inputs, of_labels = (Memory(*(ids.cpu().numpy() for ids in each)) for each in state["seen"])
        return cls(inputs, labels, of_inputs, of_labels, tuple(state["uncapped"]))
