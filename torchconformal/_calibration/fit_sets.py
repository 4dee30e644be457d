"""From all rows of a pass to a conformalizer of sets: a rule for each head and level, and their guarantee."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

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


def fit_coverage(collected: Collected) -> FitResult:
    rows, options, precision = collected.rows, collected.scorer.options, collected.precision
    is_held_out = rows.origin.is_held_out(options.threshold.seed)
    scorer, trusts = collected.scorer.finish(rows, summarize_data(collected.scorer, rows.origin, is_held_out))
    task, trust = scorer.set_task, dict(zip(options.alphas, trusts, strict=True))
    fits = {alpha: _fit_rules(scorer, rows, alpha, trust[alpha], is_held_out) for alpha in options.alphas}
    rules = {alpha: tuple(fit.rule for fit in own) for alpha, own in fits.items()}
    left_out = {alpha: _left_out_thresholds(scorer, rows, own) for alpha, own in fits.items()}

    # The rules are now final. Trying them on the probe shows their sizes, and what to add when the model runs in half
    # precision, and gives `online()` its start. The full method is too slow for all but the first.
    is_slow = options.method.solves_for_each_input
    whole_rows = [select(collected.probes[0], slice(SLOW_PROBE_ROWS))] if is_slow else collected.probes
    probes = [ServedProbe(scorer, each) for each in whole_rows]
    tried = copy.deepcopy(rules) if is_slow else rules  # since its rules draw random numbers as they serve
    probe, sets = probes[0], {alpha: _sets(probes[0], tried, alpha) for alpha in options.alphas}
    rounding = None if is_slow else RoundingTrial(probe)

    levels = []
    for alpha, own in fits.items():
        evidence = _evidence(scorer, rows, left_out, alpha)
        if evidence and not is_slow and len(probes) == 1 and any(not fit.head.plan.method.is_static for fit in own):
            evidence = evidence._replace(sizes=_mean_sizes(probe, sets[alpha], rows, alpha, is_held_out))
        setting = _setting(scorer, rows, trust[alpha], collected.ignored, alpha)
        setting = setting._replace(class_names=collected.readout.class_names)
        summary = summarize(own, rows.origin, replace(options.threshold, alpha=alpha), setting, evidence)
        allowance = (
            None if rounding is None else rounding.allowance(rules[alpha], alpha, summary.rank, rows.origin.size)
        )
        baseline = None
        if isinstance(task, OnlineTask) and not is_slow:
            baseline = task.baseline(alpha, sets[alpha], probe.rows.target, rows.scores)
        tails = tuple(fit.tails for fit in own if fit.tails is not None)
        summary = with_precision(summary, precision, has_allowance=allowance is not None)
        levels.append(Level(alpha, rules[alpha], summary, tails if len(tails) == len(own) else (), allowance, baseline))

    served, first = levels[0], fits[levels[0].alpha]
    all_sets = [sets[served.alpha], *(_sets(each, tried, served.alpha) for each in probes[1:])]
    miscoverage = task.sides_sharing_alpha * sum(1 - fit.in_sample_coverage for fit in first) / len(first)
    figures = {
        "rank": served.summary.rank,
        "shift": served.summary.shift,
        "in_sample_calibration_coverage": 1 - miscoverage,
        "set_size": float(torch.cat([task.sizes(each).double() for each in all_sets]).mean()),
    }
    warning = task.sanity_warning(rows, first[0].head.fitted) if rows.origin.size >= MIN_ROWS_TO_WARN else None
    warning = warning or task.scale_warning(collected.probes[0].outputs.output, collected.probes[0].target)
    return FitResult(collected.conformalizer(scorer, levels, probe), figures, warning)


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


def _sets(probe: ServedProbe, rules: dict[float, tuple[Rule, ...]], alpha: float) -> Any:
    """A level's sets also hold those of the levels that allow more misses."""
    return probe.result(rules[alpha], [probe.thresholds(own) for other, own in rules.items() if other >= alpha])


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


def _evidence(scorer: Scorer, rows: Rows, left_out: dict[float, Tensor], alpha: float) -> Evidence | None:
    """What became of the calibration's own rows, through the code that builds the served sets."""
    task = scorer.set_task
    nested = [each.nan_to_num(-math.inf, math.inf, -math.inf) for other, each in left_out.items() if other >= alpha]
    if (covered := task.covers(rows, nested)) is None:
        return None
    is_unknown = (left_out[alpha].isnan() & ~rows.scores.isnan()).view(*covered.shape, -1).any(2)
    return Evidence(covered.masked_fill(is_unknown, math.nan), rows.origin, is_flawless=task.is_flawless(rows))


def _mean_sizes(probe: ServedProbe, sets: Any, rows: Rows, alpha: float, is_held_out: Tensor) -> MeanSizes:
    """The size of each of the probe's `sets`, and of the set that a static threshold gives in its place."""
    static, origin, own = probe.scorer.as_static(), rows.origin, probe.rows.origin
    with quietly():
        rules = [fit.rule for fit in _fit_rules(static, rows._replace(reduced=()), alpha, [], is_held_out)]
    thresholds = thresholds_of(rules, static.features((), probe.predictions.output))
    static_sets = static.task.builder.build(probe.predictions, [thresholds], probe.rows.outputs.output.dtype)
    served_sizes, static_sizes = (static.set_task.sizes(each).double() for each in (sets, static_sets))
    weight = origin.sample.bincount(origin.weights())
    if own.stands_for is None:
        return MeanSizes(served_sizes, static_sizes, weight[own.sample], own)
    per_position = weight / origin.sample.bincount(origin.stands_for)
    return MeanSizes(served_sizes, static_sizes, per_position[own.sample] * own.stands_for, own)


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
