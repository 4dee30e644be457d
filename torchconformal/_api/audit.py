"""`audit`: where does a predictor fall short on fresh data?"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from .._calibration.conformalizer import Conformalizer
from .._core.checks import check_count, check_probability, warn
from .._core.devices import cpu_by_default
from .._core.outputs.outputs import Outputs
from .._monitoring.audit.coverage_report import CoverageReport
from .._monitoring.audit.decisions import DecisionReport, decision_rows
from .._monitoring.audit.judged import figures_of_decisions, pooled
from .._monitoring.audit.judging import find_drift, judge_subsets
from .._monitoring.audit.remedies import remedies
from .._monitoring.audit.subsets import Audited, GroupName, all_subsets
from .._monitoring.audit.verdict import REUSED
from .._tasks.interface import Promise
from .._tasks.results.types import Names, check_names
from .audited_groups import GroupSources
from .fresh_data import collect
from .predictors.base import Predictor, server_of
from .predictors.online import OnlinePredictor


def audit(
    predictor: Predictor,
    loader: Iterable[Any] | Outputs,
    *,
    groups: Any = None,
    class_names: Names | None = None,
    false_alarm: float = 0.05,
    seed: int = 0,
) -> Any:
    """Measure coverage, or a selector's errors, on data that neither training nor calibration saw.

    For sets, the rows are: overall, by confidence decile (for a regressor by prediction decile, and its widest tenth),
    by class, on groups, on 20 random slices of the penultimate features, on the worst slab, and where a learner
    expects misses. For a selector they are: overall, by predicted class, and on groups.

    Args:
        predictor: A calibrated one.
        loader: Batches as `calibrate` takes them, or the `Outputs` of `torchconformal.read`.
        groups: Ids, names or a boolean matrix with a row for each sample in the loader's order; a function of
            the model's first input that returns them; `Groups()` to take them from the batch; or a dict of any
            of these by name. The predictor's own groups are always audited.
        class_names: A name for each class. By default, the predictor's.
        false_alarm: The most that the chance of any flag may be, if the calibration is correct and covers
            every row. The intervals have confidence `1 - false_alarm` each.
        seed: For the slices, the slab and the learner.

    Returns:
        A `CoverageReport`, or for a selector a `DecisionReport`. Either prints as a verdict and a table.

    Raises:
        ValueError: The loader has no targets, or does not suit the predictor.
    """
    if isinstance(predictor, OnlinePredictor):
        raise TypeError("An online predictor changes as it goes. Read online.status, or measure online.replay(loader).")
    if not isinstance(predictor, Predictor):
        raise TypeError(f"audit takes a calibrated predictor (callback.predictor), got {type(predictor).__name__}.")
    false_alarm, seed = check_probability("false_alarm", false_alarm), check_count("seed", seed, minimum=0)
    server = server_of(predictor)
    scorer, sketch = server.conformalizer.scorer, server.conformalizer.sketch
    class_names = server.conformalizer.class_names if class_names is None else class_names
    check_names("class_names", class_names, scorer.task.classes)
    sources = GroupSources(groups, scorer.options.maps, loader)
    audited, left_out = collect(server, loader, sources, seed)

    with cpu_by_default():
        if is_reused := sketch is not None and sketch.recognizes(audited.judged.origin):
            warn(REUSED)
        request = Request(sources.names, class_names, false_alarm, seed, is_reused, left_out)
        return REPORTS[scorer.task.promise](server.conformalizer, audited, request)


class Request(NamedTuple):
    """What a report needs besides the outcomes."""

    groups: list[GroupName]
    class_names: Names | None
    false_alarm: float
    seed: int
    is_calibration_data: bool
    left_out: int


def _coverage_report(conformalizer: Conformalizer, audited: Audited, request: Request) -> CoverageReport:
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


def _decision_report(conformalizer: Conformalizer, audited: Audited, request: Request) -> DecisionReport:
    summary, delta, judged = conformalizer.summary, conformalizer.scorer.options.threshold.delta, audited.judged
    rows = decision_rows(audited, request.groups, request.class_names, summary.claims, delta, request.false_alarm)
    is_right, accepted = judged.outcomes.covered[:, 0] > 0, judged.outcomes.sizes.size[:, 0] > 0
    return DecisionReport(
        quantity=summary.claims[0].quantity,
        limit=summary.claims[0].bound,
        n=judged.origin.units()[1],
        **figures_of_decisions(judged),
        rows=rows,
        guarantee=summary.guarantee,
        false_alarm=request.false_alarm,
        is_calibration_data=request.is_calibration_data,
        accepted=accepted,
        confidence=audited.ranking[:, 0],
        is_right=is_right,
    )


REPORTS: dict[Promise, Callable[[Conformalizer, Audited, Request], CoverageReport | DecisionReport]] = {
    "coverage": _coverage_report,
    "decisions": _decision_report,
}
