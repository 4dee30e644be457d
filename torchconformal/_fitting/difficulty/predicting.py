"""Predict how large a row's score tends to be, from summaries of nearby calibration rows and from small networks.

The result is three more columns for the linear head. There are five predictors of them, each made without one fold.
A calibration row gets the one that has not seen its fold, and a new row the mean of all five.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.devices import is_building_graph
from ..._core.storage.storable import Storable
from ..rules.rule import Features

FOLDS = 5
OUTPUT_RANGE = (-8.0, 4.0)
# The networks' prediction and the centres' root mean square, which both grow with the score, and a distance.
COLUMNS, GROWING_COLUMNS = 3, 2
# A centre's weight is 1 / (squared distance + SOFTENING) ** (2 ** SQUARINGS).
SOFTENING = 0.01
SQUARINGS = 2
# Rows whose distances are taken at once: few enough to stay in the cache.
CHUNK_ROWS = 256
# Inputs are squashed to this many standard deviations, so that no wild row drives the networks far.
INPUT_RANGE = 4.0


@dataclass(eq=False)
class Networks(Storable):
    """Each weight is FOLDS x outputs x inputs, and each bias FOLDS x outputs x 1."""

    kind = "networks"
    first_weight: Tensor
    first_bias: Tensor
    second_weight: Tensor
    second_bias: Tensor
    last_weight: Tensor
    last_bias: Tensor

    def __call__(self, inputs: Tensor) -> Tensor:
        """From each network's inputs, FOLDS x B x p, to FOLDS x B."""
        # Only constants are transposed. onnxruntime up to 1.25 fuses any other into a product that lacks float64.
        first = (inputs @ self.first_weight.mT + self.first_bias.mT).relu()
        second = (first @ self.second_weight.mT + self.second_bias.mT).relu()
        return (second @ self.last_weight.mT + self.last_bias.mT)[..., 0].clamp(*OUTPUT_RANGE)


@dataclass(eq=False)
class Encoding(Storable):
    """From features to bounded inputs of like size."""

    kind = "encoding"
    mean: Tensor  # p
    gain: Tensor  # p
    knots: Tensor  # k x r, where the k ramps of each of the first r columns start
    gaps: Tensor  # k x r
    ramp_mean: Tensor  # k * r

    def standardized(self, features: Tensor) -> Tensor:
        standard = (features - self.mean) * self.gain
        return standard / (1 + (standard / INPUT_RANGE).square()).sqrt()

    def ramps(self, features: Tensor) -> Tensor:
        ramps = ((features[:, None, : self.knots.shape[1]] - self.knots) / self.gaps).clamp(0, 1)
        return ramps.flatten(1) - self.ramp_mean


@dataclass(eq=False)
class Centres(Storable):
    """Each summarises several calibration rows that lie close together."""

    kind = "centres"
    places: Tensor  # (p + 2) x m: a product with `[x, 1, |x|^2]` gives the softened squared distances
    moments: Tensor  # m x 3: the weighted sums of 1, of the rows' targets, and of their squares

    def __call__(self, standardized: Tensor) -> Tensor:
        """1 x B x 3: what the centres say, which is the same for all networks."""
        return local_columns(self.sums(standardized))[None]

    def sums(self, standardized: Tensor) -> Tensor:
        """The moments, weighted by their nearness to each row."""
        chunks = [standardized] if is_building_graph() else standardized.split(CHUNK_ROWS)
        return torch.cat([nearness(chunk, self.places) @ self.moments for chunk in chunks])


class Neighbours(Centres):
    """What calibrations of format version 2 hold: single rows, with three moments for each fold."""

    kind = "neighbours"

    def __call__(self, standardized: Tensor) -> Tensor:
        return without_each_fold(self.sums(standardized))


@dataclass(eq=False)
class Difficulty(Storable):
    kind = "difficulty"
    encoding: Encoding
    neighbours: Centres
    local_scale: Tensor  # 3 x 3: the offset, centre and gain of the logarithm of what the centres say
    networks: Networks

    def __call__(self, features: Features) -> Tensor:
        columns = features.whole()
        standardized = self.encoding.standardized(columns)
        local = self.neighbours(standardized)
        inputs = network_inputs(standardized, self.encoding.ramps(columns), local, self.local_scale)
        return learned_columns(self.networks(inputs), local).mean(0)


def nearness(standardized: Tensor, places: Tensor) -> Tensor:
    """B x m: the weight of each centre for each row."""
    place = standardized / math.sqrt(standardized.shape[1])
    query = torch.cat([place, torch.ones_like(place[:, :1]), place.square().sum(1, keepdim=True)], dim=1)
    weight = (query @ places).reciprocal_()
    for _ in range(SQUARINGS):
        weight = weight.mul_(weight)
    return weight


def local_columns(sums: Tensor) -> Tensor:
    """From three moments to the mean and the root mean square of nearby targets, and a soft distance to them."""
    total, first, second = sums.unbind(-1)
    return torch.stack([first / total, (second / total).sqrt(), total ** (-0.5 / 2**SQUARINGS)], dim=-1)


def without_each_fold(sums: Tensor) -> Tensor:
    """From the moments of each fold, B x 3 FOLDS, to the local columns of all the others, FOLDS x B x 3."""
    others = 1 - torch.eye(FOLDS, dtype=sums.dtype, device=sums.device)
    return local_columns((others @ sums.reshape(-1, FOLDS, 3)).transpose(0, 1))


def network_inputs(standardized: Tensor, ramps: Tensor, local: Tensor, local_scale: Tensor) -> Tensor:
    """The few columns that say most are doubled, which has the networks learn from them first."""
    offset, centre, gain = local_scale.unbind(0)
    shared = torch.cat([standardized, 2 * ramps], dim=1).expand(local.shape[0], -1, -1)
    return torch.cat([shared, 2 * gain * ((local + offset).log() - centre)], dim=2)


def learned_columns(log_quantile: Tensor, local: Tensor) -> Tensor:
    return torch.cat([log_quantile.exp()[..., None], local[..., 1:].expand(FOLDS, -1, -1)], dim=2)
