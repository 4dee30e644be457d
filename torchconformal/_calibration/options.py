"""A predictor's options: checked once, and stored as plain values."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from .._fitting.method import Method
from .._fitting.methods import check_sampling, method_of, parse_threshold_options
from .._fitting.threshold_options import ThresholdOptions
from .._inputs.batches import BatchForm
from .._inputs.selectors import Selector, check_selector
from .._storable import State
from .._storage.format import MAP_CLASSES, SCORE_CLASSES, describe, without_functions
from .._tasks import TASKS, task_of_options
from .._tasks.base import OutputForm, SetOptions, Task
from ..features import FeatureMap
from .parsing import MAPS, SCORES, FunctionScore, listed, parse_features, parse_sets

_FunctionScore = FunctionScore  # as pickles of format version 2 name it


@dataclass(frozen=True)
class Options:
    task: str | None  # None until the data has told it
    threshold: ThresholdOptions  # with the first alpha
    alphas: tuple[float, ...]
    sets: SetOptions
    maps: tuple[FeatureMap, ...]
    batches: BatchForm
    output: Selector | None

    @classmethod
    def parse(cls, task: str | None, given: Mapping[str, Any]) -> Self:
        """Check the public options, and each combination of them that does not depend on the data.

        `given` has them by name, as do the `locals()` of a public constructor.
        """
        correction = given["correction"]
        method = given["solver"], correction, given["delta"], given["seed"], given["floor"]
        levels = [parse_threshold_options(alpha, *method) for alpha in listed(given["alpha"])]
        alphas = tuple(dict.fromkeys(level.alpha for level in levels))
        batches, output = (
            BatchForm.parse(given["unpack"], given["clusters"], given["weights"]),
            check_selector("output", given["output"]),
        )
        check_sampling(levels[0], has_clusters=batches.clusters is not None, has_weights=batches.weights is not None)
        if len(alphas) > 1 and method_of(levels[0]).covers_exactly:
            raise ValueError(f"correction={correction!r} cannot nest several alphas. Use 'full', or one alpha.")
        maps = parse_features(given["features"])
        if method_of(levels[0]).is_published and any(feature_map.needs_cross_check for feature_map in maps):
            raise ValueError(
                f"Learned() does not work with correction={correction!r}, which needs features that do not depend on "
                "the scores. Use 'auto', 'loo' or 'holdout'."
            )
        options = cls(None, levels[0], alphas, parse_sets(given), maps, batches, output)
        task = task or task_of_options(options.sets)
        return options if task is None else options.for_task(task)

    @property
    def method(self) -> Method:
        return method_of(self.threshold)

    @property
    def is_default(self) -> bool:
        """Whether the features are ours to choose. The published methods get fixed ones, which their proofs need."""
        return any(feature_map.is_optional for feature_map in self.maps) and not self.method.is_published

    @property
    def may_share_head(self) -> bool:
        """Features that the user chose by name get a head for each target, with all that this proves."""
        return self.is_default and all(each.is_optional for each in self.maps) and self.threshold.floor is None

    @property
    def uses_penultimate(self) -> bool:
        return any(feature_map.uses_penultimate for feature_map in self.maps)

    @property
    def takes_groups(self) -> bool:
        return any(feature_map.takes_groups for feature_map in self.maps)

    def for_task(self, name: str) -> Self:
        task = TASKS[name]
        task.check(self.sets)
        check_sampling(self.threshold, has_clusters=task.has_several_scores_a_row, has_weights=False)
        score = self.sets.score or task.default_score
        if not isinstance(score, task.score_type):
            names = [name for name, kind in SCORES.items() if issubclass(kind, task.score_type)]
            meant = task_of_options(SetOptions(score))
            raise ValueError(f"{score} is a score for {meant}. For {name}, choose one of {names}.")
        return replace(self, task=name, sets=replace(self.sets, score=score))

    def build_task(self, form: OutputForm) -> Task:
        assert self.task is not None
        sets = self.sets
        if sets.min_size is None:
            # A fit meets its target on easy inputs by emptying their sets. Only the exact method needs those.
            sets = replace(sets, min_size=int(bool(self.maps) and not self.method.covers_exactly))
        return TASKS[self.task](sets, self.threshold.alpha, form)

    def describe(self) -> State:
        """As plain values, with the user's functions in place."""
        score = self.sets.score.function if isinstance(self.sets.score, FunctionScore) else self.sets.score
        return {
            **asdict(self.threshold),
            "alpha": self.alphas[0] if len(self.alphas) == 1 else list(self.alphas),
            "task": self.task,
            "score": None if score is None else describe(score, SCORE_CLASSES),
            "features": [describe(feature_map, MAP_CLASSES) for feature_map in self.maps],
            "by_class": self.sets.by_class,
            "min_size": self.sets.min_size,
            "unpack": self.batches.unpack or False,
            "output": self.output,
            "clusters": self.batches.clusters,
            "weights": self.batches.weights,
            "joint": self.sets.joint,
            "target_range": self.sets.target_range and list(self.sets.target_range),
            "ignore_index": self.sets.ignore_index,
            "positions": self.sets.positions,
            "side": self.sets.side,
        }

    def to_state(self) -> State:
        state: State = without_functions(self.describe())
        return state

    @classmethod
    def from_state(cls, state: State, **given: Any) -> Self:
        """The inverse of `describe`, or of `to_state` if the user has `given` the functions again."""
        given = {name: value for name, value in given.items() if value is not None}
        held_functions = {
            "score": state["score"] == {"name": None},
            "features": any(stored.get("fn") is True for stored in state["features"]),
            **{name: state[name] is True for name in ("unpack", "output", "clusters", "weights")},
        }
        if missing := [f"{name}=" for name, is_function in held_functions.items() if is_function and name not in given]:
            raise ValueError(
                f"This calibration was made with callables, which are not stored. Pass {', '.join(missing)} to load, "
                "with the same values as when it was made."
            )
        rebuilt = {"unpack": state["unpack"] or None}
        if "score" not in given:
            rebuilt["score"] = state["score"] and _rebuild(state["score"], SCORES)
        if "features" not in given:
            rebuilt["features"] = [_rebuild(stored, MAPS) for stored in state["features"]]
        return cls.parse(state["task"], {**state, **rebuilt, **given})

    def matching(self, state: State) -> Self:
        """These options, if a stored calibration was made with the same. How batches are read may differ."""
        options = self.for_task(state["task"]) if self.task is None else self
        if options.sets.min_size is None and state["min_size"] == 0:  # the default of format version 1
            options = replace(options, sets=replace(options.sets, min_size=0))
        differences = [
            f"{name}={state[name]!r}, not {value!r}"
            for name, value in options.to_state().items()
            if name not in ("unpack", "clusters", "weights") and not _is_same(state[name], value)
        ]
        if differences:
            raise ValueError(
                f"The calibration was made with {'; '.join(differences)}. Use its options, or calibrate again."
            )
        return options


def _is_same(stored: Any, asked: Any) -> bool:
    """True stands for a function, and must not pass for the index 1."""
    return bool(stored == asked) and (stored is True) == (asked is True)


def _rebuild(stored: State, classes: dict[str, Any]) -> Any:
    if stored["name"] is None:
        return stored["object"]
    return classes[stored["name"]](**{key: value for key, value in stored.items() if key != "name"})
