"""The promise that few of a selector's accepted answers are wrong, or that few right ones are turned away."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from ..._calibration.collected import Collected, FitResult
from ..._calibration.conformalizer import Conformalizer
from ..._calibration.fit_decisions import fit_decisions
from ..._tasks.interface import AnyTask
from ..audit.decisions import DecisionReport, decision_rows
from ..audit.judged import Judged
from ..audit.records import DecisionComparisonRow
from ..audit.subsets import Audited
from ..comparison import mean_and_error
from .promise import AuditRequest, ComparedPromise


class Decisions(ComparedPromise):
    def fit(self, collected: Collected) -> FitResult:
        return fit_decisions(collected)

    def closing_words(self, figures: Mapping[str, float]) -> str:
        return f"It accepts about {figures['accepted_share']:.0%}."

    def figures(self, judged: Judged) -> dict[str, float]:
        """The error rate is among the accepted answers, and the miss rate among the right ones. Of none, it is 0."""
        is_right, is_accepted = judged.outcomes.is_right[:, None], judged.outcomes.is_accepted[:, None]
        accepted, right, both = map(judged.mean, (is_accepted, is_right, is_accepted & is_right))
        error, miss = (1 - both / whole if whole else 0.0 for whole in (accepted, right))
        return {"accepted_share": accepted, "error_rate": error, "miss_rate": miss}

    def report(self, conformalizer: Conformalizer, audited: Audited, request: AuditRequest) -> DecisionReport:
        summary, delta, judged = conformalizer.summary, conformalizer.scorer.options.threshold.delta, audited.judged
        rows = decision_rows(audited, request.groups, request.class_names, summary.claims, delta, request.false_alarm)
        return DecisionReport(
            quantity=summary.claims[0].quantity,
            limit=summary.claims[0].bound,
            n=judged.origin.units()[1],
            **self.figures(judged),
            rows=rows,
            guarantee=summary.guarantee,
            false_alarm=request.false_alarm,
            is_calibration_data=request.is_calibration_data,
            accepted=judged.outcomes.is_accepted,
            confidence=audited.ranking[:, 0],
            is_right=judged.outcomes.is_right,
        )

    def trial(self, task: AnyTask, judged: Judged, result: Any) -> Judged:
        return judged

    def figures_of_split(self, trials: Sequence[Judged]) -> list[dict[str, float]]:
        return list(map(self.figures, trials))

    def comparison_row(self, option: str, level: float, splits: Sequence[dict[str, float]]) -> DecisionComparisonRow:
        accepted, errors, misses = (
            [split[name] for split in splits] for name in ("accepted_share", "error_rate", "miss_rate")
        )
        return DecisionComparisonRow(
            option, level, *mean_and_error(accepted), *_pooled(errors, accepted), *mean_and_error(misses)
        )


def _pooled(rates: Sequence[float], weights: Sequence[float]) -> tuple[float, float]:
    """The rate over all splits together, with its error. A split that accepts nothing has no error rate, and not 0."""
    if sum(weights) == 0:
        return math.nan, math.nan
    rate, relative = float(np.average(rates, weights=weights)), np.array(weights) / fmean(weights)
    if np.count_nonzero(weights) == 1:
        return rate, math.nan
    return mean_and_error((rate + relative * (np.array(rates) - rate)).tolist())
