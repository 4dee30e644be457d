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
from .half_precision import too_coarse
from .observation import Observation
from .overview import reference_of
from .probe import ServedProbe
from .scorer import Scorer


class Collected(NamedTuple):
    """All that is kept of the calibration data."""

    scorer: Scorer
    rows: Rows
    ignored: int  # how many more rows had no target
    probes: list[Observation]  # a few whole rows of each shape
    overviews: Observation  # of a few independent samples, for the shift check
    readout: Readout
    fingerprints: tuple[str, ...]  # of the model's weights
    precision: Precision

    def conformalizer(
        self, scorer: Scorer, levels: Sequence[Level], probe: ServedProbe, counted: int | None = None
    ) -> Conformalizer:
        """`scorer` is the finished one. `counted` is how many samples a selector's limit is a share of."""
        readout = self.readout._replace(too_coarse=too_coarse(probe, levels, self.precision))
        reference = reference_of(self.overviews, scorer, probe.rows.outputs.output)
        weights = self.rows.origin.importance
        reference = replace(reference, heaviest=None if weights is None else float(weights.max()), counted=counted)
        return Conformalizer(scorer, tuple(levels), readout, self.fingerprints, Sketch.of(self.rows.origin), reference)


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
