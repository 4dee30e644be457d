"""From all rows of a pass to a conformalizer: a table for each head, and a rule for each table and level."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

from torch import Tensor

from .._devices import CPU, Precision
from .._fitting.fit import fit_rule
from .._fitting.order_statistics import rows_needed
from .._fitting.pooled import fit_jointly, fit_shared
from .._fitting.table import Fit, Table
from .._fitting.threshold_options import FULL, ThresholdOptions
from .._model.readout import Readout
from .._promises.calibration import summarize
from .._promises.claims import Setting
from .._tasks.base import MIN_ROWS_TO_DOUBT, Rows, Task
from ..features._base import Census
from .baseline import Baseline
from .checksums import Sketch
from .conformalizer import Conformalizer, Level
from .encoder import Observation, RowEncoder, features_of
from .rounding import with_allowances


class FitResult(NamedTuple):
    conformalizer: Conformalizer
    in_sample_coverage: float  # of the first level
    doubt: str | None  # why the model looks wrong for its targets. The caller knows when to say so.


def fit_calibration(
    encoder: RowEncoder,
    rows: Rows,
    ignored: int,
    probe: Observation,
    readout: Readout,
    fingerprint: str,
    precision: Precision,
) -> FitResult:
    """`ignored` rows had no target, and are not among `rows`."""
    options, task, origin = encoder.options, encoder.task, rows.origin
    alphas = tuple(alpha / _sides_sharing_alpha(task) for alpha in options.alphas)
    is_held_out, cluster = origin.is_held_out(options.threshold.seed), origin.units()[0]
    dependent = cluster if origin.has_dependent_rows else None
    census = Census(is_held_out, origin.effective_size(), alphas, dependent, options.threshold.is_published)
    encoder, usable = encoder.finish(rows, census)

    asked = zip(options.alphas, usable, strict=True)
    results = [_fit_level(encoder, rows, ignored, is_held_out, alpha, flags) for alpha, flags in asked]
    levels, (_, fits) = [level for level, _ in results], results[0]
    # The rules are now final. Trying them on the probe shows what to add when the model runs in half precision, and
    # gives `online()` its start. The full method is too slow for that.
    is_probed = options.threshold.correction not in FULL
    levels = with_allowances(levels, encoder, probe, origin.size) if is_probed else levels
    levels = [_with_precision(level, precision) for level in levels]
    conformalizer = Conformalizer(encoder, tuple(levels), readout, (fingerprint,), Sketch.of(origin))
    if is_probed:
        levels = [level._replace(baseline=_baseline(conformalizer.at(level.alpha), rows, probe)) for level in levels]

    doubt = task.doubt(rows, fits[0].fitted) if origin.size >= MIN_ROWS_TO_DOUBT else None
    doubt = doubt or task.doubt_of_scale(probe.seen.output, probe.target)
    miscoverage = _sides_sharing_alpha(task) * sum(1 - fit.in_sample_coverage for fit in fits) / len(fits)
    return FitResult(replace(conformalizer, levels=tuple(levels)), 1 - miscoverage, doubt)


def _fit_level(
    encoder: RowEncoder, rows: Rows, ignored: int, is_held_out: Tensor, alpha: float, usable: list[bool]
) -> tuple[Level, list[Fit]]:
    """`usable` says for which extractors there are enough rows."""
    options = replace(encoder.options.threshold, alpha=alpha)
    fits = _fit_rules(encoder, rows, usable, is_held_out, options)
    summary, claims = summarize(fits, rows.origin, options, _setting(encoder, rows, usable, ignored, alpha))
    rules, tails = tuple(fit.rule for fit in fits), tuple(fit.tails for fit in fits if fit.tails is not None)
    return Level(alpha, rules, summary, claims, tails if len(tails) == len(rules) else ()), fits


def _baseline(conformalizer: Conformalizer, rows: Rows, probe: Observation) -> Baseline:
    sets = conformalizer.on(CPU).propose(probe.seen, None, "float64").sets()
    return Baseline.of(conformalizer.encoder.task, conformalizer.levels[0].alpha, sets, probe.target, rows.scores)


def _with_precision(level: Level, precision: Precision) -> Level:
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


def _sides_sharing_alpha(task: Task) -> int:
    return 1 if task.options.joint else task.sides


def _fit_rules(
    encoder: RowEncoder, rows: Rows, usable: list[bool], is_held_out: Tensor, options: ThresholdOptions
) -> list[Fit]:
    """One for each column of scores, of which a classifier has one; or one for them all."""
    task, scores, (expanded, roles) = encoder.task, rows.scores, encoder.for_fitting(rows.reduced, usable)
    label = rows.label if task.options.by_class else None  # a table has labels only if each is to be covered
    origin = rows.origin.with_heaviest(within=label)

    def table_of(target_index: int, scores: Tensor) -> Table:
        features = features_of(expanded, target_index, scores)
        return Table(features, scores, is_held_out, origin, label, rows.is_kept, task.classes, roles=roles)

    if task.options.joint:
        return [fit_jointly(table_of(0, scores[:, 0]), scores, options)]
    options = options.shared_by(task.sides, heads=scores.shape[1])
    if task.form.shares_head:
        return [fit_shared(table_of(0, scores[:, 0]), scores, options)]
    fits = []
    for index, column in enumerate(scores.T.contiguous()):
        table = table_of(index // task.sides, column)
        fits.append(fit_rule(table.subset(~column.isnan()) if column.isnan().any() else table, options))
    return fits


def _setting(encoder: RowEncoder, rows: Rows, usable: list[bool], ignored: int, alpha: float) -> Setting:
    task, extractors = encoder.task, list(compress(encoder.extractors, usable))
    sizes = [size for extractor in extractors for size in extractor.group_sizes]
    if task.options.by_class and rows.label is not None:
        sizes += rows.label.bincount().tolist()
    needed = rows_needed(alpha / task.sides)  # smaller ones have infinite thresholds
    is_missing, limits = rows.scores.isnan(), []
    if task.options.joint and is_missing.any():
        limits.append("Only the targets that are present count, so a sample with none missing gets less.")
    elif is_missing.any() or (ignored and not task.classes):
        limits.append("That is for targets like those that were not missing.")
    if task.is_randomized and len(encoder.options.alphas) > 1:
        limits.append("The levels nest by repeating their random draws, so an input that repeats exactly may get less.")
    is_pooled = task.form.shares_head and not task.options.joint
    return Setting(
        statement=task.statement,
        averaging=(*task.averaging, *limits),
        has_fitted_features=any(extractor.is_learned for extractor in extractors),
        label=rows.label,
        smallest_group=min((size for size in sizes if size >= needed), default=None),
        sides=_sides_sharing_alpha(task),
        present_share=1 - float(is_missing.double().mean(0).max()) if is_pooled else 1.0,
    )
