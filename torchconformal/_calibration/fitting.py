"""From all rows of a pass to a finished calibration."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import warn
from .._devices import cpu_by_default
from .._model.readout import Readout
from .._precision import Precision
from .._records import concatenate, select
from .._tasks.base import MIN_ROWS_TO_DOUBT, Task
from .._thresholds.calibration import record
from .._thresholds.fit import fit_rule
from .._thresholds.guarantee import Setting
from .._thresholds.options import FULL, ThresholdOptions
from .._thresholds.order_statistics import rows_needed
from .._thresholds.pooled import fit_jointly, fit_shared
from .._thresholds.sample import Sample
from .._thresholds.static import RuleFit
from ..features._base import Census
from .encoder import RowEncoder, broken_rows_error, features_of
from .finished import FinishedCalibration, Level
from .pilot import empty_loader_error
from .records import Block, Observation, Rows
from .rounding import with_allowances


class FitResult(NamedTuple):
    calibration: FinishedCalibration
    in_sample_coverage: float  # of the first level
    doubt: str | None  # why the model looks wrong for its targets. The caller knows when to say so.


def fit_calibration(
    encoder: RowEncoder,
    blocks: list[Block],
    probe: Observation,
    readout: Readout | None,
    weights: str,
    precision: Precision,
) -> FitResult:
    assert readout is not None  # there were batches, since there is an encoder
    options, task = encoder.options, encoder.task
    with cpu_by_default():
        rows = _merge(blocks, encoder)
        sampling, size = rows.origin.sampling(), len(rows.origin.position)
        alphas = tuple(alpha / _sides_sharing_alpha(task) for alpha in options.alphas)
        (number, draws), is_held_out = sampling.draws(size), rows.origin.is_held_out(options.threshold.seed)
        census = Census(
            is_held_out, sampling.effective_size(size), alphas, None if sampling.cluster is None else number
        )
        pairs = zip(encoder.extractors, rows.reduced, strict=True)
        encoder = replace(encoder, extractors=tuple(each.finish(reduced, census) for each, reduced in pairs))

        levels, all_fits = [], []
        for alpha in options.alphas:
            threshold = replace(options.threshold, alpha=alpha)
            all_fits.append(fits := _fit_heads(encoder, rows, census.is_held_out, threshold))
            summary = record(fits, draws, threshold, _setting(encoder, rows, alpha))
            levels.append(Level(alpha, tuple(fit.rule for fit in fits), replace(summary, precision=precision)))
        if options.threshold.correction not in FULL:  # which would solve an LP for each row of the probe
            levels = with_allowances(levels, encoder, probe, size)
        levels = [_with_precision_caveat(level, precision) for level in levels]

        fits = all_fits[0]
        doubt = task.doubt(rows.scored, fits[0].fitted) if size >= MIN_ROWS_TO_DOUBT else None
    miscoverage = _sides_sharing_alpha(task) * sum(1 - fit.in_sample_coverage for fit in fits) / len(fits)
    return FitResult(FinishedCalibration(encoder, tuple(levels), readout, (weights,)), 1 - miscoverage, doubt)


def _with_precision_caveat(level: Level, precision: Precision) -> Level:
    if precision in ("float16", "bfloat16"):
        caveat = f"It was calibrated in {precision}, and in any other precision it holds by estimate only."
    elif level.allowance is not None:
        caveat = (
            "Rounding in half precision or TF32 would cost coverage here. Thresholds are raised for that, by estimate "
            "only, so calibrate in the precision that you serve."
        )
    else:
        return level
    return level._replace(summary=level.summary.with_caveat(caveat))


def _merge(blocks: list[Block], encoder: RowEncoder) -> Rows:
    broken_batches = torch.cat([block.broken_batches for block in blocks])
    if len(broken_batches):
        raise broken_rows_error(broken_batches)
    rows = concatenate([block.rows for block in blocks])
    position, task = rows.origin.position, encoder.task
    if len(position) == 0:
        raise empty_loader_error()
    ignored = sum(block.ignored for block in blocks)
    if ignored and not task.form.has_positions and (message := task.ignored_warning(ignored)):
        warn(message)
    return rows if (position.diff() >= 0).all() else select(rows, position.argsort(stable=True))


def _sides_sharing_alpha(task: Task) -> int:
    return 1 if task.options.joint else task.sides


def _fit_heads(encoder: RowEncoder, rows: Rows, is_held_out: Tensor, options: ThresholdOptions) -> list[RuleFit]:
    task, (scores, _, label, is_kept, *_) = encoder.task, rows.scored
    expanded = encoder.expand(rows.reduced)

    def sample_of(target: int, scores: Tensor) -> Sample:
        features, by_class = features_of(expanded, target, scores), label if task.options.by_class else None
        sampling, roles = rows.origin.sampling().with_heaviest(), encoder.roles(expanded)
        return Sample(features, scores, is_held_out, sampling, by_class, is_kept, task.classes, roles)

    if task.options.joint:
        return [fit_jointly(sample_of(0, scores[:, 0]), scores, options)]
    options = options.shared_by(task.sides, heads=scores.shape[1])
    if task.form.shares_head:
        return [fit_shared(sample_of(0, scores[:, 0]), scores, options)]
    fits = []
    for head, column in enumerate(scores.T.contiguous()):
        sample = sample_of(head // task.sides, column)
        fits.append(fit_rule(sample.subset(~column.isnan()) if column.isnan().any() else sample, options))
    return fits


def _setting(encoder: RowEncoder, rows: Rows, alpha: float) -> Setting:
    task = encoder.task
    sizes = [size for extractor in encoder.extractors for size in extractor.group_sizes]
    if task.options.by_class and rows.scored.label is not None:
        sizes += rows.scored.label.bincount().tolist()
    needed = rows_needed(alpha / task.sides)  # smaller ones have infinite thresholds
    return Setting(
        claim=task.claim,
        averaging=(*task.averaging, *_limits(encoder, rows)),
        has_clusters=rows.origin.cluster is not None,
        has_several_rows=rows.origin.stands_for is not None,
        has_weights=rows.origin.importance is not None,
        has_groups=any(extractor.is_group for extractor in encoder.extractors),
        by_class=task.options.by_class,
        has_learned_features=any(extractor.is_learned for extractor in encoder.extractors),
        has_classes=task.classes > 0,
        smallest_group=min((size for size in sizes if size >= needed), default=None),
    )


def _limits(encoder: RowEncoder, rows: Rows) -> Iterator[str]:
    """What else narrows the promise."""
    task = encoder.task
    if rows.scored.scores.isnan().any():
        if task.options.joint:
            yield "Only the targets that are present count, so a sample with none missing gets less."
        else:
            yield "That is for targets like those that were not missing."
    if task.is_randomized and len(encoder.options.alphas) > 1:
        yield "The levels nest by repeating their random draws, so an input that repeats exactly may get less."
