"""From all rows of a pass to a finished calibration."""

from dataclasses import replace

import torch

from .._checks import warn
from .._devices import cpu_by_default
from .._randomness import is_held_out
from .._records import concatenate, select
from .._thresholds.calibration import record
from .._thresholds.fit import fit_rule
from .._thresholds.guarantee import Setting
from .._thresholds.order_statistics import rows_needed
from .._thresholds.sample import Sample, Sampling
from .._thresholds.static import RuleFit
from ..features._base import Census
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
        census = Census(
            is_held_out(rows.position, options.seed), len(rows.position), options.alpha / encoder.task.sides
        )
        pairs = zip(encoder.extractors, rows.reduced, strict=True)
        encoder = replace(encoder, extractors=tuple(each.finish(reduced, census) for each, reduced in pairs))
        fits = _fit_heads(encoder, rows, census)
        summary = record(fits, census.size, options, _setting(encoder, rows))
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


def _fit_heads(encoder: RowEncoder, rows: Rows, census: Census) -> list[RuleFit]:
    task = encoder.task
    options = encoder.options.threshold.shared_by(task.sides, task.targets * task.sides)
    label = rows.label if task.options.by_class else None
    expanded = encoder.expand(rows.reduced)
    roles, fits = encoder.roles(expanded), []
    for target, scores in enumerate(rows.scores.split(task.sides, dim=1)):
        features = features_of(expanded, target, scores)
        for side in scores.T.contiguous():
            sample = Sample(features, side, census.is_held_out, Sampling(), label, rows.is_kept, task.classes, roles)
            fits.append(fit_rule(sample, options))
    return fits


def _setting(encoder: RowEncoder, rows: Rows) -> Setting:
    task = encoder.task
    sizes = [size for extractor in encoder.extractors for size in extractor.group_sizes]
    if task.options.by_class:
        sizes += rows.label.bincount().tolist()
    needed = rows_needed(task.alpha / task.sides)  # smaller ones have infinite thresholds
    return Setting(
        claim=task.claim,
        by_class=task.options.by_class,
        has_learned_features=any(extractor.is_learned for extractor in encoder.extractors),
        has_classes=task.classes > 0,
        smallest_group=min((size for size in sizes if size >= needed), default=None),
    )
