"""How far thresholds must rise for a model that computes in half precision or TF32.

Rounding pushes as many scores into the sets as out of them, and so mostly costs nothing. It does cost where many
rows sit on their threshold, as when inputs repeat, or where a threshold leans on differences no larger than the
rounding. Both show when some calibration rows are served again with noise of that size.

No allowance helps where half precision cannot even hold the outputs, as for predictions near 1,000 that are good to
within 1. That shows when the rows are served with their outputs rounded, and serving then warns.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from .._core.devices import CPU, HALF_DTYPES, Precision
from .._core.randomness import Stream, generator
from .conformalizer import Conformalizer, Level
from .observation import Observation, RowOutputs
from .scorer import Scorer

PAIRS = 2
# The relative error of a network's results in bfloat16: that of one rounding, 2^-8, grown over its layers.
BFLOAT16_ERROR = 2**-6
# Rounding may cost this share of alpha. A larger loss counts if it is larger by this many standard errors.
NEGLIGIBLE_LOSS = 0.05
MIN_EVIDENCE = 2.0
# Rounded outputs do harm if they change the outcome for this share of alpha, and for this many rows.
HARMFUL_CHANGE, MIN_CHANGED_ROWS = 0.25, 5


def with_allowances(levels: list[Level], scorer: Scorer, probe: Observation, size: int) -> list[Level]:
    """Give each level what keeps its coverage in bfloat16, if it needs anything. `size` rows were calibrated on."""
    versions = [scorer.reduce(each).rows for each in chain([probe], _rounded(probe, scorer))]
    allowed = []
    for level in levels:
        placed = level.on(CPU)
        exact, *noisy = (placed.excess(scorer, version) for version in versions)
        # A fit passes exactly through as many rows as its rank, and noise uncovers half of those. New rows do not lie
        # on the fit, so that loss is not real.
        tolerated = NEGLIGIBLE_LOSS * level.alpha + level.summary.rank / size / 2
        allowance = torch.stack([_allowance(exact, each, tolerated) for each in noisy]).amax(0)
        allowed.append(level._replace(allowance=allowance if allowance.any() else None))
    return allowed


def too_coarse(conformalizer: Conformalizer, probe: Observation) -> tuple[Precision, ...]:
    """The half precisions whose rounding of the outputs changes what becomes of many rows, for better or worse."""
    served, output, alpha = conformalizer.on(CPU), probe.outputs.output, conformalizer.levels[0].alpha
    scorer, own = served.scorer, served.summary.precision
    if scorer.options.method.solves_for_each_input or not output.is_floating_point() or own == "bfloat16":
        return ()

    def excess_and_count(output: Tensor) -> tuple[Tensor, int]:
        rows = served.with_thresholds(probe.outputs._replace(output=output), scorer.draw_for(probe.origin), "bfloat16")
        loss, counts = scorer.task.losses(scorer.task.judge(rows.sets(), probe.target))
        return (loss - alpha).where(counts, 0), int(counts.sum())

    exact, count = excess_and_count(output)

    def does_harm(dtype: torch.dtype) -> bool:
        rounded = output.to(dtype).to(output.dtype)
        # An overflow shows by itself, as an infinite interval.
        changed = (excess_and_count(rounded.where(rounded.isfinite(), output))[0] - exact).abs().sum()
        return bool(changed > max(MIN_CHANGED_ROWS, HARMFUL_CHANGE * alpha * count))

    return tuple(each for each, dtype in HALF_DTYPES.items() if each != own and does_harm(dtype))


def _allowance(exact: Tensor, noisy: Tensor, tolerated: float) -> Tensor:
    """For each column of scores. The arguments say by how much each exceeds its threshold, or hold NaN."""
    tolerated_rows = tolerated * (~exact.isnan()).sum(0)
    lost, gained = ((exact <= 0) & (noisy > 0)).sum(0), ((exact > 0) & (noisy <= 0)).sum(0)
    is_needed = lost - gained > tolerated_rows + MIN_EVIDENCE * (lost + gained).sqrt()
    must_cover = ((exact <= 0).sum(0) - tolerated_rows).ceil().long().clamp(min=1)
    return noisy.where(is_needed, 0).sort(0).values.gather(0, must_cover[None] - 1)[0].clamp(min=0)


def _rounded(probe: Observation, scorer: Scorer) -> Iterator[Observation]:
    """Pairs of versions with opposite errors, so that one of each pair errs to the side that costs coverage."""
    draws, task = generator(scorer.options.threshold.seed, Stream.ROUNDING), scorer.task
    output, penultimate, supplied, *_ = probe.outputs
    logits = output.float().log() if task.form.is_probability else output
    for _ in range(PAIRS):
        # A regressor's offset is usually added last, in full precision.
        output_error = _relative_error(logits, draws, is_offset_exact=task.has_targets_units)
        feature_error = 0 if penultimate is None else _relative_error(penultimate, draws, is_offset_exact=False)
        for sign in (1, -1):
            moved = logits * (1 + sign * output_error)
            features = None if penultimate is None else penultimate * (1 + sign * feature_error)
            yield probe._replace(
                outputs=RowOutputs(moved.exp() if task.form.is_probability else moved, features, supplied)
            )


def _relative_error(values: Tensor, draws: np.random.Generator, is_offset_exact: bool) -> Tensor:
    """Random noise. The part of a value that all rows share gets the same noise in each, as real rounding would."""
    common_share = (values.nanmedian(0).values / values).nan_to_num(0).clamp(0, 1)
    own, common = (draws.standard_normal(shape, dtype=np.float32) for shape in (values.shape, values.shape[1:]))
    return BFLOAT16_ERROR * torch.from_numpy(own).lerp(
        torch.from_numpy(common * (not is_offset_exact)), common_share.float()
    )
