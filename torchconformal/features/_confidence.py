"""Features from the model's own output, which tell how hard it finds an input."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ._base import Extractor, FeatureMap, View

MAX_KNOTS = 5
ROWS_PER_KNOT = 200


@dataclass(frozen=True)
class Confidence(FeatureMap):
    """How sure the model is.

    For a classifier: the top probability, the entropy, the two smallest scores, and the scores at which its
    cumulative probability reaches 1 - 2 alpha, 1 - alpha and 1 - alpha / 2, and 1 - alpha at three higher
    temperatures. For a regressor: any predicted spread, the prediction, and up to five hinges in the
    prediction, so that intervals can widen at both ends.
    """

    def prepare(self, pilot: View, seed: int) -> Extractor:
        return ConfidenceColumns()


@dataclass(eq=False)
class ConfidenceColumns(Extractor):
    """What the task measures, and a hinge `max(prediction - knot, 0)` for each knot."""

    kind = "confidence"
    knots: Tensor | None = None  # T x count

    def reduce(self, view: View) -> Tensor:
        return view.confidence()

    def finish(self, reduced: Tensor, is_held_out: Tensor, alpha: float) -> Extractor:
        count, has_predictions = min(MAX_KNOTS, len(reduced) // ROWS_PER_KNOT), reduced.ndim == 3
        if count == 0 or not has_predictions:
            return ConfidenceColumns()
        levels = (np.arange(count) + 0.5) / count
        knots = np.quantile(reduced[~is_held_out, :, 0].numpy(), levels, axis=0)
        return ConfidenceColumns(torch.from_numpy(knots.T.copy()))

    def expand(self, reduced: Tensor) -> Tensor:
        if self.knots is None:
            return reduced
        return torch.cat([reduced, (reduced[..., :1] - self.knots).clamp(min=0)], dim=2)

    @property
    def is_learned(self) -> bool:
        return self.knots is not None
