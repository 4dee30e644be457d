"""Find a detector's cutoff, by testing the share of missed objects or of false boxes at some candidates."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.columns import select
from .cutoffs import below_ties
from .guarantees.decision_wording import Limit
from .risks import Risk, RiskTests, usual_starts

CANDIDATES, FEWEST_CANDIDATES = 256, 30
# A proof needs candidates that were chosen without the tested images. This share of the images is set aside for that.
PLANNING_SHARE = 0.08


class Counted(NamedTuple):
    """The boxes and objects of some images."""

    score: Tensor
    is_box: Tensor  # it would be served without a cutoff, and is not on a crowd
    is_object: Tensor
    unit: Tensor  # the image or the cluster


class Search(NamedTuple):
    """The candidates from the safest, with the risk at each."""

    cutoffs: Tensor
    risk: Risk
    per_unit: float  # how many objects or boxes a unit usually adds to the risk's denominator

    def tests(self, is_on_misses: bool, delta: float, seed: int) -> RiskTests:
        """Misses only grow with the cutoff, so their tests need just one start."""
        starts = {1: delta} if is_on_misses else usual_starts(len(self.cutoffs), delta, has_ratio=True)
        return RiskTests([self.risk], starts, seed)

    def looks_out_of_reach(self) -> bool:
        estimates = self.risk.estimates()
        return bool(np.any(estimates >= self.risk.limit) and not np.any(estimates < self.risk.limit))

    def estimated(self) -> np.ndarray:
        """Where the limit holds even if one more unit is all wrong."""
        lost, counted = self.risk.totals()
        return np.asarray(lost + self.per_unit <= self.risk.limit * (counted + self.per_unit))


def candidates_from(scores: Tensor, limit: Limit, rounding: float) -> Tensor:
    """Rising from minus infinity, in equal steps of the objects found. They are of the scores' own type."""
    ordered = scores[scores.isfinite()].double().sort().values
    steps = min(CANDIDATES, len(ordered))
    values = below_ties(ordered[torch.arange(steps) * len(ordered) // max(1, steps)], ordered, limit.bound, rounding)
    return torch.cat([scores.new_tensor([-math.inf]), values.to(scores.dtype).sort().values])


def search_for(rows: Counted, rising: Tensor, limit: Limit, bound: int | None) -> Search:
    """Without a `bound` on one unit's objects or boxes, the largest count at each candidate stands in for it."""
    # A unit with nothing to count adds 0 to every sum. Leaving those out changes the sign of no mean.
    rows = select(rows, rows.is_object if limit.is_on_misses else rows.is_box)
    units, unit = rows.unit.unique(return_inverse=True)
    # How many candidates serve each row
    reach = torch.searchsorted(rising, rows.score.to(rising.dtype)).clamp(min=1) * rows.is_box

    def served(is_meant: Tensor) -> Tensor:
        cells = unit[is_meant] * (len(rising) + 1) + reach[is_meant]
        counts: Tensor = cells.bincount(minlength=len(units) * (len(rising) + 1)).view(len(units), len(rising) + 1)
        return counts.flip(1).cumsum(1, dtype=torch.int32)[:, :-1]  # from the highest candidate

    if limit.is_on_misses:
        cutoffs, out_of = rising, unit.bincount(minlength=len(units))[:, None].expand(-1, len(rising))
        losses = out_of - served(rows.is_box).flip(1)
    else:
        cutoffs, losses, out_of = rising.flip(0), served(~rows.is_object), served(rows.is_box)
    largest = bound or out_of.numpy().max(0, initial=1)
    objects = rows.unit[rows.is_object]
    per_unit = max(1.0, len(objects) / max(1, len(objects.unique())))
    return Search(cutoffs, Risk(losses, out_of, limit.bound, largest, is_share=True), per_unit)


def boldest_cutoff(search: Search, is_on_misses: bool, delta: float | None, seed: int) -> float | None:
    """None if no candidate passes."""
    passed = search.estimated() if delta is None else search.tests(is_on_misses, delta, seed).passed()
    return float(search.cutoffs[int(np.flatnonzero(passed)[-1])]) if passed.any() else None
