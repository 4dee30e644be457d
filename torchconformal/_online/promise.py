"""The guarantee of an online predictor, in words."""

from typing import Any

from .._calibration.conformalizer import Conformalizer
from .adapter import Adapter


def online_guarantee(conformalizer: Conformalizer, adapter: Adapter[Any]) -> str:
    task, options = conformalizer.encoder.task, conformalizer.encoder.options
    statement = task.statement.format(share=f"at least {100 * (1 - adapter.alpha):g}%")
    where = "for each true class" if task.options.by_class else "overall and in each of five bands of difficulty"
    lines = [
        f"Proved for any sequence of data, however it drifts: in the long run, {statement}.",
        f"That holds in each series, {where}, among the rows whose truth comes.",
        "The extra misses along the way are at most a number that grows with the largest error and the longest delay "
        "of a label, and not with time.",
        *task.averaging,
        *(["Truth that comes in several parts counts as one sample for each."] if adapter.pools_entries else []),
        "Not promised:",
        "- Any one stretch of time. After a sudden change, coverage falls until enough truth has come.",
        "- Rows whose truth never comes" + (", or comes only in part." if task.options.joint else "."),
        "- Any single input, or your own groups. To keep the promise in a group, make it a series.",
    ]
    if options.batches.weights is not None or options.batches.clusters is not None:
        lines.append("- The calibration's weights or clusters: here every row counts the same.")
    if options.threshold.delta is not None or options.threshold.floor is not None:
        lines.append("- The calibration's delta or floor, which only set where it starts.")
    return "\n".join(lines)
