"""Learn how large a row's score tends to be, from nearby calibration rows and from small networks.

The result is three more columns for the linear head. A calibration row gets them from its neighbours outside its
own cluster and from the network that did not train on it, so the head can trust them as it would new rows.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._devices import exact_float32, is_building_graph
from .._randomness import Stream, generator
from .._records import Storable
from .networks import FOLDS, Networks
from .sample import Sample

COLUMNS = 3
# At most this many calibration rows are stored as neighbours.
MAX_NEIGHBOURS = 4096
# A neighbour's weight is 1 / (squared distance + SOFTENING) ** (2 ** SQUARINGS).
SOFTENING = 0.05
SQUARINGS = 3
# Rows whose distances are taken at once: few enough to stay in the cache.
CHUNK_ROWS = 64
# The target is 0 at this quantile of the scores and 1 at the static threshold. Neighbours count up to the cap.
LOW_QUANTILE = 0.01
NEIGHBOUR_CAP = 4.0
# Inputs are squashed to this many standard deviations, so that no wild row drives the networks far.
INPUT_RANGE = 4.0
# Each of the head's first columns also reaches the networks as a few ramps, which lets them bend early.
RAMPS = 4
MAX_RAMPED = 50
# What was learned is used only if it ranks the missed rows higher by this many standard errors.
MIN_EVIDENCE = 1.0


@dataclass(eq=False)
class Encoding(Storable):
    """From features to bounded inputs of like size."""

    kind = "encoding"
    mean: Tensor  # p
    gain: Tensor  # p
    knots: Tensor  # RAMPS x r, where the ramps of the first r columns start
    gaps: Tensor  # RAMPS x r
    ramp_mean: Tensor  # RAMPS * r

    @classmethod
    def fit(cls, features: Tensor, columns: int) -> Self:
        spread = features.std(0)
        # Hidden columns are principal components. Whitening them halfway keeps the large ones ahead.
        hidden = spread[columns:]
        gain = torch.cat([spread[:columns], (hidden * hidden.mean()).sqrt()]).reciprocal().nan_to_num(0, 0)
        ramped = min(columns, MAX_RAMPED)
        ranks = (torch.linspace(0.005, 0.995, RAMPS + 1) * len(features)).long()
        knots = features[:, :ramped].sort(0).values[ranks]
        gaps = knots.diff(dim=0).maximum(1e-3 / gain[:ramped])
        encoding = cls(features.mean(0), gain, knots[:-1].clone(), gaps, features.new_zeros(RAMPS * ramped))
        encoding.ramp_mean = encoding.ramps(features).mean(0)
        return encoding

    def standardized(self, features: Tensor) -> Tensor:
        standard = (features - self.mean) * self.gain
        return standard / (1 + (standard / INPUT_RANGE).square()).sqrt()

    def ramps(self, features: Tensor) -> Tensor:
        ramps = ((features[:, None, : self.knots.shape[1]] - self.knots) / self.gaps).clamp(0, 1)
        return ramps.flatten(1) - self.ramp_mean


@dataclass(eq=False)
class Neighbours(Storable):
    kind = "neighbours"
    places: Tensor  # (p + 2) x m: a product with `[x, 1, |x|^2]` gives the softened squared distances
    moments: Tensor  # m x 3: each neighbour's own weight, times 1, its target, and the square of that

    @classmethod
    def at(cls, standardized: Tensor, target: Tensor, weight: Tensor) -> Self:
        place, ones = standardized.T / math.sqrt(standardized.shape[1]), torch.ones_like(target)[None]
        places = torch.cat([-2 * place, place.square().sum(0, keepdim=True) + SOFTENING, ones])
        return cls(places, weight[:, None] * target.clamp(max=NEIGHBOUR_CAP)[:, None] ** torch.arange(3))

    def __call__(self, standardized: Tensor, is_excluded: Tensor | None = None) -> Tensor:
        """B x 3: the mean and the root mean square of nearby targets, and a soft distance to them."""
        place = standardized / math.sqrt(standardized.shape[1])
        query = torch.cat([place, torch.ones_like(place[:, :1]), place.square().sum(1, keepdim=True)], dim=1)
        weight = (query @ self.places).reciprocal_()
        for _ in range(SQUARINGS):
            weight = weight.mul_(weight)
        if is_excluded is not None:
            weight.masked_fill_(is_excluded, 0)
        total, first, second = (weight @ self.moments).unbind(1)
        return torch.stack([first / total, (second / total).sqrt(), total ** (-0.5 / 2**SQUARINGS)], dim=1)


@dataclass(eq=False)
class Difficulty(Storable):
    kind = "difficulty"
    encoding: Encoding
    neighbours: Neighbours
    local_scale: Tensor  # 3 x 3: the offset, centre and gain of the logarithm of what the neighbours say
    networks: Networks

    def __call__(self, features: Tensor) -> Tensor:
        standardized = self.encoding.standardized(features)
        chunks = [standardized] if is_building_graph() else standardized.split(CHUNK_ROWS)
        local = torch.cat([self.neighbours(chunk) for chunk in chunks])
        inputs = _network_inputs(standardized, self.encoding.ramps(features), local, self.local_scale)
        return _columns(self.networks(inputs).mean(0), local)


def learn_difficulty(sample: Sample, columns: int, alpha: float, seed: int) -> tuple[Difficulty, Tensor] | None:
    """The learner and the sample's own three columns, or None if the features say nothing of the scores."""
    draws = generator(seed, Stream.DIFFICULTY)
    order = torch.from_numpy(draws.permutation(sample.size))
    sample = sample.subset(order)  # so that the first rows are a fair choice of neighbours
    cluster, weight = sample.sampling.draws(sample.size)[0], sample.sampling.weights(sample.size)
    fold, first = sample.sampling.folds(sample.size, FOLDS, seed), slice(MAX_NEIGHBOURS)

    with exact_float32():
        # Centred before it is narrowed, since a prediction may be large beside its spread.
        encoding, target = Encoding.fit(sample.features[first].double(), columns), _target(sample.scores, alpha)
        standardized, weight = encoding.standardized(sample.features).float(), (weight / weight.mean()).float()
        neighbours = Neighbours.at(standardized[first], target[first], weight[first])
        chunks = zip(standardized.split(CHUNK_ROWS), cluster.split(CHUNK_ROWS), strict=True)
        local = torch.cat([neighbours(rows, is_excluded=own[:, None] == cluster[first]) for rows, own in chunks])

        local_scale = _scale_of(local)
        inputs = _network_inputs(standardized, encoding.ramps(sample.features).float(), local, local_scale)
        networks = Networks.train(inputs, target, weight, fold, alpha, draws)
        learned = _columns(networks.out_of_fold(inputs, fold), local)

    # With clusters, the rows overstate the evidence. The head's shift is measured by cluster all the same.
    correlation = torch.corrcoef(torch.stack([learned[:, 0].argsort().argsort(), target > 1]).double())[0, 1]
    if not (correlation * math.sqrt(sample.size) > MIN_EVIDENCE and learned.isfinite().all()):
        return None
    return Difficulty(encoding, neighbours, local_scale, networks), learned.double()[order.argsort()]


def _target(scores: Tensor, alpha: float) -> Tensor:
    """The scores on a scale that is the same for any sign and unit."""
    finite = scores[scores.isfinite()].double().sort().values
    low, static = (finite[int(level * (len(finite) - 1))] for level in (LOW_QUANTILE, 1 - alpha))
    unit = (static - low) or (finite - low).abs().mean() or 1.0
    return ((scores - low) / unit).clamp(min=0).float()


def _scale_of(local: Tensor) -> Tensor:
    offset = 0.1 * local.mean(0) + 1e-6  # keeps the logarithm of a zero near the others
    logarithm = (local + offset).log()
    return torch.stack([offset, logarithm.mean(0), 1 / logarithm.std(0).clamp(min=1e-3)])


def _network_inputs(standardized: Tensor, ramps: Tensor, local: Tensor, local_scale: Tensor) -> Tensor:
    """The few columns that say most are doubled, which has the networks learn from them first."""
    offset, centre, gain = local_scale.unbind(0)
    return torch.cat([standardized, 2 * ramps, 2 * gain * ((local + offset).log() - centre)], dim=1)


def _columns(log_quantile: Tensor, local: Tensor) -> Tensor:
    return torch.cat([log_quantile.exp()[:, None], local[:, 1:]], dim=1)
