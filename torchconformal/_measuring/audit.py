"""`audit`: where does a predictor fall short on fresh data?"""

from collections.abc import Iterable
from typing import Any

from .._checks import check_count, check_probability, warn
from .._devices import cpu_by_default
from .._evaluation.judged import pooled
from .._evaluation.judging import find_drift, judge_subsets
from .._evaluation.remedies import remedies
from .._evaluation.report import CoverageReport
from .._evaluation.subsets import all_subsets
from .._evaluation.verdict import REUSED
from .._outputs.outputs import Outputs
from .._predictors.online import OnlinePredictor
from .._predictors.predictor import Predictor, server_of
from .._tasks.results import Names, check_names
from .collection import collect
from .groups import GroupSources


def audit(
    predictor: Predictor,
    loader: Iterable[Any] | Outputs,
    *,
    groups: Any = None,
    class_names: Names | None = None,
    false_alarm: float = 0.05,
    seed: int = 0,
) -> CoverageReport:
    """Measure coverage on data that neither training nor calibration saw.

    The rows are: overall, by confidence decile (for a regressor by prediction decile, and its widest tenth), by class,
    on groups, on 20 random slices of the penultimate features, on the worst slab, and where a learner expects misses.

    Args:
        predictor: A calibrated one.
        loader: Batches as `calibrate` takes them, or the `Outputs` of `torchconformal.read`.
        groups: Ids, names or a boolean matrix with a row for each sample in the loader's order; a function of
            the model's first input that returns them; `Groups()` to take them from the batch; or a dict of any
            of these by name. The predictor's own groups are always audited.
        class_names: A name for each class, in place of its number.
        false_alarm: The most that the chance of any flag may be, if the calibration is correct and covers
            every row. The intervals have confidence `1 - false_alarm` each.
        seed: For the slices, the slab and the learner.
    """
    if isinstance(predictor, OnlinePredictor):
        raise TypeError("An online predictor changes as it goes. Read online.status, or measure online.replay(loader).")
    if not isinstance(predictor, Predictor):
        raise TypeError(f"audit takes a calibrated predictor (callback.predictor), got {type(predictor).__name__}.")
    false_alarm, seed = check_probability("false_alarm", false_alarm), check_count("seed", seed, minimum=0)
    conformalizer = server_of(predictor).conformalizer
    task, options = conformalizer.scorer.task, conformalizer.scorer.options.at(predictor.alpha)
    check_names("class_names", class_names, task.classes)
    sources = GroupSources(groups, options.maps, loader)
    audited, left_out = collect(server_of(predictor), loader, sources, seed)
    judged, sizes = audited.judged, audited.judged.outcomes.sizes

    with cpu_by_default():
        level, subsets = conformalizer.levels[0], all_subsets(audited, task, sources.names, class_names, seed)
        rows, is_promised, is_too_low = judge_subsets(subsets, level.summary, options.threshold, false_alarm)
        is_reused = conformalizer.sketch is not None and conformalizer.sketch.recognizes(judged.origin)
        if is_reused:
            warn(REUSED)
        unfamiliar = audited.is_unfamiliar
        return CoverageReport(
            alpha=predictor.alpha,
            false_alarm=false_alarm,
            n=judged.origin.units()[1],
            coverage=judged.mean(judged.outcomes.covered),
            mean_size=judged.mean(sizes.size),
            empty_share=judged.mean(sizes.is_empty),
            full_share=judged.mean(sizes.is_full),
            guarantee=predictor.calibration.guarantee,
            rows=tuple(rows),
            sizes=sizes.size[judged.outcomes.counts > 0],
            unfamiliar_share=None if unfamiliar is None else judged.mean(unfamiliar[:, None]),
            unit="samples" if judged.origin.cluster is None else "clusters",
            floor=options.threshold.floor,
            remedies=remedies(options, task, level.summary, judged),
            is_promised=tuple(is_promised),
            calibrated_on=level.summary.n,
            drift=find_drift(pooled(judged), audited.groups, false_alarm),
            is_calibration_data=is_reused,
            is_too_low=tuple(is_too_low),
            left_out=left_out,
        )
