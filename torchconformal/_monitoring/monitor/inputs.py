"""The events that are watched in new inputs: how common each may be, how it is counted, and its words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._calibration.data_summaries import BINS, FEATURE_NAMES, Histograms, Reference, count_classes
from ..._fitting.guarantees.claims import Claim, accepted_share
from .band import edge_bounds, mean_bounds, share_bounds, tails_of
from .bets import Counts, Events

# The edges of a histogram that are watched. They are closer together in the tails, where the band is narrow.
WATCHED_EDGES = [0, 1, 2, 4, 8, 12, 16, 20, 24, 28, 30, 31]
# Shares of the budget, against the 1 of other kinds of event. The outputs matter most, and NaN is seldom subtle.
SIGNAL_WEIGHT, NAN_WEIGHT = 8, 0.1

COMPONENT = "one principal component of the last layer's input"
AT_AN_EDGE = "{name} is as {side} for {{now:.1%}} of the samples as it was for {{before:.1%}} in calibration."
ON_AVERAGE = "{name} is {side}er than {{now:.0%}} of the calibration's values on average, against {{before:.0%}}."
OF_A_CLASS = "One class is predicted for {now:.1%} of the samples, and was for {before:.1%} in calibration."
OF_NAN = "The model gives NaN or infinity for {now:.1%} of the samples, and did for {before:.1%} in calibration."
OF_DECISIONS = "It {verb} {{now:.1%}} of the samples, against {{before:.1%}} in calibration."


class Family(NamedTuple):
    """Events of one kind."""

    sentences: list[str]  # for each, with places for the shares `now` and `before`
    before: np.ndarray
    bounds: np.ndarray
    weight: float


class WatchedInputs:
    def __init__(self, reference: Reference, claims: Sequence[Claim], failure: float) -> None:
        """`failure` is the chance that the calibration's data was so unusual that some bound is wrong."""
        self._reference, names = reference, reference.names
        self._ordered = [(names, reference.signals, slice(len(names)))]
        if (features := reference.features) is not None:
            sizes, components = slice(len(names) + 1, len(names) + 1 + len(FEATURE_NAMES)), features.components
            self._ordered.append((FEATURE_NAMES, features.sizes, sizes))
            self._ordered.append(([COMPONENT] * len(components.edges), components, slice(sizes.stop, None)))
        # With a cutoff for each group or class, the band on the share accepted would have no proof.
        share = accepted_share(claims) if all(claim.where == "overall" for claim in claims) else None
        self._watches_decisions, classes = share is not None, reference.classes.numpy()
        weights = [SIGNAL_WEIGHT, 1, 1][: len(self._ordered)]
        unit = failure / (sum(weights) + bool(len(classes)) + NAN_WEIGHT + self._watches_decisions)

        families = []
        for (summaries, histograms, _), weight in zip(self._ordered, weights, strict=True):
            families += _of_histograms(summaries, histograms, weight / 2, unit * weight / 2)
        if len(classes):
            families.append(_of_counts([OF_A_CLASS] * len(classes), classes, int(classes.sum()), 1, unit))
        families.append(_of_counts([OF_NAN], np.array([reference.broken]), reference.samples, NAN_WEIGHT, unit))
        if share is not None:
            sentences, samples = (
                [OF_DECISIONS.format(verb=verb) for verb in ("accepts", "turns away")],
                claims[0].samples,
            )
            # The cutoff was chosen on these same samples, so the band must hold at any count.
            decided = np.array([accepted := round(share * samples), samples - accepted])
            families.append(_of_counts(sentences, decided, samples, 1, unit / max(1, samples)))

        stakes = [np.full(len(each.bounds), each.weight / len(each.bounds)) for each in families]
        self.events = Events(np.concatenate([each.bounds for each in families]), np.concatenate(stakes))
        self._before = np.concatenate([each.before for each in families])
        self._sentences = [sentence for each in families for sentence in each.sentences]
        self.blind_gap = max(float((each.bounds - each.before).max()) for each in families[: 2 * len(weights) : 2])
        """The widest that the band is at an edge, as a share of the samples."""

    def count(self, summaries: Tensor, is_accepted: Tensor | None) -> Counts:
        """In the order of the families."""
        whole, counts = summaries[~summaries.isnan().any(1)], list[Counts]()
        for _, histograms, columns in self._ordered:
            counts += _in_histograms(histograms.count(whole[:, columns]).numpy())
        if buckets := len(self._reference.classes):
            predicted = whole[:, len(self._reference.names)]
            counts.append(Counts.of(count_classes(predicted).numpy() if len(whole) else np.zeros(buckets), len(whole)))
        counts.append(Counts.of(np.array([len(summaries) - len(whole)]), len(summaries)))
        if self._watches_decisions:
            decided, accepted = (0, 0) if is_accepted is None else (len(is_accepted), int(is_accepted.sum()))
            counts.append(Counts.of(np.array([accepted, decided - accepted]), decided))
        return Counts(*map(np.concatenate, zip(*counts, strict=True)))

    def describe(self, event: int, share: float) -> str:
        sentence = self._sentences[event].format(now=share, before=self._before[event])
        return sentence[0].lower() + sentence[1:]


def _in_histograms(counts: np.ndarray) -> list[Counts]:
    """The events at the edges, and the mean over all edges, which finds a small shift of the whole sooner."""
    tails, samples, rank = tails_of(counts), int(counts[0].sum()), np.arange(BINS + 1) / BINS
    means = Counts.of(tails.mean(2).ravel(), samples)._replace(spread=(counts @ (rank * (1 - rank))).repeat(2))
    return [Counts.of(tails[..., WATCHED_EDGES].ravel(), samples), means]


def _of_histograms(names: Sequence[str], histograms: Histograms, weight: float, failure: float) -> list[Family]:
    counts, sides = histograms.counts.numpy(), [(name, side) for name in names for side in ("low", "high")]
    at_edges, on_average = (each.hits / each.trials for each in _in_histograms(counts))
    of_edges = [AT_AN_EDGE.format(name=name, side=side) for name, side in sides for _ in WATCHED_EDGES]
    of_means = [ON_AVERAGE.format(name=name, side=side) for name, side in sides]
    return [
        Family(of_edges, at_edges, edge_bounds(counts, WATCHED_EDGES, failure).ravel(), weight),
        Family(of_means, on_average, mean_bounds(counts, failure).ravel(), weight),
    ]


def _of_counts(sentences: list[str], hits: np.ndarray, trials: int, weight: float, unit: float) -> Family:
    """`unit` is the chance of failure that a weight of 1 gets."""
    return Family(sentences, hits / max(1, trials), share_bounds(hits, trials, weight * unit / len(hits)), weight)
