"""The guarantee of an online predictor, in words."""

from typing import Any

import numpy as np

from .._calibration.conformalizer import Conformalizer
from .adapter import Adapter


def online_guarantee(conformalizer: Conformalizer, adapter: Adapter[Any]) -> str:
    task, options = conformalizer.encoder.task, conformalizer.encoder.options
    statement = task.statement.format(share=f"at least {100 * (1 - adapter.alpha):g}%")
    edges, measure = adapter.band_edges, "confidence" if task.classes else "width"
    where = (
        "overall"
        if np.allclose(edges, edges[:, :1], 1e-4, 0)
        else f"overall and in each of five bands of difficulty, by the calibrated {measure}"
    )
    where = "for each true class" if task.options.by_class else where
    lines = [
        f"Proved for any sequence with bounded errors, however it drifts: in the long run, {statement}.",
        f"That holds in each series, {where}, among the rows whose truth comes.",
        "The extra misses along the way are at most a number that grows with the largest error and the longest delay "
        "of a label, and not with time.",
        *task.averaging,
        *(["Truth that comes in several parts counts as one sample for each."] if adapter.pools_entries else []),
        "Not promised:",
        "- Any one stretch of time. After a sudden change, coverage falls until enough truth has come.",
        "- A series with few labels, which has had no long run.",
        "- Rows whose truth never comes" + (", or comes only in part." if task.options.joint else "."),
        "- Any single input, or your own groups. To keep the promise in a group, make it a series.",
    ]
    if task.classes and not task.has_several_scores_a_row:
        lines.append("- True labels that the model masks or gives a probability of 0: their error has no bound.")
    if options.batches.weights is not None or options.batches.clusters is not None:
        lines.append("- The calibration's weights or clusters: here every row counts the same.")
    if options.threshold.delta is not None or options.threshold.floor is not None:
        lines.append("- The calibration's delta or floor, which only set where it starts.")
    return "\n".join(lines)
