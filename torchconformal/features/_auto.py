"""`features="auto"`: principal components and confidence, as many as the sample can carry."""

from dataclasses import dataclass

from torch import Tensor

from .._devices import State
from ._base import FeatureMap
from ._confidence import Confidence
from ._penultimate import PCA

MAX_COMPONENTS = 32
ROWS_PER_COMPONENT = 200
# With fewer rows than this expected on the far side of the threshold, a fit is mostly noise.
MIN_MISSES = 10


def auto_features() -> tuple[FeatureMap, ...]:
    return AutoPCA(MAX_COMPONENTS), AutoConfidence()


@dataclass(frozen=True)
class AutoPCA(PCA):
    # Whitening would blow up a component that bfloat16 rounding drowns, were the model served in it.
    _noise = 2**-7

    def _finish(self, reduced: Tensor, is_held_out: Tensor, alpha: float, state: State) -> State:
        dim = 0 if _is_tiny(len(reduced), alpha) else len(reduced) // ROWS_PER_COMPONENT
        return {"directions": state["directions"][:, :dim].clone()}

    def _expand(self, reduced: Tensor, state: State) -> Tensor:
        return reduced[:, : state["directions"].shape[1]]


@dataclass(frozen=True)
class AutoConfidence(Confidence):
    def _finish(self, reduced: Tensor, is_held_out: Tensor, alpha: float, state: State) -> State:
        if _is_tiny(len(reduced), alpha):
            return {"unused": True}
        return super()._finish(reduced, is_held_out, alpha, state)

    def _expand(self, reduced: Tensor, state: State) -> Tensor:
        return reduced[..., :0] if "unused" in state else super()._expand(reduced, state)


def _is_tiny(n: int, alpha: float) -> bool:
    return n < ROWS_PER_COMPONENT or n * min(alpha, 1 - alpha) < MIN_MISSES
