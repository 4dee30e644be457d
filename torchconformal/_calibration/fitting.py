"""From all rows of a pass to a conformalizer: a table for each head, and a rule for each table and level."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

from torch import Tensor

from .._fitting.fit import RuleFit, fit_rule
from .._fitting.order_statistics import rows_needed
from .._fitting.pooled import fit_jointly, fit_shared
from .._fitting.table import Table
from .._fitting.threshold_options import FULL, ThresholdOptions
from .._model.readout import Readout
from .._precision import Precision
from .._promises.calibration import record
from .._promises.guarantee import Setting
from .._tasks.base import MIN_ROWS_TO_DOUBT, Rows, Task
from ..features._base import Census
from .conformalizer import Conformalizer, Level
from .encoder import RowEncoder, features_of
from .observations import Observation
from .rounding import with_allowances


class FitResult(NamedTuple):
    conformalizer: Conformalizer
    in_sample_coverage: float  # of the first level
    doubt: str | None  # why the model looks wrong for its targets. The caller knows when to say so.

    def with_caveat(self, caveat: str) -> Self:
        return self._replace(conformalizer=self.conformalizer.with_caveat(caveat))


def fit_calibration(
    encoder: RowEncoder, rows: Rows, probe: Observation, readout: Readout, weights: str, precision: Precision
) -> FitResult:
    options, task, origin = encoder.options, encoder.task, rows.origin
    alphas = tuple(alpha / _sides_sharing_alpha(task) for alpha in options.alphas)
    (number, draws), is_held_out = origin.draws(), origin.is_held_out(options.threshold.seed)
    census = Census(is_held_out, origin.effective_size(), alphas, number if origin.has_dependent_rows else None)
    pairs = zip(encoder.extractors, rows.reduced, strict=True)
    encoder = replace(encoder, extractors=tuple(each.finish(reduced, census) for each, reduced in pairs))

    levels, all_fits = [], []
    for alpha in options.alphas:
        threshold = replace(options.threshold, alpha=alpha)
        all_fits.append(fits := _fit_heads(encoder, rows, is_held_out, threshold))
        summary = record(fits, draws, threshold, _setting(encoder, rows, alpha))
        levels.append(Level(alpha, tuple(fit.rule for fit in fits), replace(summary, precision=precision)))
    if options.threshold.correction not in FULL:  # which would solve an LP for each row of the probe
        levels = with_allowances(levels, encoder, probe, origin.size)
    levels = [_with_precision_caveat(level, precision) for level in levels]

    fits = all_fits[0]
    doubt = task.doubt(rows, fits[0].fitted) if origin.size >= MIN_ROWS_TO_DOUBT else None
    miscoverage = _sides_sharing_alpha(task) * sum(1 - fit.in_sample_coverage for fit in fits) / len(fits)
    return FitResult(Conformalizer(encoder, tuple(levels), readout, (weights,)), 1 - miscoverage, doubt)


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


def _sides_sharing_alpha(task: Task) -> int:
    return 1 if task.options.joint else task.sides


def _fit_heads(encoder: RowEncoder, rows: Rows, is_held_out: Tensor, options: ThresholdOptions) -> list[RuleFit]:
    task, scores, expanded = encoder.task, rows.scores, encoder.expand(rows.reduced)
    label, roles = rows.label if task.options.by_class else None, encoder.roles(expanded)

    def table_of(target: int, scores: Tensor) -> Table:
        features, origin = features_of(expanded, target, scores), rows.origin.with_heaviest()
        return Table(features, scores, is_held_out, origin, label, rows.is_kept, task.classes, roles)

    if task.options.joint:
        return [fit_jointly(table_of(0, scores[:, 0]), scores, options)]
    options = options.shared_by(task.sides, heads=scores.shape[1])
    if task.form.shares_head:
        return [fit_shared(table_of(0, scores[:, 0]), scores, options)]
    fits = []
    for head, column in enumerate(scores.T.contiguous()):
        table = table_of(head // task.sides, column)
        fits.append(fit_rule(table.subset(~column.isnan()) if column.isnan().any() else table, options))
    return fits


def _setting(encoder: RowEncoder, rows: Rows, alpha: float) -> Setting:
    task = encoder.task
    sizes = [size for extractor in encoder.extractors for size in extractor.group_sizes]
    if task.options.by_class and rows.label is not None:
        sizes += rows.label.bincount().tolist()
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
    if rows.scores.isnan().any():
        if task.options.joint:
            yield "Only the targets that are present count, so a sample with none missing gets less."
        else:
            yield "That is for targets like those that were not missing."
    if task.is_randomized and len(encoder.options.alphas) > 1:
        yield "The levels nest by repeating their random draws, so an input that repeats exactly may get less."
