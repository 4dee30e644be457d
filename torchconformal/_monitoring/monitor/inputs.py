"""The events that are watched in new inputs, and a confidence band on how common each was meant to be."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv
from torch import Tensor

from ..._calibration.data_summaries import BINS, EDGE_WINDOW, FEATURE_NAMES, Histograms, Reference, count_classes
from ..._fitting.guarantees.claims import Claim, accepted_share
from .bets import Events

# The edges of a histogram that are watched. They are closer together in the tails, where the band is narrow.
WATCHED_EDGES = [0, 1, 2, 4, 8, 12, 16, 20, 24, 28, 30, 31]
COMPONENT = "one principal component of the last layer's input"


class Family(NamedTuple):
    """Events of one kind. Each family gets the same share of the budget."""

    sentences: list[str]  # for each, with places for the shares `now` and `before`
    hits: np.ndarray  # in calibration
    trials: int
    # The counts that the band holds for together. Those of events that were chosen by the data are rounded up to these.
    counts: np.ndarray | None = None
    statements: int = 0  # how many bounds that takes

    def bounds(self, failure: float) -> np.ndarray:
        """Clopper and Pearson's. With a chance of `1 - failure`, they all hold."""
        hits = self.hits if self.counts is None else self.counts[np.searchsorted(self.counts, self.hits)]
        misses = self.trials - hits
        lowest_rest = betaincinv(misses.clip(min=1), hits + 1, failure / (self.statements or len(hits)))
        return np.asarray(np.where(misses > 0, 1 - lowest_rest, 1))


class WatchedInputs:
    def __init__(self, reference: Reference, claims: Sequence[Claim], failure: float) -> None:
        """`failure` is the chance that the calibration's data was so unusual that some bound is wrong."""
        self._reference, names = reference, reference.names
        self._ordered = [(names, reference.signals, slice(len(names)))]
        if (features := reference.features) is not None:
            sizes, components = slice(len(names) + 1, len(names) + 1 + len(FEATURE_NAMES)), features.components
            self._ordered.append((FEATURE_NAMES, features.sizes, sizes))
            self._ordered.append(([COMPONENT] * len(components.edges), components, slice(sizes.stop, None)))
        families = [_of_histograms(names, histograms) for names, histograms, _ in self._ordered]
        if len(reference.classes):
            sentence = "One class is predicted for {now:.1%} of the samples, and was for {before:.1%} in calibration."
            classes = reference.classes.numpy()
            families.append(Family([sentence] * len(classes), classes, int(classes.sum())))
        sentence = "The model gives NaN or infinity for {now:.1%} of the samples, and did for {before:.1%} before."
        families.append(Family([sentence], np.array([reference.broken]), reference.samples))
        # With a cutoff for each group or class, the band on the share accepted would have no proof.
        share, has_one_cutoff = accepted_share(claims), all(claim.where == "overall" for claim in claims)
        self._watches_decisions = share is not None and has_one_cutoff
        if share is not None and has_one_cutoff:
            families.append(_of_decisions(share, claims[0].samples))

        bounds = np.concatenate([family.bounds(failure / len(families)) for family in families])
        self.events = Events(bounds, np.concatenate([np.full(len(each.hits), 1 / len(each.hits)) for each in families]))
        self._before = np.concatenate([family.hits / max(1, family.trials) for family in families])
        self._sentences = [sentence for family in families for sentence in family.sentences]

    @property
    def blind_gap(self) -> float:
        """The widest that the band is, as a share of the samples."""
        return float((self.events.bounds - self._before).max())

    def count(self, summaries: Tensor, is_accepted: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
        """The hits and the trials of each event, in the order of the families."""
        whole = summaries[~summaries.isnan().any(1)]
        counts = [(_tails(histograms.count(whole[:, columns])), len(whole)) for _, histograms, columns in self._ordered]
        if buckets := len(self._reference.classes):
            predicted = whole[:, len(self._reference.names)]
            counts.append((count_classes(predicted).numpy() if len(whole) else np.zeros(buckets), len(whole)))
        counts.append((np.array([len(summaries) - len(whole)]), len(summaries)))
        if self._watches_decisions:
            decided, accepted = (0, 0) if is_accepted is None else (len(is_accepted), int(is_accepted.sum()))
            counts.append((np.array([accepted, decided - accepted]), decided))
        trials = np.concatenate([np.full(len(hits), trials) for hits, trials in counts])
        return np.concatenate([hits for hits, _ in counts]), trials

    def describe(self, event: int, share: float) -> str:
        sentence = self._sentences[event].format(now=share, before=self._before[event])
        return sentence[0].upper() + sentence[1:]


def _tails(counts: Tensor) -> np.ndarray:
    """For each summary, how many samples are below each watched edge, and then how many above."""
    below = counts.cumsum(1).numpy()
    return np.hstack([below[:, WATCHED_EDGES], below[:, -1:] - below[:, WATCHED_EDGES]]).ravel()


def _of_histograms(names: Sequence[str], histograms: Histograms) -> Family:
    sentences = [
        f"{name} is as {side} for {{now:.1%}} of the samples as it was for {{before:.1%}} in calibration."
        for name in names
        for side in ("low", "high")
        for _ in WATCHED_EDGES
    ]
    # These depend on the number of samples alone. Without ties, each is just above the count on one side of an edge.
    samples = int(histograms.counts[0].sum())
    first = np.arange(BINS) * max(1, samples - EDGE_WINDOW + 1) // BINS
    counts = np.unique(np.concatenate([[0, samples], first + EDGE_WINDOW, samples - first]).clip(0, samples))
    return Family(sentences, _tails(histograms.counts), samples, counts, 2 * len(names) * len(counts))


def _of_decisions(share: float, samples: int) -> Family:
    """The cutoff was chosen on these same samples, so the band holds for any cutoff."""
    sentences = [
        f"It {verb} {{now:.1%}} of the samples, against {{before:.1%}} in calibration."
        for verb in ("accepts", "turns away")
    ]
    accepted = round(share * samples)
    return Family(sentences, np.array([accepted, samples - accepted]), samples, statements=2 * max(1, samples))
