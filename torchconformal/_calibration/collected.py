"""What a pass hands to a fit, and what it gets back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from .._core.devices import Precision
from .._core.origin import Origin
from .._core.outputs.records import Readout
from .._tasks.interface import Rows
from ..features._base import DataSummary
from .conformalizer import Conformalizer, Level
from .data_summaries import Sketch
from .observation import Observation
from .scorer import Scorer


class Collected(NamedTuple):
    """All that is kept of the calibration data."""

    scorer: Scorer
    rows: Rows
    ignored: int  # how many more rows had no target
    probes: list[Observation]  # a few whole rows of each shape
    readout: Readout
    fingerprint: str  # of the model's weights
    precision: Precision

    def conformalizer(self, scorer: Scorer, levels: Sequence[Level]) -> Conformalizer:
        """`scorer` is the finished one."""
        return Conformalizer(scorer, tuple(levels), self.readout, (self.fingerprint,), Sketch.of(self.rows.origin))


class FitResult(NamedTuple):
    conformalizer: Conformalizer
    figures: dict[str, float]  # for the callback to log
    sanity_warning: str | None  # why the model looks wrong for its targets. The caller knows when to say so.


def summarize_data(scorer: Scorer, origin: Origin, is_held_out: Tensor) -> DataSummary:
    options = scorer.options
    return DataSummary(
        is_held_out,
        origin.effective_size(),
        alphas=tuple(alpha / scorer.task.sides_sharing_alpha for alpha in options.alphas),
        cluster=origin.units()[0] if origin.has_dependent_rows else None,
        needs_indicators=options.method.needs_fixed_features,
    )


def with_precision(level: Level, precision: Precision) -> Level:
    summary = replace(level.summary, precision=precision)
    if precision in ("float16", "bfloat16"):
        summary = summary.with_caveat(
            f"It was calibrated in {precision}, and in any other precision it holds by estimate only."
        )
    elif level.allowance is not None:
        summary = summary.with_caveat(
            "Rounding in half precision or TF32 would cost coverage here. Thresholds are raised for that, by estimate "
            "only, so calibrate in the precision that you serve."
        )
    return level._replace(summary=summary)
