"""What a calibration stores of its data: a few checksums for the audit, and histograms for the shift check.

Neither holds a single sample.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.special import bdtrc
from torch import Tensor

from .._core.origin import Origin
from .._core.outputs.records import Columns
from .._core.storage.storable import Storable
from ..features._penultimate import BFLOAT16_LEAST_SPREAD, principal_directions

KEPT_CHECKSUMS = 128
# Data is the calibration's if it seems to share this much with it, and chance would explain that this seldom.
MIN_OVERLAP = 0.2
MAX_CHANCE = 1e-4
BINS = 32
# Each edge of a bin is the mean of this many neighbouring values.
EDGE_WINDOW = 8
# Edges are moved by this share of their size and spread, so that no rounding error moves a tied value across one.
EDGE_SLACK = 1e-4
COMPONENTS, SAMPLES_PER_COMPONENT = 48, 15
# Classes are counted modulo this, which keeps a vocabulary's counts small and anonymous.
CLASS_BUCKETS = 256
FEATURE_NAMES = ["the size of the last layer's input", "the distance of the last layer's input from its usual value"]


@dataclass(eq=False)
class Sketch(Storable):
    """The few lowest checksums among those that only one calibration sample has."""

    kind = "sketch"
    checksums: Tensor
    samples: int
    repeat_rate: float  # the chance that a new sample equals a given one of those

    @classmethod
    def of(cls, origin: Origin) -> Self | None:
        if origin.checksum is None:
            return None
        values, counts = _by_sample(origin).unique(return_counts=True)
        single, samples = values[counts == 1], int(counts.sum())
        # Good and Turing's estimate, from how many values came once and twice.
        rate = 2 * (int((counts == 2).sum()) + 1) / max(1, len(single)) / samples
        return cls(single[:KEPT_CHECKSUMS].clone(), samples, rate)

    def recognizes(self, origin: Origin) -> bool:
        """Whether much of this data was in the calibration."""
        if origin.checksum is None or len(self.checksums) == 0:
            return False
        checksums = _by_sample(origin)
        return self._is_among(checksums, len(checksums))

    def overlaps(self, other: Self) -> bool:
        """The same for two sketches. They are compared over the range of checksums in which both are complete."""
        if len(self.checksums) == 0 or len(other.checksums) == 0:
            return False
        common = replace(self, checksums=self.checksums[self.checksums <= other.checksums[-1]])
        return len(common.checksums) > 0 and common._is_among(other.checksums, other.samples)

    def _is_among(self, checksums: Tensor, samples: int) -> bool:
        """`checksums` are of that many samples, and include all that could equal one of ours."""
        found, kept = int(torch.isin(self.checksums, checksums).sum()), len(self.checksums)
        by_chance = -math.expm1(-self.repeat_rate * samples)
        overlap = (found / kept - by_chance) * self.samples / samples
        return overlap >= MIN_OVERLAP and bool(bdtrc(found - 1, kept, by_chance) < MAX_CHANCE)


def origin_of(batches: Sequence[Columns]) -> Origin:
    """With only what a sketch needs."""
    checksums = [batch.checksum for batch in batches if batch.checksum is not None]
    return Origin(torch.arange(sum(map(len, checksums))), checksum=torch.cat(checksums) if checksums else None)


def _by_sample(origin: Origin) -> Tensor:
    assert origin.checksum is not None
    samples, number = origin.sample.unique(return_inverse=True)
    return origin.checksum.new_empty(len(samples)).index_copy_(0, number, origin.checksum)


@dataclass(eq=False)
class Histograms(Storable):
    """One for each of S summaries."""

    kind = "histograms"

    edges: Tensor  # S x BINS
    counts: Tensor  # S x (BINS + 1). The first bin is for values below those of the calibration.

    @classmethod
    def of(cls, values: Tensor) -> Self:
        """`values` is n x S."""
        ordered = torch.from_numpy(np.sort(_finite(values).numpy(), axis=0))  # several times faster than torch's
        windows = ordered.unfold(0, min(EDGE_WINDOW, len(values)), 1)
        edges = windows[torch.arange(BINS) * len(windows) // BINS].mean(2).T
        slack = EDGE_SLACK * (edges.abs() / 10 + (edges[:, -8:-7] - edges[:, 8:9]))
        lowest = (edges - slack)[:, :1].nextafter(edges.new_tensor(-math.inf))  # also below a tie at 0, without slack
        edges = torch.cat([lowest, (edges + slack)[:, 1:]], dim=1)
        empty = cls(edges, torch.zeros(len(edges), BINS + 1, dtype=torch.long))
        return cls(empty.edges, empty.count(values))

    def bins(self, values: Tensor) -> Tensor:
        """S x n."""
        return torch.searchsorted(self.edges, _finite(values).T.contiguous())

    def count(self, values: Tensor) -> Tensor:
        bins = self.bins(values)
        return torch.zeros_like(self.counts).scatter_add_(1, bins, torch.ones_like(bins))

    def ranks(self, values: Tensor) -> Tensor:
        """n x S: the share of the calibration's samples below each value, counting half of its own bin."""
        middles = (self.counts.cumsum(1) - self.counts / 2) / self.counts.sum(1, keepdim=True)
        return middles.double().gather(1, self.bins(values)).T


@dataclass(eq=False)
class FeatureReference(Storable):
    kind = "feature-reference"

    centre: Tensor  # F
    directions: Tensor  # F x p principal components, from other samples than are counted here
    sizes: Histograms  # of the two summaries in `FEATURE_NAMES`
    components: Histograms
    rank_covariance: Tensor  # p x p, of the components' ranks

    @classmethod
    def of(cls, features: Tensor, seed: int) -> Self | None:
        fitted, counted = features.nan_to_num(0, 0, 0).tensor_split([len(features) // 3])
        most = min(COMPONENTS, len(counted) // SAMPLES_PER_COMPONENT)
        if most == 0 or (directions := principal_directions(fitted, most, BFLOAT16_LEAST_SPREAD, seed)).numel() == 0:
            return None
        centre, directions = fitted.mean(0), directions.float()
        sizes, components = _summaries(counted, centre, directions).tensor_split([len(FEATURE_NAMES)], dim=1)
        histograms = Histograms.of(components)
        covariance = torch.atleast_2d(histograms.ranks(components).T.cov())
        return cls(centre, directions, Histograms.of(sizes), histograms, covariance)


@dataclass(eq=False)
class Reference(Storable):
    kind = "shift-reference"

    samples: int
    names: list[str]  # of the signals, as a verdict words them
    signals: Histograms
    classes: Tensor  # how often each was predicted. It is empty if the task has none.
    features: FeatureReference | None
    broken: int = 0  # how many of the samples gave NaN, as those without a target may
    # For the monitor's bets on labels. Calibrations from before format version 5 have neither.
    heaviest: float | None = None  # the largest of the user's weights, if there are any
    counted: int | None = None  # how many samples a selector's limit was a share of

    @classmethod
    def of(cls, names: list[str], signals: Tensor, features: Tensor | None, seed: int) -> Self:
        """From the overviews of independent samples, in a random order."""
        is_broken = signals.isnan().any(1)
        is_kept = ~is_broken | is_broken.all()
        of_features = None if features is None else FeatureReference.of(features[is_kept], seed)
        histograms, classes = Histograms.of(signals[is_kept, :-1]), count_classes(signals[is_kept, -1])
        return cls(len(signals), names, histograms, classes, of_features, int(is_broken.sum()))

    def summaries(self, signals: Tensor, features: Tensor | None) -> Tensor:
        """B x a few numbers, which is all that the tests need of new samples: the signals, and then the features'."""
        if self.features is None or features is None:
            return signals
        return torch.cat([signals, _summaries(features, self.features.centre, self.features.directions)], dim=1)


def count_classes(predicted: Tensor) -> Tensor:
    return (predicted[predicted >= 0].long() % CLASS_BUCKETS).bincount(
        minlength=CLASS_BUCKETS * bool(predicted[0] >= 0)
    )


def _summaries(features: Tensor, centre: Tensor, directions: Tensor) -> Tensor:
    centred = features.double() - centre
    sizes = torch.stack([features.double().norm(dim=1), centred.norm(dim=1)], dim=1)
    return torch.cat([sizes, centred @ directions.double()], dim=1)


def _finite(values: Tensor) -> Tensor:
    """NaN goes into the last bin. The limit leaves room to add values up."""
    return values.nan_to_num(math.inf).clamp(-1e300, 1e300)
