"""The aim that events happen as often as their probabilities say. It limits no rate."""

from collections.abc import Mapping
from typing import cast

from ..._calibration.collected import Collected, FitResult
from ..._calibration.conformalizer import Conformalizer
from ..._calibration.fit_chances import fit_chances
from ..._tasks.chances import AnyChanceTask
from ..audit.judged import Judged
from ..audit.reliability import reliability_rows
from ..audit.reliability_report import ReliabilityReport
from ..audit.subsets import Audited
from .promise import AuditRequest, Promise


class Chances(Promise):
    def fit(self, collected: Collected) -> FitResult:
        return fit_chances(collected)

    def closing_words(self, figures: Mapping[str, float]) -> str:
        return f"The loss is {figures['loss']:.3g}, against {figures['plain_loss']:.3g} for the plain model."

    def figures(self, judged: Judged) -> dict[str, float]:
        return {"loss": judged.mean(judged.outcomes.loss)}

    def report(self, conformalizer: Conformalizer, audited: Audited, request: AuditRequest) -> ReliabilityReport:
        task = cast(AnyChanceTask, conformalizer.scorer.task)
        rows = reliability_rows(audited, request.groups, request.false_alarm)
        return ReliabilityReport(
            n=rows[0].n,
            loss=rows[0].loss,
            loss_name=task.wording.loss,
            event=task.event,
            rows=rows,
            guarantee=conformalizer.summary.guarantee,
            false_alarm=request.false_alarm,
            is_calibration_data=request.is_calibration_data,
        )
