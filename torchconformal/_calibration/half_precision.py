"""How far thresholds must rise for a model that computes in half precision or TF32.

Rounding pushes as many scores into the sets as out of them, and so mostly costs nothing. It does cost where many
rows sit on their threshold, as when inputs repeat, or where a threshold leans on differences no larger than the
rounding. Both show when some calibration rows are served again with noise of that size.

No allowance helps where half precision cannot even hold the outputs, as for predictions near 1,000 that are good to
within 1. That shows when the rows are served with their outputs rounded, and serving then warns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.devices import HALF_DTYPES, Precision
from .._core.randomness import Stream, generator
from .._fitting.guarantees.calibration import Calibration
from .._fitting.rules.rule import Rule
from .conformalizer import Level
from .observation import Observation, RowOutputs
from .probe import ServedProbe
from .scorer import Scorer

PAIRS = 2
# The relative error of a network's results in bfloat16: that of one rounding, 2^-8, grown over its layers.
BFLOAT16_ERROR = 2**-6
# The usual value of each output or feature is the median of this many of the probe's rows, which are in a random order.
ROWS_FOR_MEDIAN = 128
# Rounding may cost this share of alpha. A larger loss counts if it is larger by this many standard errors.
NEGLIGIBLE_LOSS = 0.05
MIN_EVIDENCE = 2.0
# Rounded outputs do harm if they change the outcome for this share of alpha, and for this many rows.
HARMFUL_CHANGE, MIN_CHANGED_ROWS = 0.25, 5


class RoundingTrial:
    """A probe, and versions of it with noise as large as bfloat16's rounding."""

    def __init__(self, probe: ServedProbe) -> None:
        self._exact = probe
        self._noisy = [ServedProbe(probe.scorer, each) for each in _with_noise(probe.rows, probe.scorer)]

    def allowance(self, rules: tuple[Rule, ...], alpha: float, rank: int, size: int) -> Tensor | None:
        """What keeps the coverage of a fit of that `rank` to `size` rows, or None if it needs nothing."""
        # A fit passes exactly through as many rows as its rank, and noise uncovers half of those. New rows do not lie
        # on the fit, so that loss is not real.
        exact, tolerated = self._exact.excess(rules), NEGLIGIBLE_LOSS * alpha + rank / size / 2
        allowance = torch.stack([_allowance(exact, each.excess(rules), tolerated) for each in self._noisy]).amax(0)
        return allowance if allowance.any() else None


def with_precision(summary: Calibration, precision: Precision, has_allowance: bool = False) -> Calibration:
    summary = replace(summary, precision=precision)
    if precision in HALF_DTYPES:
        return summary.with_caveat(
            f"It was calibrated in {precision}, and in any other precision it holds by estimate only."
        )
    if has_allowance:
        return summary.with_caveat(
            "Rounding in half precision or TF32 would cost coverage here. Thresholds are raised for that, by estimate "
            "only, so calibrate in the precision that you serve."
        )
    return summary


def too_coarse(probe: ServedProbe, levels: Sequence[Level], own: Precision) -> tuple[Precision, ...]:
    """The half precisions whose rounding of the outputs changes what becomes of many rows, for better or worse."""
    scorer, rows, (served, *_) = probe.scorer, probe.rows, levels
    output, alpha = rows.outputs.output, served.alpha
    if scorer.options.method.solves_for_each_input or not output.is_floating_point() or own == "bfloat16":
        return ()

    def excess_and_count(version: ServedProbe) -> tuple[Tensor, int]:
        thresholds = [each.raised(version.thresholds(each.rules), 1.0) for each in levels if each.alpha >= alpha]
        loss, counts = scorer.task.losses(scorer.task.judge(version.result(served.rules, thresholds), rows.target))
        return (loss - alpha).where(counts, 0), int(counts.sum())

    exact, count = excess_and_count(probe)

    def does_harm(dtype: torch.dtype) -> bool:
        rounded = output.to(dtype).to(output.dtype)
        # An overflow shows by itself, as an infinite interval.
        outputs = rows.outputs._replace(output=rounded.where(rounded.isfinite(), output))
        changed = (excess_and_count(ServedProbe(scorer, rows._replace(outputs=outputs)))[0] - exact).abs().sum()
        return bool(changed > max(MIN_CHANGED_ROWS, HARMFUL_CHANGE * alpha * count))

    return tuple(each for each, dtype in HALF_DTYPES.items() if each != own and does_harm(dtype))


def _allowance(exact: Tensor, noisy: Tensor, tolerated: float) -> Tensor:
    """For each column of scores. The arguments say by how much each exceeds its threshold, or hold NaN."""
    tolerated_rows = tolerated * (~exact.isnan()).sum(0)
    lost, gained = ((exact <= 0) & (noisy > 0)).sum(0), ((exact > 0) & (noisy <= 0)).sum(0)
    is_needed = lost - gained > tolerated_rows + MIN_EVIDENCE * (lost + gained).sqrt()
    must_cover = ((exact <= 0).sum(0) - tolerated_rows).ceil().long().clamp(min=1)
    return noisy.where(is_needed, 0).sort(0).values.gather(0, must_cover[None] - 1)[0].clamp(min=0)


def _with_noise(probe: Observation, scorer: Scorer) -> Iterator[Observation]:
    """Pairs of versions with opposite errors, so that one of each pair errs to the side that costs coverage."""
    draws, task = generator(scorer.options.threshold.seed, Stream.ROUNDING), scorer.task
    output, penultimate, supplied, *_ = probe.outputs
    logits = output.float().log() if task.reads_probabilities else output
    # A regressor's offset is usually added last, in full precision.
    output_errors = _relative_errors(logits, draws, is_offset_exact=task.has_targets_units)
    feature_errors: Iterator[Any] = (
        repeat(0) if penultimate is None else _relative_errors(penultimate, draws, is_offset_exact=False)
    )
    for _, output_error, feature_error in zip(range(PAIRS), output_errors, feature_errors, strict=False):
        for sign in (1, -1):
            moved = logits * (1 + sign * output_error)
            features = None if penultimate is None else penultimate * (1 + sign * feature_error)
            yield probe._replace(
                outputs=RowOutputs(moved.exp() if task.reads_probabilities else moved, features, supplied)
            )


def _relative_errors(values: Tensor, draws: np.random.Generator, is_offset_exact: bool) -> Iterator[Tensor]:
    """Random noise. The part of a value that all rows share gets the same noise in each, as real rounding would."""
    usual = values[:ROWS_FOR_MEDIAN].nanmedian(0).values
    common_share = (usual / values).nan_to_num_(0).clamp_(0, 1).float()
    while True:
        own, common = (draws.standard_normal(shape, dtype=np.float32) for shape in (values.shape, values.shape[1:]))
        noise = torch.from_numpy(own).lerp_(torch.from_numpy(common * (not is_offset_exact)), common_share)
        yield noise.mul_(BFLOAT16_ERROR)
