"""Measure a calibration on its own rows, through the code that builds the served sets. The guarantee quotes this."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._fitting.method import Fit
from .._fitting.origin import Origin
from .._promises.evidence import MeanSizes
from .._tasks.base import Rows
from .conformalizer import Conformalizer
from .encoder import Observation, RowEncoder

# A score that differs from its threshold by no more than this share is equal to it. The slack for ties is far larger.
ROUNDING = 1e-12


def left_out_thresholds(encoder: RowEncoder, rows: Rows, fits: Sequence[Fit]) -> Tensor:
    """n x H: what each row would have been served had it not been calibrated on, or NaN where that is not known."""
    thresholds, column = torch.full_like(rows.scores, math.nan, dtype=torch.float64), 0
    for fit in fits:
        width = rows.scores.shape[1] // len(fits)
        if fit.left_out is not None:
            thresholds[fit.left_out.rows, column : column + width] = fit.left_out.thresholds
        column += width
    # The row that sets an order statistic lies exactly on it, and is covered only because it took part.
    is_on_it = ((rows.scores - thresholds).abs() <= ROUNDING * rows.scores.abs()) & thresholds.isfinite()
    _, value, counts = rows.scores[is_on_it].unique(return_inverse=True, return_counts=True)
    thresholds[is_on_it] = thresholds[is_on_it].masked_fill(counts[value] == 1, -math.inf)
    for extractor, columns in zip(encoder.extractors, rows.reduced, strict=True):
        if (is_unknown := extractor.is_unknown(columns)) is not None:
            thresholds[is_unknown[:, None] & ~thresholds.isnan()] = math.inf
    return thresholds


def mean_sizes(served: Conformalizer, static: Conformalizer, probe: Observation, origin: Origin) -> MeanSizes:
    """The size of each of the probe's sets under both. `origin` is that of all rows, which says what each weighs."""
    sizes = []
    for each in (served, static):
        seen = probe.seen if each.encoder.extractors else probe.seen._replace(supplied=())
        sets = each.propose(seen, each.encoder.draw_for(probe.origin), "float64").sets()
        sizes.append(each.encoder.task.sizes(sets).double())
    weight = origin.sample.bincount(origin.weights())
    if probe.origin.stands_for is None:
        return MeanSizes(sizes[0], sizes[1], weight[probe.origin.sample], probe.origin)
    per_position = weight / origin.sample.bincount(origin.stands_for)
    return MeanSizes(sizes[0], sizes[1], per_position[probe.origin.sample] * probe.origin.stands_for, probe.origin)
