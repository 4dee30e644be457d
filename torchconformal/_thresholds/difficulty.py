"""Learn how large a row's score tends to be, from nearby calibration rows and from small networks.

The result is three more columns for the linear head. There are five predictors of them, each made without one fold.
A calibration row gets the one that has not seen its fold, and a new row the mean of all five.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .._devices import exact_float32, is_building_graph
from .._randomness import Stream, generator
from .._records import Storable
from .networks import FOLDS, MAX_TRAINED_ROWS, Networks
from .sample import Sample

# The networks' prediction and the neighbours' root mean square, which both grow with the score, and a distance.
COLUMNS, GROWING_COLUMNS = 3, 2
# At most this many calibration rows are stored as neighbours.
MAX_NEIGHBOURS = 4096
# A neighbour's weight is 1 / (squared distance + SOFTENING) ** (2 ** SQUARINGS).
SOFTENING = 0.01
SQUARINGS = 2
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
# Neighbourhoods that differ by less than this, in logarithms, differ only by chance.
MIN_LOG_SPREAD = 0.05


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
    moments: Tensor  # m x 3 FOLDS: in its fold's place, a neighbour's weight times 1, its target, and the square

    @classmethod
    def at(cls, standardized: Tensor, target: Tensor, weight: Tensor, fold: Tensor) -> Self:
        place, ones = standardized.T / math.sqrt(standardized.shape[1]), torch.ones_like(target)[None]
        places = torch.cat([-2 * place, place.square().sum(0, keepdim=True) + SOFTENING, ones])
        moments = weight[:, None] * target.clamp(max=NEIGHBOUR_CAP)[:, None] ** torch.arange(3)
        return cls(places, (one_hot(fold, FOLDS)[:, :, None] * moments[:, None]).flatten(1))

    def sums(self, standardized: Tensor) -> Tensor:
        """B x FOLDS x 3: the moments of each fold's neighbours, weighted by their nearness."""
        place = standardized / math.sqrt(standardized.shape[1])
        query = torch.cat([place, torch.ones_like(place[:, :1]), place.square().sum(1, keepdim=True)], dim=1)
        sums = []
        for chunk in [query] if is_building_graph() else query.split(CHUNK_ROWS):
            nearness = (chunk @ self.places).reciprocal_()
            for _ in range(SQUARINGS):
                nearness = nearness.mul_(nearness)
            sums.append(nearness @ self.moments)
        return torch.cat(sums).reshape(-1, FOLDS, 3)


@dataclass(eq=False)
class Difficulty(Storable):
    kind = "difficulty"
    encoding: Encoding
    neighbours: Neighbours
    local_scale: Tensor  # 3 x 3: the offset, centre and gain of the logarithm of what the neighbours say
    networks: Networks

    def __call__(self, features: Tensor) -> Tensor:
        standardized = self.encoding.standardized(features)
        local = _without_each_fold(self.neighbours.sums(standardized))
        inputs = _network_inputs(standardized, self.encoding.ramps(features), local, self.local_scale)
        return _columns(self.networks(inputs), local).mean(0)


def learn_difficulty(
    sample: Sample, columns: int, alpha: float, seed: int, must_help: bool = True
) -> tuple[Difficulty, Tensor] | None:
    """The learner and the sample's own three columns, or None if it `must_help` and finds nothing."""
    draws = generator(seed, Stream.DIFFICULTY)
    order = torch.from_numpy(draws.permutation(sample.size))
    sample = sample.subset(order)  # so that the first rows are a fair choice
    weight, fold = sample.sampling.weights(sample.size), sample.sampling.folds(sample.size, FOLDS, seed)
    first, trained = slice(MAX_NEIGHBOURS), slice(MAX_TRAINED_ROWS)

    with exact_float32():
        # Centred before it is narrowed, since a prediction may be large beside its spread.
        encoding, target = Encoding.fit(sample.features[first].double(), columns), _target(sample.scores, alpha)
        standardized, weight = encoding.standardized(sample.features).float(), (weight / weight.mean()).float()
        neighbours = Neighbours.at(standardized[first], target[first], weight[first], fold[first])
        # Without the row's whole fold. Left out alone, a row could be told from the mean of its equals.
        sums = neighbours.sums(standardized) * (1 - one_hot(fold, FOLDS))[:, :, None]
        local, ramps = _without_each_fold(sums), encoding.ramps(sample.features).float()
        local_scale = _scale_of(_own(local, fold))

        def inputs(rows: slice) -> Tensor:
            return _network_inputs(standardized[rows], ramps[rows], local[:, rows], local_scale)

        networks = Networks.train(inputs(trained), target[trained], weight[trained], fold[trained], alpha, draws)
        starts = range(0, sample.size, MAX_NEIGHBOURS)
        predicted = torch.cat([networks(inputs(slice(start, start + MAX_NEIGHBOURS))) for start in starts], dim=1)
        learned = _own(_columns(predicted, local), fold)

    # With clusters, the rows overstate the evidence. The head's shift is measured by cluster all the same.
    correlation = torch.corrcoef(torch.stack([learned[:, 0].argsort().argsort(), target > 1]).double())[0, 1]
    helps = correlation * math.sqrt(sample.size) > MIN_EVIDENCE
    if (must_help and not helps) or not learned.isfinite().all():
        return None
    return Difficulty(encoding, neighbours, local_scale, networks), learned.double()[order.argsort()]


def _without_each_fold(sums: Tensor) -> Tensor:
    """FOLDS x B x 3: the mean and the root mean square of nearby targets, and a soft distance to them."""
    others = 1 - torch.eye(FOLDS, dtype=sums.dtype, device=sums.device)
    total, first, second = (others @ sums).transpose(0, 1).unbind(2)
    return torch.stack([first / total, (second / total).sqrt(), total ** (-0.5 / 2**SQUARINGS)], dim=2)


def _own(by_fold: Tensor, fold: Tensor) -> Tensor:
    return by_fold[fold, torch.arange(len(fold))]


def _target(scores: Tensor, alpha: float) -> Tensor:
    """The scores on a scale that is the same for any sign and unit."""
    finite = scores[scores.isfinite()].double().sort().values
    low, static = (finite[int(level * (len(finite) - 1))] for level in (LOW_QUANTILE, 1 - alpha))
    unit = (static - low) or (finite - low).abs().mean() or 1.0
    return ((scores - low) / unit).clamp(min=0).float()


def _scale_of(local: Tensor) -> Tensor:
    offset = 0.1 * local.mean(0) + 1e-6  # keeps the logarithm of a zero near the others
    logarithm = (local + offset).log()
    return torch.stack([offset, logarithm.mean(0), 1 / logarithm.std(0).clamp(min=MIN_LOG_SPREAD)])


def _network_inputs(standardized: Tensor, ramps: Tensor, local: Tensor, local_scale: Tensor) -> Tensor:
    """The few columns that say most are doubled, which has the networks learn from them first."""
    offset, centre, gain = local_scale.unbind(0)
    shared = torch.cat([standardized, 2 * ramps], dim=1).expand(FOLDS, -1, -1)
    return torch.cat([shared, 2 * gain * ((local + offset).log() - centre)], dim=2)


def _columns(log_quantile: Tensor, local: Tensor) -> Tensor:
    return torch.cat([log_quantile.exp()[..., None], local[..., 1:]], dim=2)
