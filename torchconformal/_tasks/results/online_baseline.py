"""What errors and difficulty looked like in calibration. An online predictor starts from this."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..._core.convert.targets import as_targets
from ..._core.storage.storable import Storable
from .one_sided import SIGNS
from .types import Intervals

BANDS = 5
KNOTS = 25
# The highest quantile that is kept has about this many scores above it.
TAIL_ROWS = 5
# An error counts as usual up to this many times the largest in calibration, not counting that many outliers.
USUAL_ERROR, WILD_ROWS = 3.0, 2


@dataclass(eq=False)
class Baseline(Storable):
    """T is the number of targets, or 1 for label sets."""

    kind = "baseline"

    band_edges: Tensor  # T x 4: the fifths of the half-widths, or of the label sets' hardness
    unit: Tensor  # T: the error that a share alpha exceeds, which for label sets is on the scale of rarity
    mean: Tensor  # T: the mean error, in that unit
    centre: Tensor  # T: a one-sided bound's errors are measured from the prediction plus this. Otherwise it is 0.
    # For label sets, points of the map from a true label's score to its rarity, -log P(a score is that high).
    scores: Tensor | None = None
    rarities: Tensor | None = None
    # For intervals, each T and in the unit. Format version 3 has neither.
    usual_error: Tensor | None = None  # a prediction's error is no outlier up to this size
    offset: Tensor | None = None  # a part of the mean error that recentring must ignore, for alpha of 0.5 or more

    @property
    def for_shifts(self) -> tuple[Tensor | None, Tensor | None]:
        return self.usual_error, self.offset

    @classmethod
    def of_labels(cls, alpha: float, hardness: Tensor, scores: Tensor) -> Self:
        """From how hard some rows are (B x 1), and the true labels' `scores` of all rows."""
        unit = torch.tensor([-math.log(alpha)], dtype=torch.float64)
        # Rarity has the exponential distribution, whose mean is 1.
        return cls(_band_edges(hardness), unit, 1 / unit, 0 * unit, *_rarity_map(scores))

    @classmethod
    def of_intervals(cls, alpha: float, side: str, sets: Intervals, target: Tensor) -> Self:
        sign, values = SIGNS[side], as_targets(target, sets.lower.shape)
        residual = _finite((values - sets.prediction).reshape(len(values), -1).double())
        # An online bound never passes its centre. From alpha = 0.5 on, the median would be too high for that.
        needs_room = bool(sign) and alpha >= 0.5
        centre = sign * (sign * residual).nanquantile((1 - alpha) / 4 if needs_room else 0.5, dim=0).nan_to_num(0)
        middle, half_width = map(torch.from_numpy, halves(sets, side, centre.numpy()))
        signed = _finite(values.reshape(middle.shape) - middle)
        error = (sign * signed).clamp(min=0) if sign else signed.abs()
        unit = error.nanquantile(1 - alpha, dim=0)
        for fallback in (signed.abs().nanmean(0), _finite(half_width).nanmean(0), torch.ones_like(unit)):
            unit = unit.where(unit > 0, fallback)  # most errors may be zero, or a target missing
        mean = error.nanmean(0) / unit
        largest = residual.abs().nan_to_num(0).topk(min(WILD_ROWS + 1, len(residual)), dim=0).values[-1]
        usual_error, offset = USUAL_ERROR * largest / unit, needs_room * signed.nanmean(0).nan_to_num(0) / unit
        return cls(_band_edges(half_width), unit, mean.where(mean > 0, 1.0), centre, None, None, usual_error, offset)


def halves(sets: Intervals, side: str, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middles and the half-widths, each B x T. A one-sided bound's middle is the prediction plus `centre`."""
    lower, upper, prediction = torch.stack(list(sets))[..., None].flatten(2).cpu().double().numpy()
    prediction = prediction + centre
    with np.errstate(invalid="ignore"):
        reach = (upper - lower) / 2 if side == "both" else upper - prediction if side == "upper" else prediction - lower
        is_finite = np.isfinite(reach)
        middle = np.where(is_finite & (side == "both"), lower + reach, prediction)
    return np.where(np.isfinite(middle), middle, 0), np.where(is_finite, np.maximum(reach, 0), math.inf)


def _band_edges(values: Tensor) -> Tensor:
    return _finite(values).nanquantile(torch.arange(1, BANDS, dtype=torch.float64) / BANDS, dim=0).T.nan_to_num(0)


def _rarity_map(scores: Tensor) -> tuple[Tensor, Tensor]:
    finite = scores[scores.isfinite()].double().sort().values
    if len(finite) == 0:
        return torch.zeros(1, dtype=torch.float64), torch.zeros(1, dtype=torch.float64)
    rarities = torch.linspace(0, math.log(max(2, len(finite) / TAIL_ROWS)), KNOTS, dtype=torch.float64)
    knots = finite[((1 - (-rarities).exp()) * len(finite)).long()]
    is_new = torch.cat([torch.tensor([True]), knots.diff() > 0])
    return knots[is_new], rarities[is_new]


def _finite(values: Tensor) -> Tensor:
    return values.where(values.isfinite(), math.nan)
