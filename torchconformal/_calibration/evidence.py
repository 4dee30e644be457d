"""Measure a calibration on its own rows, through the code that builds the served sets. The guarantee quotes this."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.origin import Origin
from .._fitting.fit import Fit
from .._fitting.guarantees.evidence import MeanSizes
from .._tasks.interface import Rows
from .conformalizer import Conformalizer
from .observation import Observation
from .scorer import Scorer

# A score that differs from its threshold by no more than this share is equal to it. The slack for ties is far larger.
ROUNDING = 1e-12


def left_out_thresholds(scorer: Scorer, rows: Rows, fits: Sequence[Fit]) -> Tensor:
    """n x H: what each row would have been served had it not been calibrated on, or NaN where that is not known."""
    thresholds, column = torch.full_like(rows.scores, math.nan, dtype=torch.float64), 0
    for fit in fits:
        width = rows.scores.shape[1] // len(fits)
        if fit.left_out is not None:
            thresholds[fit.left_out.rows, column : column + width] = fit.left_out.thresholds
        column += width
    # The row whose score is the order statistic would be missed if it were left out, unless another score ties.
    is_on_it = ((rows.scores - thresholds).abs() <= ROUNDING * rows.scores.abs()) & thresholds.isfinite()
    _, value, counts = rows.scores[is_on_it].unique(return_inverse=True, return_counts=True)
    thresholds[is_on_it] = thresholds[is_on_it].masked_fill(counts[value] == 1, -math.inf)
    for extractor, columns in zip(scorer.extractors, rows.reduced, strict=True):
        if (is_unknown := extractor.is_unknown(columns)) is not None:
            thresholds[is_unknown[:, None] & ~thresholds.isnan()] = math.inf
    return thresholds


def mean_sizes(served: Conformalizer, static: Conformalizer, probe: Observation, origin: Origin) -> MeanSizes:
    """The size of each of the probe's sets under both. `origin` is that of all rows, which says what each weighs."""
    sizes = []
    for each in (served, static):
        outputs = probe.outputs if each.scorer.extractors else probe.outputs._replace(supplied=())
        sets = each.with_thresholds(outputs, each.scorer.draw_for(probe.origin), "float64").sets()
        sizes.append(each.scorer.set_task.sizes(sets).double())
    weight = origin.sample.bincount(origin.weights())
    if probe.origin.stands_for is None:
        return MeanSizes(sizes[0], sizes[1], weight[probe.origin.sample], probe.origin)
    per_position = weight / origin.sample.bincount(origin.stands_for)
    return MeanSizes(sizes[0], sizes[1], per_position[probe.origin.sample] * probe.origin.stands_for, probe.origin)
