"""A predictor's options: checked once, and stored as plain values."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self

from torch import Tensor

from .. import features as public_maps
from .. import scores
from .._checks import check_choice, check_count
from .._model.batches import Unpack
from .._records import State
from .._storage.format import MAP_CLASSES, SCORE_CLASSES, describe, without_functions
from .._tasks import TASKS, task_of_options, task_of_score
from .._tasks.base import OutputForm, Score, SetOptions, Task
from .._thresholds.options import ThresholdOptions
from ..features import FeatureMap, _auto
from ..scores import ClassificationScore

Features = str | FeatureMap | Sequence[str | FeatureMap] | None

SCORES: dict[str, type[Score]] = {name: getattr(scores, kind) for name, kind in SCORE_CLASSES.items()}
MAPS = {name: (vars(public_maps) | vars(_auto))[kind] for name, kind in MAP_CLASSES.items()}


@dataclass(frozen=True)
class Options:
    task: str | None  # None until the data has told it
    threshold: ThresholdOptions
    sets: SetOptions
    maps: tuple[FeatureMap, ...]
    unpack: Unpack | None

    @classmethod
    def parse(
        cls,
        task: str | None,
        threshold: ThresholdOptions,
        score: str | Score | Callable[[Tensor], Tensor] | None,
        features: Features,
        by_class: bool,
        min_size: int | None,
        unpack: Unpack | None,
    ) -> Self:
        if unpack is not None and not callable(unpack):
            raise TypeError(f"unpack must be a function of a batch, got {type(unpack).__name__}.")
        min_size = None if min_size is None else check_count("min_size", min_size, minimum=0)
        sets = SetOptions(_parse_score(score), bool(by_class), min_size)
        options = cls(None, threshold, sets, _parse_features(features), unpack)
        if threshold.is_literal and any(feature_map.needs_refinement for feature_map in options.maps):
            raise ValueError(
                f"Learned() does not work with correction={threshold.correction!r}, which needs features that do "
                "not depend on the scores. Use 'auto', 'loo' or 'holdout'."
            )
        task = task or task_of_options(sets)
        return options if task is None else options.for_task(task)

    @property
    def uses_penultimate(self) -> bool:
        return any(feature_map.uses_penultimate for feature_map in self.maps)

    @property
    def takes_groups(self) -> bool:
        return any(feature_map.takes_groups for feature_map in self.maps)

    def for_task(self, name: str) -> Self:
        task = TASKS[name]
        task.check(self.sets)
        score = self.sets.score or task.default_score
        if not isinstance(score, task.score_type):
            names = [name for name, kind in SCORES.items() if issubclass(kind, task.score_type)]
            raise ValueError(f"{score} is a score for {task_of_score(score)}. For {name}, choose one of {names}.")
        return replace(self, task=name, sets=replace(self.sets, score=score))

    def build_task(self, form: OutputForm) -> Task:
        assert self.task is not None
        sets = self.sets
        if sets.min_size is None:
            # A fit meets its target on easy inputs by emptying their sets. Only the exact method needs those.
            sets = replace(sets, min_size=int(bool(self.maps) and self.threshold.correction != "full-randomized"))
        return TASKS[self.task](sets, self.threshold.alpha, form)

    def describe(self) -> State:
        """As plain values, with the user's functions in place."""
        score = self.sets.score.function if isinstance(self.sets.score, _FunctionScore) else self.sets.score
        return {
            **asdict(self.threshold),
            "task": self.task,
            "score": None if score is None else describe(score, SCORE_CLASSES),
            "features": [describe(feature_map, MAP_CLASSES) for feature_map in self.maps],
            "by_class": self.sets.by_class,
            "min_size": self.sets.min_size,
            "unpack": self.unpack or False,
        }

    def to_state(self) -> State:
        state: State = without_functions(self.describe())
        return state

    @classmethod
    def from_state(
        cls, state: State, score: Any = None, features: Features = None, unpack: Unpack | None = None
    ) -> Self:
        """The inverse of `describe`, or of `to_state` if the user passes the functions again."""
        is_missing = {
            "score": score is None and state["score"] == {"name": None},
            "features": features is None and any(stored.get("fn") is True for stored in state["features"]),
            "unpack": unpack is None and state["unpack"] is True,
        }
        if any(is_missing.values()):
            missing = ", ".join(f"{name}=" for name in is_missing if is_missing[name])
            raise ValueError(
                f"This calibration was made with callables, which are not stored. Pass {missing} to load, "
                "with the same values as when it was made."
            )
        return cls.parse(
            state["task"],
            ThresholdOptions.parse(**{field.name: state[field.name] for field in fields(ThresholdOptions)}),
            _rebuild(state["score"], SCORES) if score is None else score,
            [_rebuild(stored, MAPS) for stored in state["features"]] if features is None else features,
            state["by_class"],
            state["min_size"],
            unpack or state["unpack"] or None,
        )

    def matching(self, state: State) -> Self:
        """These options, if a stored calibration was made with the same."""
        options = self.for_task(state["task"]) if self.task is None else self
        if options.sets.min_size is None and state["min_size"] == 0:  # the default of format version 1
            options = replace(options, sets=replace(options.sets, min_size=0))
        differences = [
            f"{name}={state[name]!r}, not {value!r}"
            for name, value in options.to_state().items()
            if name != "unpack" and state[name] != value
        ]
        if differences:
            raise ValueError(
                f"The calibration was made with {'; '.join(differences)}. Use its options, or calibrate again."
            )
        return options


@dataclass(frozen=True)
class _FunctionScore(ClassificationScore):
    function: Callable[[Tensor], Tensor]

    def __call__(self, logits: Tensor, uniform: Tensor | float = 1.0) -> Tensor:
        return self.function(logits)


def _parse_score(score: Any) -> Score | None:
    if score is None or isinstance(score, Score):
        return score
    if isinstance(score, type):
        raise TypeError(f"score must be an instance, such as {score.__name__}(), not the class.")
    if callable(score):
        return _FunctionScore(score)
    check_choice("score", score, SCORES)
    return SCORES[score]()


def _parse_features(features: Any) -> tuple[FeatureMap, ...]:
    if features is None:
        return ()
    if isinstance(features, list | tuple):
        return tuple(feature_map for item in features for feature_map in _parse_features(item))
    if isinstance(features, str) and features == "auto":
        return _auto.auto_features()
    if type(features) not in MAPS.values():
        raise ValueError(
            f"Unknown features {features!r}. Use 'auto', None, a map from torchconformal.features such as "
            "PCA(16) or Custom(fn), or a list of them."
        )
    return (features,)


def _rebuild(stored: State, classes: dict[str, Any]) -> Any:
    if stored["name"] is None:
        return stored["object"]
    return classes[stored["name"]](**{key: value for key, value in stored.items() if key != "name"})
