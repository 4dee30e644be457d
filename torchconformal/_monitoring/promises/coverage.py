"""The promise that sets or intervals hold the truth."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..._calibration.collected import Collected, FitResult
from ..._calibration.conformalizer import Conformalizer
from ..._calibration.fit_sets import fit_coverage
from ..._core.columns import columns_of
from ..._tasks.interface import AnyTask
from ..._tasks.set_task import AnySetTask
from ..audit.coverage_report import CoverageReport
from ..audit.judged import Judged, pooled
from ..audit.judging import find_drift, judge_subsets
from ..audit.records import ComparisonRow
from ..audit.remedies import remedies
from ..audit.subsets import WIDTH_ROUNDING, Audited, all_subsets, rows_by_id
from ..comparison import mean_and_error
from .promise import AuditRequest, ComparedPromise

HARD_SHARE = 0.1


class Trial(NamedTuple):
    """What one option's sets did on the fresh half of one split."""

    judged: Judged
    hardness: Tensor  # entries x T


class Figures(NamedTuple):
    coverage: float
    hard_coverage: float
    by_class: dict[int, float]
    mean_size: float
    single_share: float


class Coverage(ComparedPromise):
    def fit(self, collected: Collected) -> FitResult:
        return fit_coverage(collected)

    def closing_words(self, figures: Mapping[str, float]) -> str:
        return f"The mean size is {figures['set_size']:.3g}."

    def figures(self, judged: Judged) -> dict[str, float]:
        return {"coverage": judged.mean(judged.outcomes.covered), "set_size": judged.mean(judged.outcomes.sizes.size)}

    def report(self, conformalizer: Conformalizer, audited: Audited, request: AuditRequest) -> CoverageReport:
        summary, task = conformalizer.summary, conformalizer.scorer.set_task
        options = conformalizer.scorer.options.at(conformalizer.levels[0].alpha)
        subsets = all_subsets(audited, task, request.groups, request.class_names, request.seed)
        rows, is_promised, is_too_low = judge_subsets(subsets, summary, options.threshold, request.false_alarm)
        judged, sizes, unfamiliar = audited.judged, audited.judged.outcomes.sizes, audited.is_unfamiliar
        return CoverageReport(
            alpha=options.threshold.alpha,
            false_alarm=request.false_alarm,
            n=judged.origin.units()[1],
            coverage=judged.mean(judged.outcomes.covered),
            mean_size=judged.mean(sizes.size),
            empty_share=judged.mean(sizes.is_empty),
            full_share=judged.mean(sizes.is_full),
            guarantee=summary.guarantee,
            rows=tuple(rows),
            sizes=sizes.size[judged.outcomes.counts > 0],
            unfamiliar_share=None if unfamiliar is None else judged.mean(unfamiliar[:, None]),
            unit="samples" if judged.origin.cluster is None else "clusters",
            floor=options.threshold.floor,
            remedies=remedies(options, task, summary, judged),
            is_promised=tuple(is_promised),
            calibrated_on=summary.n,
            drift=find_drift(pooled(judged), audited.groups, request.false_alarm),
            is_calibration_data=request.is_calibration_data,
            is_too_low=tuple(is_too_low),
            left_out=request.left_out,
            ceiling=None if judged.outcomes.is_reachable is None else judged.mean(judged.outcomes.is_reachable),
        )

    def trial(self, task: AnyTask, judged: Judged, result: Any) -> Trial:
        return Trial(judged, cast(AnySetTask, task).hardness(result)[judged.outcomes.source.cpu()])

    def figures_of_split(self, trials: Sequence[Trial]) -> list[Figures]:
        """The options share their hard inputs, since a static interval cannot tell its own."""
        trials, figures = [_with_one_column(each) for each in trials], []
        for trial in trials:
            alike = torch.stack([each.hardness for each in trials if _have_same_entries(each.judged, trial.judged)])
            figures.append(_figures(trial.judged, alike.nanmean(0)))
        return figures

    def comparison_row(self, option: str, level: float, splits: Sequence[Figures]) -> ComparisonRow:
        coverage, hard_coverage, by_class, mean_size, single_share = zip(*splits, strict=True)
        # The worst class is chosen by its mean, which is less noisy than any one split.
        classes = [[each[label] for each in by_class if label in each] for label in sorted(set().union(*by_class))]
        worst_class = min(classes, key=fmean, default=[math.nan])
        columns = coverage, hard_coverage, worst_class, mean_size, single_share
        return ComparisonRow._make(
            [option, level, *(figure for column in columns for figure in mean_and_error(column))]
        )


def _with_one_column(trial: Trial) -> Trial:
    """Each target's scale is taken out of its hardness, or the largest would decide alone."""
    hardness = trial.hardness.nan_to_num(math.nan, math.nan)
    return Trial(pooled(trial.judged), (hardness / hardness.abs().nanmean(0)).nanmean(1))


def _figures(judged: Judged, hardness: Tensor) -> Figures:
    covered, size, label = judged.outcomes.covered[:, 0], judged.outcomes.sizes.size.double(), judged.outcomes.label

    def coverage_of(rows: Tensor) -> float:
        return judged.origin_of(0, rows).mean(covered[rows])

    hardest = hardness.nan_to_num(-math.inf).argsort(descending=True, stable=True)[
        : math.ceil(HARD_SHARE * len(hardness))
    ]
    varies = hardness[hardest[0]] - hardness.nanmedian() > WIDTH_ROUNDING
    return Figures(
        coverage=judged.mean(judged.outcomes.covered),
        hard_coverage=coverage_of(hardest) if varies else math.nan,
        by_class={} if label is None else {each: coverage_of(rows) for each, rows in rows_by_id(label)},
        mean_size=judged.mean(size),
        single_share=math.nan if label is None else judged.mean(size == 1),
    )


def _have_same_entries(first: Judged, second: Judged) -> bool:
    """Of a sample's many positions, `by_class` keeps others than the default does."""
    ours, theirs = (columns_of((each.origin.sample, each.origin.position)) for each in (first, second))
    return all(map(torch.equal, ours, theirs))
