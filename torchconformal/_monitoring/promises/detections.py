"""A detector's promises: few missed objects or few false boxes, and outer boxes that hold the found objects."""

import math
from collections.abc import Iterator, Mapping
from typing import cast

from ..._calibration.collected import Collected, FitResult
from ..._calibration.conformalizer import Conformalizer
from ..._calibration.fit_boxes import box_cutoffs_of, fit_boxes
from ..._core.checks import warn
from ..._core.convert.names import checked_names
from ..._tasks.detection import Detection
from ..audit.detection_report import DetectionReport
from ..audit.detections import Aim, audited_lines
from ..audit.judged import Judged
from ..audit.subsets import Audited
from ..monitor.labels import Losses, WatchedRate, rate_of
from .promise import AuditRequest, Promise

RATES = {
    "coverage": "the share of found objects that stick out of their outer box",
    "miss rate": "the share of missed objects",
    "error rate": "the share of false boxes",
}


class Detections(Promise):
    def fit(self, collected: Collected) -> FitResult:
        return fit_boxes(collected)

    def closing_words(self, figures: Mapping[str, float]) -> str:
        return f"It finds about {figures['recall']:.0%} of the objects."

    def figures(self, judged: Judged) -> dict[str, float]:
        return {**judged.outcomes.figures(), "coverage": 1 - judged.outcomes.rate("coverage")}

    def report(self, conformalizer: Conformalizer, audited: Audited, request: AuditRequest) -> DetectionReport:
        _check_max_objects(conformalizer, audited.judged)
        aims, names = list(_aims(conformalizer)), checked_names(request.class_names)
        return DetectionReport(
            n=audited.judged.origin.units()[1],
            **self.figures(audited.judged),
            rows=audited_lines(audited, aims, request.groups, names, request.false_alarm),
            guarantee=conformalizer.summary.guarantee,
            false_alarm=request.false_alarm,
            is_calibration_data=request.is_calibration_data,
        )

    def watched_rate(self, conformalizer: Conformalizer) -> WatchedRate:
        """The limit if there is one for all classes, and otherwise the outer boxes, which `delta` is not for."""
        claim, delta = conformalizer.summary.claims[0], conformalizer.scorer.options.threshold.delta
        is_on_average = delta is None or claim.quantity == "coverage"
        return rate_of(claim, RATES[claim.quantity], claim.samples if is_on_average else None)

    def losses_by_unit(self, conformalizer: Conformalizer, judged: Judged) -> Losses:
        unit, quantity = judged.origin.units()[0], conformalizer.summary.claims[0].quantity
        lost, counted = (unit.bincount(each.double()).numpy() for each in judged.outcomes.losses(quantity))
        _check_max_objects(conformalizer, judged)
        return Losses(lost, counted, weight=counted)


def _check_max_objects(conformalizer: Conformalizer, judged: Judged) -> None:
    own, image = cast(Detection, conformalizer.scorer.task).options, judged.origin.sample[judged.outcomes.is_object]
    if own.max_miss is not None and own.max_objects is not None and (image.bincount() > own.max_objects).any():
        warn(
            f"An image has {int(image.bincount().max()):,} objects, but max_objects={own.max_objects}, so the proof "
            "does not hold for this data. Calibrate again with a true bound, or with none."
        )


def _aims(conformalizer: Conformalizer) -> Iterator[Aim]:
    own, cutoffs = cast(Detection, conformalizer.scorer.task).options, box_cutoffs_of(conformalizer)
    options, summary = conformalizer.scorer.options.threshold, conformalizer.summary
    if own.limit is not None:
        met = dict(zip(cutoffs.classes.long().tolist(), cutoffs.is_met, strict=False))
        is_promised, luck = summary.claims[0].quantity == own.limit.quantity, math.inf if options.delta else summary.n
        yield Aim(*own.limit, is_promised, lambda label: met.get(label, False), luck)
    yield Aim("coverage", options.alpha, True, lambda label: own.by_class, summary.n)
