"""`audit`: where does a predictor fall short on fresh data?"""

from collections.abc import Iterable
from typing import Any

from .._core.checks import check_count, check_probability, warn
from .._core.devices import cpu_by_default
from .._core.outputs.outputs import Outputs
from .._monitoring.audit.verdict import REUSED
from .._monitoring.promises import PROMISES
from .._monitoring.promises.promise import AuditRequest
from .._tasks.results.types import Names
from .audited_groups import GroupSources
from .fresh_data import collect, has_seen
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
    """Measure coverage, errors or reliability, on data that neither training nor calibration saw.

    For sets, the rows are: overall, by confidence decile (for a regressor by prediction decile, and its widest tenth),
    by class, on groups, on 20 random slices of the penultimate features, on the worst slab, and where a learner
    expects misses. For a selector they are: overall, by predicted class, and on groups. For probabilities and
    distributions they are: overall, on the hardest fifth, by target, and on groups. For a detector they are: overall,
    by class, on groups, and for the outer boxes by size and by score.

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
        A `CoverageReport`, for a selector a `DecisionReport`, for a detector a `DetectionReport`, and for probabilities
        or distributions a `ReliabilityReport`. Each prints as a verdict and a table.

    Raises:
        ValueError: The loader has no targets, or does not suit the predictor.
    """
    if isinstance(predictor, OnlinePredictor):
        raise TypeError("An online predictor changes as it goes. Read online.status, or measure online.replay(loader).")
    if not isinstance(predictor, Predictor):
        raise TypeError(f"audit takes a calibrated predictor (callback.predictor), got {type(predictor).__name__}.")
    false_alarm, seed = check_probability("false_alarm", false_alarm), check_count("seed", seed, minimum=0)
    server = server_of(predictor)
    scorer = server.conformalizer.scorer
    class_names = server.conformalizer.class_names if class_names is None else class_names
    scorer.task.check_names(class_names)
    sources = GroupSources(groups, scorer.options.maps, loader)
    audited, left_out = collect(server, loader, sources, seed)

    with cpu_by_default():
        if is_reused := has_seen(server, loader, audited.judged.origin):
            warn(REUSED)
        request = AuditRequest(sources.names, class_names, false_alarm, seed, is_reused, left_out)
        return PROMISES[scorer.task.promise].report(server.conformalizer, audited, request)
