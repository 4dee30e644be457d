"""Features from the input of the model's last layer."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import check_count
from .._devices import State, widen
from .._randomness import Stream, gaussian
from ._base import FeatureMap, View

# Subspace iteration: any near-principal directions serve as well as the exact ones.
OVERSAMPLING = 16
POWER_STEPS = 2
# A row this many times larger than most, as from a -9999 for a missing value, would drown all components.
OUTLIER_SIZE = 20


class _FromPenultimate(FeatureMap):
    _uses_penultimate = True

    def _reduce(self, view: View, state: State) -> Tensor:
        features = _penultimate(view)
        directions: Tensor = state["directions"]
        return widen(features) @ directions


@dataclass(frozen=True)
class Penultimate(_FromPenultimate):
    """All penultimate features. This needs many calibration samples for each."""

    def _reduce(self, view: View, state: State) -> Tensor:
        return _penultimate(view)


@dataclass(frozen=True)
class RandomProjection(_FromPenultimate):
    """`dim` Gaussian directions, as in Duchi's experiments. They are fixed before any data is seen."""

    dim: int

    def __post_init__(self) -> None:
        check_count("dim", self.dim)

    def directions(self, width: int, seed: int = 0) -> Tensor:
        """The `width` x `dim` matrix that a predictor with this `seed` projects onto."""
        return gaussian(width, self.dim, seed, Stream.PROJECTION)

    def _prepare(self, pilot: View, seed: int) -> State:
        width = _penultimate(pilot).shape[1]
        return {"directions": self.directions(width, seed)[:, :width].clone()}  # more would be dependent


@dataclass(frozen=True)
class PCA(_FromPenultimate):
    """Up to `dim` principal components, fitted on the first few thousand calibration inputs."""

    dim: int

    # A component no larger than this share of the features it mixes is rounding error.
    _noise = 1e-6

    def __post_init__(self) -> None:
        check_count("dim", self.dim)

    def _prepare(self, pilot: View, seed: int) -> State:
        features = _penultimate(pilot).double()
        size = torch.linalg.vector_norm(features, dim=1)
        features = features[size <= OUTLIER_SIZE * (size.quantile(0.9) or torch.inf)]
        centred = features - features.mean(0)
        width = min(self.dim + OVERSAMPLING, *features.shape)
        basis = gaussian(features.shape[1], width, seed, Stream.PCA)
        for _ in range(POWER_STEPS + 1):
            basis = torch.linalg.qr(centred.T @ (centred @ basis)).Q
        projected = centred @ basis
        energy, rotation = torch.linalg.eigh(projected.T @ projected)
        directions, energy = (basis @ rotation).flip(1), energy.flip(0)

        noise = self._noise**2 * features.square().sum(0) @ directions.square()
        directions = directions[:, energy > noise + 1e-14 * energy[:1]][:, : self.dim]
        return {"directions": directions.clone()}

    def _is_learned(self, state: State) -> bool:
        return bool(state["directions"].shape[1])


def _penultimate(view: View) -> Tensor:
    """A model with no layer to read has no such features."""
    return view.output.flatten(1)[:, :0] if view.penultimate is None else view.penultimate
