"""From all rows of a pass to a conformalizer of sets: a rule for each head and level, and their guarantee."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.checks import quietly
from .._core.columns import select
from .._fitting.fit import Fit
from .._fitting.guarantees.calibration import summarize
from .._fitting.guarantees.claims import Setting
from .._fitting.guarantees.evidence import Evidence, MeanSizes
from .._fitting.order_statistics import rows_needed
from .._fitting.rules.rule import Rule
from .._fitting.table import Table
from .._tasks.interface import Rows
from .._tasks.set_task import MIN_ROWS_TO_WARN, OnlineTask
from .collected import Collected, FitResult, summarize_data
from .conformalizer import Level, thresholds_of
from .half_precision import RoundingTrial, with_precision
from .probe import ServedProbe
from .scorer import Scorer

# A score that differs from its threshold by no more than this share is equal to it. The slack for ties is far larger.
ROUNDING = 1e-12
# A method that solves a problem for each input is tried on this many rows, for its mean size.
SLOW_PROBE_ROWS = 64


class FittedLevel(NamedTuple):
    """The rules for one alpha, before anything has been said of them."""

    alpha: float
    trusts: list[float]  # of each extractor
    fits: list[Fit]
    left_out: Tensor  # from `_left_out_thresholds`

    @property
    def rules(self) -> tuple[Rule, ...]:
        return tuple(fit.rule for fit in self.fits)


def fit_coverage(collected: Collected) -> FitResult:
    rows, options = collected.rows, collected.scorer.options
    is_held_out = rows.origin.is_held_out(options.threshold.seed)
    scorer, trusts = collected.scorer.finish(rows, summarize_data(collected.scorer, rows.origin, is_held_out))
    fitted = []
    for alpha, own in zip(options.alphas, trusts, strict=True):
        fits = _fit_rules(scorer, rows, alpha, own, is_held_out)
        fitted.append(FittedLevel(alpha, own, fits, _left_out_thresholds(scorer, rows, fits)))

    # Trying the rules on the probe shows their sizes, gives `online()` its start, and shows what to add when the model
    # runs in half precision. A method that solves a problem for each input is only tried for the size that is logged.
    if options.method.solves_for_each_input:
        probes, rounding = [ServedProbe(scorer, select(collected.probes[0], slice(SLOW_PROBE_ROWS)))], None
    else:
        probes = [ServedProbe(scorer, each) for each in collected.probes]
        rounding = RoundingTrial(probes[0])
    levels = [_finished(_nested(fitted, level), collected, probes[0], rounding) for level in fitted]

    task, first, (probe, *_) = scorer.set_task, fitted[0].fits, collected.probes
    sizes = [task.sizes(_sets(each, _nested(fitted, fitted[0]))).double() for each in probes]
    miscoverage = task.sides_sharing_alpha * sum(1 - fit.in_sample_coverage for fit in first) / len(first)
    figures = {
        "rank": levels[0].summary.rank,
        "shift": levels[0].summary.shift,
        "in_sample_calibration_coverage": 1 - miscoverage,
        "set_size": float(torch.cat(sizes).mean()),
    }
    warning = task.sanity_warning(rows, first[0].head.fitted) if rows.origin.size >= MIN_ROWS_TO_WARN else None
    warning = warning or task.scale_warning(probe.outputs.output, probe.target)
    return FitResult(collected.conformalizer(scorer, levels, probes[0]), figures, warning)


def _finished(
    nested: list[FittedLevel], collected: Collected, probe: ServedProbe, rounding: RoundingTrial | None
) -> Level:
    """The first level, with its guarantee and all else that is stored. `rounding` is None for the slow methods."""
    scorer, rows, level = probe.scorer, collected.rows, nested[0]
    alpha, trusts, fits, _ = level
    evidence, allowance, baseline = _evidence(scorer, rows, nested), None, None
    if rounding is not None:
        sets, rank = _sets(probe, nested), max(fit.head.rank for fit in fits)
        allowance = rounding.allowance(level.rules, alpha, rank, rows.origin.size)
        if isinstance(scorer.task, OnlineTask):
            baseline = scorer.task.baseline(alpha, sets, probe.rows.target, rows.scores)
        if evidence and len(collected.probes) == 1 and any(not fit.head.plan.method.is_static for fit in fits):
            evidence = evidence._replace(sizes=_mean_sizes(probe, sets, rows, alpha))
    setting = _setting(scorer, rows, trusts, collected.ignored, alpha)._replace(
        class_names=collected.readout.class_names, is_out_of_fold=collected.readout.is_out_of_fold
    )
    summary = summarize(fits, rows.origin, replace(scorer.options.threshold, alpha=alpha), setting, evidence)
    summary = with_precision(summary, collected.precision, has_allowance=allowance is not None)
    tails = tuple(fit.tails for fit in fits if fit.tails is not None)
    return Level(alpha, level.rules, summary, tails if len(tails) == len(fits) else (), allowance, baseline)


def _nested(fitted: list[FittedLevel], level: FittedLevel) -> list[FittedLevel]:
    """The level itself, and then those that allow more misses, whose sets it also holds."""
    return [level, *(each for each in fitted if each.alpha > level.alpha)]


def _fit_rules(scorer: Scorer, rows: Rows, alpha: float, trusts: list[float], is_held_out: Tensor) -> list[Fit]:
    """One for each column of scores, of which a classifier has one; or one for them all."""
    task, (columns, roles) = scorer.set_task, scorer.for_fitting(rows.reduced, trusts)
    label = rows.label if task.by_class else None  # a table has labels only if each is to be covered
    origin, options = rows.origin.with_heaviest(within=label), replace(scorer.options.threshold, alpha=alpha)
    number = torch.arange(origin.size)

    def table_of(target_index: int, scores: Tensor) -> Table:
        for_head, for_learner = columns.of_target(target_index, scores)
        by_row = scores, is_held_out, origin, label, rows.is_always_covered, number
        return Table(for_head, *by_row, for_learner, roles, task.score_kind)

    return task.fit_heads(table_of, rows.scores, options)


def _sets(probe: ServedProbe, nested: list[FittedLevel]) -> Any:
    return probe.result(nested[0].rules, [probe.thresholds(each.rules) for each in nested])


def _left_out_thresholds(scorer: Scorer, rows: Rows, fits: Sequence[Fit]) -> Tensor:
    """n x H: what each row would have been served had it not been calibrated on, or NaN where that is not known."""
    thresholds, column = torch.full_like(rows.scores, math.nan, dtype=torch.float64), 0
    for fit in fits:
        width = rows.scores.shape[1] // len(fits)
        if fit.left_out is not None:
            thresholds[fit.left_out.rows, column : column + width] = fit.left_out.thresholds
        column += width
    # The row whose score is the order statistic would be missed if it were left out, unless another score ties.
    is_on_it = ((rows.scores - thresholds).abs() <= ROUNDING * rows.scores.abs()) & thresholds.isfinite()
    _, value, counts = rows.scores[is_on_it].unique(return_inverse=True, return_counts=True)
    thresholds[is_on_it] = thresholds[is_on_it].masked_fill(counts[value] == 1, -math.inf)
    if (is_unknown := scorer.is_unknown(rows.reduced)) is not None:
        thresholds[is_unknown & ~thresholds.isnan()] = math.inf
    return thresholds


def _evidence(scorer: Scorer, rows: Rows, nested: list[FittedLevel]) -> Evidence | None:
    """What became of the calibration's own rows, through the code that builds the served sets."""
    task, thresholds = scorer.set_task, [each.left_out.nan_to_num(-math.inf, math.inf, -math.inf) for each in nested]
    if (covered := task.covers(rows, thresholds)) is None:
        return None
    is_unknown = (nested[0].left_out.isnan() & ~rows.scores.isnan()).view(*covered.shape, -1).any(2)
    return Evidence(covered.masked_fill(is_unknown, math.nan), rows.origin, is_flawless=task.is_flawless(rows))


def _mean_sizes(probe: ServedProbe, sets: Any, rows: Rows, alpha: float) -> MeanSizes:
    """The size of each of the probe's `sets`, and of the set that a static threshold gives in its place."""
    static, origin, own = probe.scorer.as_static(), rows.origin, probe.rows.origin
    is_held_out = origin.is_held_out(static.options.threshold.seed)
    with quietly():
        rules = [fit.rule for fit in _fit_rules(static, rows._replace(reduced=()), alpha, [], is_held_out)]
    thresholds = thresholds_of(rules, static.features((), probe.predictions.output))
    static_sets = static.task.builder.build(probe.predictions, [thresholds], probe.rows.outputs.output.dtype)
    served_sizes, static_sizes = (static.set_task.sizes(each).double() for each in (sets, static_sets))
    by_sample = origin.sample.bincount(origin.weights())
    if own.stands_for is None:
        weight = by_sample[own.sample]
    else:
        weight = (by_sample / origin.sample.bincount(origin.stands_for))[own.sample] * own.stands_for
    are_counts = not static.set_task.score_kind.are_widths and bool((served_sizes == served_sizes.round()).all())
    return MeanSizes(served_sizes, static_sizes, weight, own, are_counts)


def _setting(scorer: Scorer, rows: Rows, trusts: list[float], ignored: int, alpha: float) -> Setting:
    task, extractors = scorer.set_task, list(compress(scorer.extractors, trusts))
    sizes = [group.size for extractor in extractors for group in extractor.groups]
    if task.by_class and rows.label is not None:
        sizes += rows.label.bincount().tolist()
    needed = rows_needed(alpha / task.sides)  # smaller ones have infinite thresholds
    is_missing, limits = rows.scores.isnan(), task.limits(rows, ignored)
    if task.is_randomized and len(scorer.options.alphas) > 1:
        limits.append("The levels nest by repeating their random draws, so an input that repeats exactly may get less.")
    is_pooled = task.shares_head and task.separate_targets > 0
    return Setting(
        statement=task.statement,
        averaging=(*task.averaging, *limits),
        has_fitted_features=any(extractor.is_learned for extractor in extractors),
        size_statement=task.size_statement,
        label=rows.label,
        smallest_group=min((size for size in sizes if size >= needed), default=None),
        sides=task.sides_sharing_alpha,
        is_pooled=is_pooled,
        present_share=1 - float(is_missing.double().mean(0).max()) if is_pooled else 1.0,
    )
