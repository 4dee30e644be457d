"""From all rows of a pass to a finished calibration."""

from dataclasses import replace

import torch

from .._checks import warn
from .._devices import cpu_by_default
from .._randomness import is_held_out
from .._records import concatenate, select
from .._thresholds.calibration import Setting, record
from .._thresholds.fit import RuleFit, Sample, fit_rule
from .._thresholds.order_statistics import rows_needed
from .accumulator import empty_loader_error
from .encoder import RowEncoder, broken_rows_error, features_of
from .finished import FinishedCalibration
from .records import Block, Rows


def fit_calibration(
    encoder: RowEncoder, blocks: list[Block], layer: str | None, weights: str
) -> tuple[FinishedCalibration, float]:
    """The calibration, and the share of its own sample that it covers."""
    with cpu_by_default():
        rows, options = _merge(blocks), encoder.options.threshold
        is_held, alpha = is_held_out(rows.position, options.seed), options.alpha / encoder.task.sides
        pairs = zip(encoder.extractors, rows.reduced, strict=True)
        encoder = replace(encoder, extractors=tuple(each.finish(reduced, is_held, alpha) for each, reduced in pairs))
        fits = _fit_heads(encoder, rows)
        summary = record(fits, len(is_held), options, _setting(encoder, rows, fits[0].correction))
    miscoverage = sum(1 - fit.in_sample_coverage for fit in fits) / encoder.task.targets
    return FinishedCalibration(encoder, tuple(fit.rule for fit in fits), layer, summary, (weights,)), 1 - miscoverage


def _merge(blocks: list[Block]) -> Rows:
    broken_batches = torch.cat([block.broken_batches for block in blocks])
    if len(broken_batches):
        raise broken_rows_error(broken_batches)
    rows = concatenate([block.rows for block in blocks])
    if len(rows.position) == 0:
        raise empty_loader_error()
    ignored = sum(block.ignored for block in blocks)
    if ignored:
        warn(f"{ignored} calibration rows have the label -100 (ignore_index) and are left out.")
    return rows if (rows.position.diff() > 0).all() else select(rows, rows.position.argsort())


def _fit_heads(encoder: RowEncoder, rows: Rows) -> list[RuleFit]:
    """The sides of a target share alpha, and all heads share delta."""
    task, options = encoder.task, encoder.options.threshold
    delta = None if options.delta is None else options.delta / (task.targets * task.sides)
    options = replace(options, alpha=options.alpha / task.sides, delta=delta)
    label = rows.label if task.options.by_class else None
    expanded = encoder.expand(rows.reduced)
    is_noisy = encoder.noisy_columns(expanded)
    fits = []
    for target, scores in enumerate(rows.scores.split(task.sides, dim=1)):
        features = features_of(expanded, target, scores)
        for side in scores.T.contiguous():
            fits.append(fit_rule(Sample(features, side, rows.position, label, task.classes, is_noisy), options))
    return fits


def _setting(encoder: RowEncoder, rows: Rows, correction: str) -> Setting:
    task = encoder.task
    sizes = [size for extractor in encoder.extractors for size in extractor.group_sizes]
    if task.options.by_class and correction != "holdout":  # which proves each class's coverage
        sizes += rows.label.bincount().tolist()
    needed = rows_needed(task.alpha / task.sides)  # smaller ones have infinite thresholds
    return Setting(
        by_class=task.options.by_class,
        targets=task.targets,
        has_learned_features=any(extractor.is_learned for extractor in encoder.extractors),
        smallest_group=min((size for size in sizes if size >= needed), default=None),
    )
