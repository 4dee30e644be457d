"""Bets that some events are more common than their bounds allow. While none is, the bets are unlikely ever to pay."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.special import logsumexp

from ..._core.storage.storable import State

# Each event gets a bet that its odds are this many times those of its bound.
ODDS_RATIOS = np.exp([0.05, 0.1, 0.15, 0.22, 0.33, 0.5, 0.75, 1.4, 2.8])
# The first updates get about equal shares of the money, until there have been this many.
PATIENCE = 50
# The history is thinned to half when it has this many points.
MAX_HISTORY = 512


class Events(NamedTuple):
    bounds: np.ndarray  # the highest chance that each has while all is well
    stakes: np.ndarray  # each one's share of the money


class Counts(NamedTuple):
    """For each event, sums over independent samples. Each has a loss and a weight, both between 0 and 1."""

    hits: np.ndarray  # of the weight times the loss
    trials: np.ndarray  # of the weight
    spread: np.ndarray  # of the weight times `loss * (1 - loss)`. Losses between the ends vary less, and so say more.

    @classmethod
    def of(cls, hits: np.ndarray, trials: float) -> Self:
        """For losses of 0 or 1."""
        return cls(hits, np.full(len(hits), trials), np.zeros(len(hits)))


class Finding(NamedTuple):
    """The bet that has won the most."""

    event: int
    since: int  # the update at which it began, from 1
    until: int
    share: float  # of the samples in those updates, those with the event
    log_evidence: float


def unstaked(updates: int) -> float:
    """The share of the money that is left for later bets. It falls so slowly that a long quiet time costs little."""
    return math.log(PATIENCE) / math.log(PATIENCE + updates)


@dataclass(frozen=True)
class Bets:
    """A new bet on each event and odds ratio begins at each update. The arrays are events x ratios."""

    updates: int
    samples: int
    log_wealth: np.ndarray  # of all the bets that have begun
    # The best of those bets, which estimates when a change began.
    best_log_wealth: np.ndarray
    best_start: np.ndarray
    best_hits: np.ndarray
    best_trials: np.ndarray
    history: np.ndarray  # rows of the update, the log of the evidence, and the first event's hits and trials so far
    finding: Finding | None = None  # from when the evidence was at its highest, if that was enough

    @classmethod
    def on(cls, events: Events) -> Self:
        zeros = np.zeros((len(events.bounds), len(ODDS_RATIOS)))
        return cls(0, 0, zeros - math.inf, zeros - math.inf, zeros, zeros, zeros, np.array([[0, -math.inf, 0, 0]]))

    @property
    def log_evidence(self) -> float:
        """At 0, the evidence is enough for an alarm."""
        return float(self.history[-1, 1])

    def after(self, events: Events, counts: Counts, samples: int, false_alarm: float) -> Self:
        update, (hits, trials, spread) = self.updates + 1, (each[:, None] for each in counts)
        gain = hits * np.log(ODDS_RATIOS) - trials * np.log1p(events.bounds[:, None] * (ODDS_RATIOS - 1))
        gain += spread * (np.log(ODDS_RATIOS) - 1 + 1 / ODDS_RATIOS)
        log_share = math.log(unstaked(update - 1) - unstaked(update))
        log_wealth, is_kept = np.logaddexp(self.log_wealth, log_share) + gain, self.best_log_wealth >= log_share
        best_log_wealth, best_start = (
            self.best_log_wealth.clip(min=log_share) + gain,
            np.where(is_kept, self.best_start, update),
        )
        best_hits, best_trials = is_kept * self.best_hits + hits, is_kept * self.best_trials + trials

        log_stakes = np.log(events.stakes[:, None] / events.stakes.sum() / len(ODDS_RATIOS))
        log_evidence, finding = float(logsumexp(log_wealth + log_stakes)) + math.log(false_alarm), self.finding
        if log_evidence >= (0 if finding is None else finding.log_evidence):
            best = np.unravel_index((best_log_wealth + log_stakes).argmax(), gain.shape)
            share = float(best_hits[best] / best_trials[best]) if best_trials[best] else math.nan
            finding = Finding(int(best[0]), int(best_start[best]), update, share, log_evidence)
        point = update, log_evidence, self.history[-1, 2] + hits[0, 0], self.history[-1, 3] + trials[0, 0]
        best_bets = best_log_wealth, best_start, best_hits, best_trials
        return type(self)(update, self.samples + samples, log_wealth, *best_bets, self._history_with(point), finding)

    def _history_with(self, point: tuple[float, ...]) -> np.ndarray:
        """Evenly spaced points, and then the latest."""
        spacing = 2 ** (self.updates // MAX_HISTORY).bit_length()
        return np.vstack([self.history[self.history[:, 0] % spacing == 0], point])

    def to_state(self) -> State:
        state = {
            name: torch.from_numpy(each) if isinstance(each, np.ndarray) else each for name, each in vars(self).items()
        }
        return {**state, "finding": self.finding and tuple(self.finding)}

    @classmethod
    def from_state(cls, state: State) -> Self:
        *values, finding = (state[field.name] for field in fields(cls))
        parts: list[Any] = [each.cpu().numpy() if isinstance(each, torch.Tensor) else each for each in values]
        return replace(cls(*parts), finding=finding and Finding(*finding))
