"""From all rows of a pass to a conformalizer of sets: a rule for each head and level, and their guarantee."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import torch
from torch import Tensor

from .._core.checks import quietly
from .._core.columns import select
from .._core.devices import CPU
from .._core.origin import Origin
from .._fitting.fit import Fit
from .._fitting.guarantees.calibration import Calibration, summarize
from .._fitting.guarantees.claims import Setting
from .._fitting.guarantees.evidence import Evidence, MeanSizes
from .._fitting.order_statistics import rows_needed
from .._fitting.table import Table
from .._tasks.interface import Rows
from .._tasks.results.online_baseline import Baseline
from .._tasks.set_task import MIN_ROWS_TO_WARN
from .collected import Collected, FitResult, summarize_data, with_precision
from .conformalizer import Conformalizer, Level
from .half_precision import with_allowances
from .observation import Observation
from .scorer import Scorer, features_of

# A score that differs from its threshold by no more than this share is equal to it. The slack for ties is far larger.
ROUNDING = 1e-12
# A method that solves a problem for each input is tried on this many rows, for its mean size.
SLOW_PROBE_ROWS = 64


def left_out_thresholds(scorer: Scorer, rows: Rows, fits: Sequence[Fit]) -> Tensor:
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
    for extractor, columns in zip(scorer.extractors, rows.reduced, strict=True):
        if (is_unknown := extractor.is_unknown(columns)) is not None:
            thresholds[is_unknown[:, None] & ~thresholds.isnan()] = math.inf
    return thresholds


def mean_sizes(served: Conformalizer, static: Conformalizer, probe: Observation, origin: Origin) -> MeanSizes:
    """The size of each of the probe's sets under both. `origin` is that of all rows, which says what each weighs."""
    sizes = []
    for each in (served, static):
        outputs = probe.outputs if each.scorer.extractors else probe.outputs._replace(supplied=())
        sets = each.with_thresholds(outputs, each.scorer.draw_for(probe.origin), "float64").sets()
        sizes.append(each.scorer.set_task.sizes(sets).double())
    weight = origin.sample.bincount(origin.weights())
    if probe.origin.stands_for is None:
        return MeanSizes(sizes[0], sizes[1], weight[probe.origin.sample], probe.origin)
    per_position = weight / origin.sample.bincount(origin.stands_for)
    return MeanSizes(sizes[0], sizes[1], per_position[probe.origin.sample] * probe.origin.stands_for, probe.origin)


def fit_coverage(collected: Collected) -> FitResult:
    scorer, rows, ignored, probes = collected[:4]
    options, origin, probe = scorer.options, rows.origin, probes[0]
    is_held_out = origin.is_held_out(options.threshold.seed)
    scorer, trusts = scorer.finish(rows, summarize_data(scorer, origin, is_held_out))
    fits = [_fit_rules(scorer, rows, *each, is_held_out) for each in zip(options.alphas, trusts, strict=True)]
    levels = list(map(_level, options.alphas, fits))
    fitted = collected.conformalizer(scorer, levels)

    # The rules are now final. Trying them on the probe shows their sizes, and what to add when the model runs in half
    # precision, and gives `online()` its start. The full method is too slow for that.
    is_probed = not options.method.solves_for_each_input
    left_out = {alpha: left_out_thresholds(scorer, rows, own) for alpha, own in zip(options.alphas, fits, strict=True)}
    for place, (alpha, own, trust) in enumerate(zip(options.alphas, fits, trusts, strict=True)):
        is_adaptive = any(not fit.head.plan.method.is_static for fit in own)
        sized = probe if is_probed and is_adaptive and len(probes) == 1 else None
        evidence = _evidence(fitted.at(alpha), rows, left_out, sized, is_held_out)
        setting = _setting(scorer, rows, trust, ignored, alpha)._replace(class_names=collected.readout.class_names)
        summary = summarize(own, origin, replace(options.threshold, alpha=alpha), setting, evidence)
        levels[place] = levels[place]._replace(summary=summary)
    if is_probed:
        levels = with_allowances(levels, scorer, probe, origin.size)
        levels = [level._replace(baseline=_baseline(fitted.at(level.alpha), rows, probe)) for level in levels]
    conformalizer = replace(fitted, levels=tuple(with_precision(level, collected.precision) for level in levels))

    task = scorer.set_task
    sanity_warning = task.sanity_warning(rows, fits[0][0].head.fitted) if origin.size >= MIN_ROWS_TO_WARN else None
    sanity_warning = sanity_warning or task.scale_warning(probe.outputs.output, probe.target)
    miscoverage = task.sides_sharing_alpha * sum(1 - fit.in_sample_coverage for fit in fits[0]) / len(fits[0])
    record = conformalizer.summary
    figures = {"rank": record.rank, "shift": record.shift, "in_sample_calibration_coverage": 1 - miscoverage}
    figures["set_size"] = _mean_size(conformalizer, probes)
    return FitResult(conformalizer, figures, sanity_warning)


def _level(alpha: float, fits: list[Fit]) -> Level:
    """A level that can serve sets. Its summary is a placeholder, since the real one needs it to serve some first."""
    rules, tails = tuple(fit.rule for fit in fits), tuple(fit.tails for fit in fits if fit.tails is not None)
    return Level(alpha, rules, Calibration(0, 0, alpha, 0.0, "", ""), tails if len(tails) == len(rules) else ())


def _evidence(
    served: Conformalizer, rows: Rows, left_out: dict[float, Tensor], probe: Observation | None, is_held_out: Tensor
) -> Evidence | None:
    """For the first level of `served`, whose sets also hold those of the levels that allow more misses."""
    task, alpha = served.scorer.set_task, served.levels[0].alpha
    nested = [each.nan_to_num(-math.inf, math.inf, -math.inf) for other, each in left_out.items() if other >= alpha]
    if (covered := task.covers(rows, nested)) is None:
        return None
    is_unknown = (left_out[alpha].isnan() & ~rows.scores.isnan()).view(*covered.shape, -1).any(2)
    evidence = Evidence(covered.masked_fill(is_unknown, math.nan), rows.origin, is_flawless=task.is_flawless(rows))
    if probe is None:
        return evidence
    scorer = served.scorer.as_static()
    with quietly():
        level = _level(alpha, _fit_rules(scorer, rows._replace(reduced=()), alpha, [], is_held_out))
    static = replace(served, scorer=scorer, levels=(level,))
    return evidence._replace(sizes=mean_sizes(served.on(CPU), static.on(CPU), probe, rows.origin))


def _mean_size(conformalizer: Conformalizer, probes: list[Observation]) -> float:
    scorer = conformalizer.scorer
    if scorer.options.method.solves_for_each_input:  # a copy, since its rules draw random numbers as they serve
        conformalizer = replace(conformalizer, levels=copy.deepcopy(conformalizer.levels))
        probes = [select(probes[0], slice(SLOW_PROBE_ROWS))]
    served, sizes = conformalizer.on(CPU), []
    for probe in probes:
        sets = served.with_thresholds(probe.outputs, scorer.draw_for(probe.origin), "float64").sets()
        sizes.append(scorer.set_task.sizes(sets).double())
    return float(torch.cat(sizes).mean())


def _baseline(conformalizer: Conformalizer, rows: Rows, probe: Observation) -> Baseline:
    sets = conformalizer.on(CPU).with_thresholds(probe.outputs, None, "float64").sets()
    return conformalizer.scorer.set_task.baseline(conformalizer.levels[0].alpha, sets, probe.target, rows.scores)


def _fit_rules(scorer: Scorer, rows: Rows, alpha: float, trusts: list[float], is_held_out: Tensor) -> list[Fit]:
    """One for each column of scores, of which a classifier has one; or one for them all."""
    task, (for_head, for_learner, roles) = scorer.set_task, scorer.for_fitting(rows.reduced, trusts)
    label = rows.label if task.options.by_class else None  # a table has labels only if each is to be covered
    origin, options = rows.origin.with_heaviest(within=label), replace(scorer.options.threshold, alpha=alpha)
    number = torch.arange(origin.size)

    def table_of(target_index: int, scores: Tensor) -> Table:
        features, extra = (features_of(each, target_index, scores) for each in (for_head, for_learner))
        by_row = scores, is_held_out, origin, label, rows.is_always_covered, number
        return Table(features, *by_row, extra, roles, task.score_kind)

    return task.fit_heads(table_of, rows.scores, options)


def _setting(scorer: Scorer, rows: Rows, trusts: list[float], ignored: int, alpha: float) -> Setting:
    task, extractors = scorer.set_task, list(compress(scorer.extractors, trusts))
    sizes = [group.size for extractor in extractors for group in extractor.groups]
    if task.options.by_class and rows.label is not None:
        sizes += rows.label.bincount().tolist()
    needed = rows_needed(alpha / task.sides)  # smaller ones have infinite thresholds
    is_missing, limits = rows.scores.isnan(), task.limits(rows, ignored)
    if task.is_randomized and len(scorer.options.alphas) > 1:
        limits.append("The levels nest by repeating their random draws, so an input that repeats exactly may get less.")
    is_pooled = task.form.shares_head and task.separate_targets > 0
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
