"""Features from the model's own output, which tell how hard it finds an input."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ._base import DataSummary, Extractor, FeatureMap, Pilot

MAX_KNOTS = 5
ROWS_PER_KNOT = 200
RAMPS = 4
MIN_RAMP = 0.05


@dataclass(frozen=True)
class Confidence(FeatureMap):
    """How sure the model is.

    For a classifier: the top probability, the entropy, the two smallest scores, and the scores at which its
    cumulative probability reaches 1 - 2 alpha, 1 - alpha and 1 - alpha / 2, and 1 - alpha at three higher
    temperatures. For a regressor: any predicted spread, the prediction, and up to five hinges in the
    prediction, so that intervals can widen at both ends.
    """

    def prepare(self, pilot: Pilot, seed: int) -> Extractor:
        return ConfidenceColumns()


@dataclass(eq=False)
class ConfidenceColumns(Extractor):
    """What the task measures, and a hinge `max(prediction - knot, 0)` for each knot."""

    kind = "confidence"
    reads, shows_hardness = "confidence", True
    knots: Tensor | None = None  # T x count

    def finish(self, reduced: Tensor, data: DataSummary) -> Extractor:
        count, has_predictions = min(MAX_KNOTS, data.size // ROWS_PER_KNOT), reduced.ndim == 3
        if count == 0 or not has_predictions:
            return ConfidenceColumns()
        levels = (np.arange(count) + 0.5) / count
        knots = np.quantile(reduced[~data.is_held_out, :, 0].numpy(), levels, axis=0)
        return ConfidenceColumns(torch.from_numpy(knots.T.copy()))

    def expand(self, reduced: Tensor) -> Tensor:
        if self.knots is None:
            return reduced
        return torch.cat([reduced, (reduced[..., :1] - self.knots).clamp(min=0)], dim=2)

    @property
    def is_learned(self) -> bool:
        return self.knots is not None


@dataclass(eq=False)
class QuickConfidenceColumns(Extractor):
    """The task's quick measures. The first, the log-odds, becomes a few ramps that are flat beyond the data."""

    kind = "quick-confidence"
    reads, shows_hardness = "quick confidence", True
    # All columns come from one product and one clamp. These are None until all rows are in.
    slope: Tensor | None = None  # c x p
    offset: Tensor | None = None  # p
    lowest: Tensor | None = None  # p
    highest: Tensor | None = None  # p

    def finish(self, reduced: Tensor, data: DataSummary) -> Extractor:
        levels = np.linspace(0.005, 0.995, RAMPS + 1)
        knots = torch.from_numpy(np.quantile(reduced[~data.is_held_out, 0].double().numpy(), levels))
        # Knots that differ only by rounding would make a step that rounding could cross.
        steepness, others = 1 / knots.diff().clamp(min=MIN_RAMP), reduced.shape[1] - 1
        unbounded = knots.new_full((others,), torch.inf)
        return QuickConfidenceColumns(
            slope=torch.block_diag(steepness, torch.eye(others, dtype=knots.dtype)),
            offset=torch.cat([-knots[:-1] * steepness, knots.new_zeros(others)]),
            lowest=torch.cat([knots.new_zeros(RAMPS), -unbounded]),
            highest=torch.cat([knots.new_ones(RAMPS), unbounded]),
        )

    def expand(self, reduced: Tensor) -> Tensor:
        assert self.slope is not None
        assert self.offset is not None
        return torch.addmm(self.offset, reduced, self.slope).clamp_(self.lowest, self.highest)

    @property
    def is_learned(self) -> bool:
        return True
