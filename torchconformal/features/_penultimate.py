"""Features from the input of the model's last layer."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.checks import check_count
from .._core.devices import widen
from .._core.randomness import Stream, gaussian
from ._base import Extractor, FeatureMap, Pilot

# Subspace iteration: any near-principal directions serve as well as the exact ones.
OVERSAMPLING = 16
POWER_STEPS = 2
# A row this many times larger than most, as from a -9999 for a missing value, would dominate all components.
OUTLIER_SIZE = 20
# A component smaller than this share of the features that it mixes is only rounding error, and is dropped.
# Otherwise the fit would scale it up, and thresholds would change wildly when the model runs in that precision.
FLOAT32_LEAST_SPREAD = 1e-6
BFLOAT16_LEAST_SPREAD = 2**-7


@dataclass(frozen=True)
class Penultimate(FeatureMap):
    """All penultimate features. This needs many calibration samples for each."""

    uses_penultimate = True

    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        return AllColumns()


@dataclass(frozen=True)
class RandomProjection(FeatureMap):
    """Gaussian directions in the penultimate features, as in Duchi's experiments. They do not depend on the data.

    Args:
        dim: How many.
    """

    uses_penultimate = True
    dim: int

    def __post_init__(self) -> None:
        check_count("dim", self.dim)

    def directions(self, width: int, seed: int = 0) -> Tensor:
        """The directions that a predictor projects onto.

        Args:
            width: The number of penultimate features.
            seed: The predictor's.

        Returns:
            A matrix of `width` x `dim`.
        """
        return gaussian(width, self.dim, seed, Stream.PROJECTION)

    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        width = pilot.penultimate.shape[1]
        return Projection(self.directions(width, seed)[:, :width].clone(), is_fitted=False)  # more would be dependent


@dataclass(frozen=True)
class PCA(FeatureMap):
    """Principal components of the penultimate features, fitted on the first few thousand calibration inputs.

    If the data is sorted by class, they see only the first classes. The coverage is as valid, but shuffling helps.

    Args:
        dim: The most to keep.
    """

    uses_penultimate = True
    dim: int

    def __post_init__(self) -> None:
        check_count("dim", self.dim)

    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        return Projection(principal_directions(pilot.penultimate, self.dim, FLOAT32_LEAST_SPREAD, seed), is_fitted=True)


@dataclass(eq=False)
class AllColumns(Extractor):
    kind = "penultimate"
    reads = "penultimate"


@dataclass(eq=False)
class Projection(Extractor):
    kind = "projection"
    reads = "penultimate"
    directions: Tensor  # F x p
    is_fitted: bool

    def reduce(self, values: Tensor) -> Tensor:
        return widen(values).mm(self.directions)

    def expand(self, reduced: Tensor) -> Tensor:
        """Calibration may have reduced its rows along more directions than were kept in the end."""
        return reduced if reduced.shape[1] == self.directions.shape[1] else reduced[:, : self.directions.shape[1]]

    @property
    def is_learned(self) -> bool:
        return self.is_fitted and self.directions.shape[1] > 0


def principal_directions(features: Tensor, dim: int, noise_share: float, seed: int) -> Tensor:
    """F x up to `dim`, without the components that are below `noise_share` of the features that they mix."""
    features = features.double()
    size = torch.linalg.vector_norm(features, dim=1)
    is_usual = size <= OUTLIER_SIZE * (size.quantile(0.9) or torch.inf)
    features = features if is_usual.all() else features[is_usual]
    centred = features - features.mean(0)
    width = min(dim + OVERSAMPLING, *features.shape)
    basis = start = gaussian(features.shape[1], width, seed, Stream.PCA)
    for _ in range(POWER_STEPS + 1):
        basis = torch.linalg.qr(centred.T @ (centred @ basis)).Q
    projected = centred @ basis
    energy, rotation = torch.linalg.eigh(projected.T @ projected)
    directions: Tensor = (basis @ rotation).flip(1)
    energy = energy.flip(0)

    noise = noise_share**2 * features.square().sum(0) @ directions.square()
    directions = directions[:, energy > noise + 1e-14 * energy[:1]][:, :dim]
    # A direction's sign is arbitrary, and rounding could flip it. The learner would then give another result.
    return directions * (start[:, :1].T @ directions).sign()
