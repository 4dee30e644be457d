"""Decide what `features="auto"` means for a task and its data. The rest of the code sees only the result."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..._tasks import TASKS
from ..._tasks.interface import AnyTask, FeatureChoice, FirstRows
from ...features._auto import (
    ROWS_PER_COMPONENT,
    AutoConfidence,
    AutoPCA,
    BudgetedPCA,
    CheapConfidence,
    LearnerPCA,
    UnbentConfidence,
)
from ...features._base import DataSummary, FeatureMap
from ...features._confidence import Confidence
from .options import Options

# With fewer rows than this expected on the far side of the threshold, a fit is mostly noise.
MIN_MISSES = 10
# However many rows they have, fewer clusters than this cannot check a fit.
MIN_CLUSTERS = 50


class Ramp(NamedTuple):
    """Features fade in as the data grows, so that no single sample makes the sets much larger.

    Both ends are shares of the sample size that the features need.
    """

    start: float
    full: float

    def at(self, share: float) -> float:
        if share >= self.full:
            return 1.0
        return 0.0 if share <= self.start else (share - self.start) / (self.full - self.start)


RAMP, CLUSTER_RAMP, STEP = Ramp(0.4, 1.0), Ramp(0.8, 1.0), Ramp(1.0, 1.0)
# With delta, using features costs half of the data, which the proof holds out. So it takes more to pay off.
RAMP_WITH_DELTA = Ramp(2.0, 4.0)


class PlannedMap(NamedTuple):
    feature_map: FeatureMap  # never one of "auto"'s own two
    ramps: tuple[Ramp, Ramp] | None = None  # over rows and over clusters. The user's own maps have none.

    def trust(self, reduced: Tensor, data: DataSummary, alpha: float) -> float:
        """From 0 to 1: how far a head at this alpha may follow these features, given the amount of data."""
        if self.ramps is None:
            return 1.0
        size, (over_rows, over_clusters) = data.size_for(reduced), self.ramps
        share = min(size / ROWS_PER_COMPONENT, size * min(alpha, 1 - alpha) / MIN_MISSES)
        return min(over_rows.at(share), over_clusters.at(data.size / MIN_CLUSTERS))


def is_auto(feature_map: FeatureMap) -> bool:
    return isinstance(feature_map, AutoPCA | AutoConfidence)


def task_for(options: Options, pilot: FirstRows) -> AnyTask:
    """The task, with the shortcuts that it may take where the user has left the features to us."""
    assert options.task is not None
    # The published methods get fixed features, which their proofs need.
    is_default = any(each.is_optional for each in options.maps) and not options.method.needs_fixed_features
    # Features that the user chose get a head for each target, which promises more than a shared head does.
    may_share_head = is_default and all(each.is_optional for each in options.maps) and options.threshold.floor is None
    features = FeatureChoice(is_default, is_static=not options.maps, may_share_head=may_share_head)
    form = TASKS[options.task].inspect(options.task_options(options.task), pilot, features)
    return options.build_task(replace(form, has_positions=pilot.origin.position is not None, is_default=is_default))


def plan_features(options: Options, task: AnyTask) -> list[PlannedMap]:
    """One for each of the options' maps."""
    ramps = (RAMP if options.threshold.delta is None else RAMP_WITH_DELTA), CLUSTER_RAMP
    # A head has one trust for all its columns, and the user's own must not fade.
    if options.method.needs_fixed_features or not all(map(is_auto, options.maps)):
        ramps = STEP, STEP
    return [PlannedMap(_plain(each, task), ramps) if is_auto(each) else PlannedMap(each) for each in options.maps]


def samples_for_full_trust(alpha: float, delta: float | None) -> int:
    usual = max(ROWS_PER_COMPONENT, MIN_MISSES / min(alpha, 1 - alpha))
    return round(usual * (RAMP if delta is None else RAMP_WITH_DELTA).full)


def _plain(auto: FeatureMap, task: AnyTask) -> FeatureMap:
    learns = task.form.is_default and task.suits_learning
    if isinstance(auto, AutoPCA):
        return LearnerPCA(auto.dim) if learns else BudgetedPCA(auto.dim)
    if task.quick_confidence is not None:
        return CheapConfidence()
    return UnbentConfidence() if learns else Confidence()
