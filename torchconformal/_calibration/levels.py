"""From all rows of a pass to a conformalizer: a table for each head, and a rule for each table and level."""

import math
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import quietly
from .._devices import CPU, Precision
from .._fitting.fit import fit_rule
from .._fitting.method import Fit
from .._fitting.order_statistics import rows_needed
from .._fitting.origin import Origin
from .._fitting.pooled import fit_jointly, fit_shared
from .._fitting.table import Table
from .._model.readout import Readout
from .._promises.calibration import Calibration, summarize
from .._promises.claims import Setting
from .._promises.evidence import Evidence
from .._tasks.base import MIN_ROWS_TO_DOUBT, Rows, Task
from ..features._auto import trust_ramp
from ..features._base import Census
from .baseline import Baseline
from .conformalizer import Conformalizer, Level
from .encoder import Observation, RowEncoder, features_of
from .evidence import left_out_thresholds, mean_sizes
from .rounding import with_allowances
from .sketch import Sketch


class FitResult(NamedTuple):
    conformalizer: Conformalizer
    in_sample_coverage: float  # of the first level
    doubt: str | None  # why the model looks wrong for its targets. The caller knows when to say so.


def fit_calibration(
    encoder: RowEncoder,
    rows: Rows,
    ignored: int,
    probes: list[Observation],
    readout: Readout,
    fingerprint: str,
    precision: Precision,
) -> FitResult:
    """`ignored` rows had no target, and are not among `rows`. `probes` has a few whole rows of each shape."""
    options, origin, probe = encoder.options, rows.origin, probes[0]
    is_held_out = origin.is_held_out(options.threshold.seed)
    encoder, trusts = encoder.finish(rows, _census(encoder, origin, is_held_out))
    fits = [_fit_rules(encoder, rows, *each, is_held_out) for each in zip(options.alphas, trusts, strict=True)]
    levels = list(map(_level, options.alphas, fits))
    draft = Conformalizer(encoder, tuple(levels), readout, (fingerprint,), Sketch.of(origin))

    # The rules are now final. Trying them on the probe shows their sizes, and what to add when the model runs in half
    # precision, and gives `online()` its start. The full method is too slow for that.
    is_probed = not options.method.solves_for_each_input
    left_out = {alpha: left_out_thresholds(encoder, rows, own) for alpha, own in zip(options.alphas, fits, strict=True)}
    for place, (alpha, own, trust) in enumerate(zip(options.alphas, fits, trusts, strict=True)):
        is_adaptive = any(not fit.plan.method.is_static for fit in own)
        sized = probe if is_probed and is_adaptive and len(probes) == 1 else None
        evidence = _evidence(draft.at(alpha), rows, left_out, sized, is_held_out)
        setting = _setting(encoder, rows, trust, ignored, alpha)
        summary = summarize(own, origin, replace(options.threshold, alpha=alpha), setting, evidence)
        levels[place] = levels[place]._replace(summary=summary)
    if is_probed:
        levels = with_allowances(levels, encoder, probe, origin.size)
        levels = [level._replace(baseline=_baseline(draft.at(level.alpha), rows, probe)) for level in levels]
    conformalizer = replace(draft, levels=tuple(_with_precision(level, precision) for level in levels))

    task = encoder.task
    doubt = task.doubt(rows, fits[0][0].fitted) if origin.size >= MIN_ROWS_TO_DOUBT else None
    doubt = doubt or task.doubt_of_scale(probe.seen.output, probe.target)
    miscoverage = _sides_sharing_alpha(task) * sum(1 - fit.in_sample_coverage for fit in fits[0]) / len(fits[0])
    return FitResult(conformalizer, 1 - miscoverage, doubt)


def _census(encoder: RowEncoder, origin: Origin, is_held_out: Tensor) -> Census:
    options = encoder.options
    return Census(
        is_held_out,
        origin.effective_size(),
        alphas=tuple(alpha / _sides_sharing_alpha(encoder.task) for alpha in options.alphas),
        cluster=origin.units()[0] if origin.has_dependent_rows else None,
        needs_indicators=options.method.is_published,
        trust_ramp=trust_ramp(options.maps, options.threshold),
    )


def _level(alpha: float, fits: list[Fit]) -> Level:
    """One that can serve, though nothing has been said of it yet."""
    rules, tails = tuple(fit.rule for fit in fits), tuple(fit.tails for fit in fits if fit.tails is not None)
    return Level(alpha, rules, Calibration(0, 0, alpha, 0.0, "", ""), tails if len(tails) == len(rules) else ())


def _evidence(
    served: Conformalizer, rows: Rows, left_out: dict[float, Tensor], probe: Observation | None, is_held_out: Tensor
) -> Evidence | None:
    """For the first level of `served`, whose sets also hold those of the levels that allow more misses."""
    task, alpha = served.encoder.task, served.levels[0].alpha
    nested = [each.nan_to_num(-math.inf, math.inf, -math.inf) for other, each in left_out.items() if other >= alpha]
    if (covered := task.covers(rows, nested)) is None:
        return None
    is_unknown = (left_out[alpha].isnan() & ~rows.scores.isnan()).view(*covered.shape, -1).any(2)
    evidence = Evidence(covered.masked_fill(is_unknown, math.nan), rows.origin, is_flawless=task.is_flawless(rows))
    if probe is None:
        return evidence
    encoder = served.encoder.as_static()
    with quietly():
        level = _level(alpha, _fit_rules(encoder, rows._replace(reduced=()), alpha, [], is_held_out))
    static = replace(served, encoder=encoder, levels=(level,))
    return evidence._replace(sizes=mean_sizes(served.on(CPU), static.on(CPU), probe, rows.origin))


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


def _fit_rules(encoder: RowEncoder, rows: Rows, alpha: float, usable: list[float], is_held_out: Tensor) -> list[Fit]:
    """One for each column of scores, of which a classifier has one; or one for them all."""
    task, scores, (expanded, roles) = encoder.task, rows.scores, encoder.for_fitting(rows.reduced, usable)
    label = rows.label if task.options.by_class else None  # a table has labels only if each is to be covered
    origin, options = rows.origin.with_heaviest(within=label), replace(encoder.options.threshold, alpha=alpha)
    number = torch.arange(origin.size)

    def table_of(target_index: int, scores: Tensor) -> Table:
        features = features_of(expanded, target_index, scores)
        return Table(features, scores, is_held_out, origin, label, rows.is_kept, task.classes, roles, number)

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


def _setting(encoder: RowEncoder, rows: Rows, usable: list[float], ignored: int, alpha: float) -> Setting:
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
    if task.form.excludes_masked:
        limits.append("That assumes that the model never masks the true label, as it never did in calibration.")
    is_pooled = task.form.shares_head and not task.options.joint
    return Setting(
        statement=task.statement,
        averaging=(*task.averaging, *limits),
        has_fitted_features=any(extractor.is_learned for extractor in extractors),
        size_statement=task.size_statement,
        label=rows.label,
        smallest_group=min((size for size in sizes if size >= needed), default=None),
        sides=_sides_sharing_alpha(task),
        is_pooled=is_pooled,
        present_share=1 - float(is_missing.double().mean(0).max()) if is_pooled else 1.0,
    )
