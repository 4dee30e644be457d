"""A predictor's options: checked once, and stored as plain values."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from ..._core.convert.names import checked_names
from ..._core.outputs.records import Selectors
from ..._core.storage.format import MAP_CLASSES, SCORE_CLASSES, describe, without_functions
from ..._core.storage.storable import State
from ..._fitting.method import Method
from ..._fitting.methods import check_sampling, checked_options, method_of
from ..._fitting.threshold_options import ThresholdOptions
from ..._tasks import TASKS, task_of_options
from ..._tasks.interface import Arguments, OutputForm, SetOptions, Task
from ...features import FeatureMap
from ...features._auto import AutoConfidence, AutoPCA
from .parsing import MAPS, SCORES, FunctionScore, checked_sets, listed, parse_features, warn_of_ambiguous_label

# These options may be functions, which no file can hold. True is stored in their place.
FUNCTION_OPTIONS = (*Selectors._fields, "confidence")
# These say only how batches are read, so a stored calibration can be used with other values.
BATCH_OPTIONS = ("unpack", "clusters", "weights", "class_names")


@dataclass(frozen=True)
class Options:
    """To add an option, give one of the three records below a field with a default. It is then parsed and stored."""

    task: str | None  # None until the data has shown it
    threshold: ThresholdOptions  # with the first alpha
    alphas: tuple[float, ...]
    sets: SetOptions
    maps: tuple[FeatureMap, ...]
    selectors: Selectors

    @classmethod
    def from_arguments(cls, task: str | None, **given: Any) -> Self:
        """Like `parse`, for public arguments that say "default", or that only a selector takes."""
        arguments = Arguments(**_take(given, Arguments._fields))
        given["class_names"] = checked_names(given.get("class_names"))  # a generator can be read only once
        sets = checked_sets(SetOptions(**_take(dict(given), [field.name for field in fields(SetOptions)])))
        warn_of_ambiguous_label(given.get("label"), sets.class_names)
        task = _task_for(task, sets)
        alpha, features, delta, _ = (Task if task is None else TASKS[task]).resolve(arguments, sets)
        return cls.parse(task, alpha=alpha, features=features, delta=delta, **given)

    @classmethod
    def parse(cls, task: str | None, *, alpha: Any = 0.1, features: Any = None, **given: Any) -> Self:
        """Check the public options, and each combination of them that does not depend on the data."""
        for_threshold = _take(given, [field.name for field in fields(ThresholdOptions)])
        levels = [checked_options(ThresholdOptions(each, **for_threshold)) for each in listed(alpha)]
        alphas, correction = tuple(dict.fromkeys(level.alpha for level in levels)), levels[0].correction
        selectors = Selectors.parse(**_take(given, Selectors._fields))
        check_sampling(levels[0], selectors.clusters is not None, has_weights=selectors.weights is not None)
        if len(alphas) > 1 and method_of(levels[0]).covers_exactly:
            raise ValueError(f"correction={correction!r} cannot nest several alphas. Use 'full', or one alpha.")
        maps = parse_features(features)
        if method_of(levels[0]).needs_fixed_features and any(feature_map.needs_cross_check for feature_map in maps):
            raise ValueError(
                f"Learned() does not work with correction={correction!r}, which needs features that do not depend on "
                "the scores. Use 'auto', 'loo' or 'holdout'."
            )
        options = cls(None, levels[0], alphas, checked_sets(SetOptions(**given)), maps, selectors)
        task = _task_for(task, options.sets)
        return options if task is None else options.for_task(task)

    @property
    def method(self) -> Method:
        return method_of(self.threshold)

    @property
    def uses_penultimate(self) -> bool:
        return any(feature_map.uses_penultimate for feature_map in self.maps)

    @property
    def takes_groups(self) -> bool:
        return any(feature_map.takes_groups for feature_map in self.maps)

    @property
    def has_lists(self) -> bool:
        return self.task is not None and TASKS[self.task].has_lists

    def at(self, alpha: float) -> Self:
        """With the threshold's options of another of the `alphas`."""
        return replace(self, threshold=replace(self.threshold, alpha=alpha))

    def named_by(self, names: tuple[str, ...] | None) -> Self:
        """With the number of a `label` that was given by one of the model's own names for its classes."""
        if not isinstance(self.sets.label, str):
            return self
        if names is None:
            raise ValueError(f"label={self.sets.label!r} is a name. Pass class_names= too, or the class's number.")
        return replace(self, sets=checked_sets(replace(self.sets, class_names=names)))

    def for_task(self, name: str) -> Self:
        task = TASKS[name]
        task.check(self.sets, self.threshold)
        if self.selectors.weights is not None and not task.takes_weights:
            raise ValueError("weights is for sets. With max_error or max_miss, leave it out.")
        sets = task.with_score(self.sets)
        if not task.takes_score(sets.score):
            names = [name for name, kind in SCORES.items() if task.takes_score(kind())]
            meant = task_of_options(SetOptions(sets.score))
            raise ValueError(f"{sets.score} is a score for {meant}. For {name}, choose one of {names}.")
        return replace(self, task=name, sets=sets, maps=_without_layers(self.maps) if task.has_lists else self.maps)

    def build_task(self, form: OutputForm) -> Task:
        assert self.task is not None
        sets = self.sets
        if sets.min_size is None:
            # Left to itself, a fit gives some easy inputs empty sets, so as not to cover them too often. That helps
            # nobody, unless the method promises exact coverage.
            sets = replace(sets, min_size=int(bool(self.maps) and not self.method.covers_exactly))
        return TASKS[self.task](sets, self.threshold.alpha, form)

    def describe(self) -> State:
        """As plain values, with the user's functions in place."""
        score = self.sets.score.function if isinstance(self.sets.score, FunctionScore) else self.sets.score
        return {
            **vars(self.threshold),
            **vars(self.sets),
            **self.selectors._asdict(),
            "task": self.task,
            "alpha": self.alphas[0] if len(self.alphas) == 1 else list(self.alphas),
            "score": None if score is None else describe(score, SCORE_CLASSES),
            "features": [describe(feature_map, MAP_CLASSES) for feature_map in self.maps],
            "unpack": self.selectors.unpack or False,
            "class_names": self.sets.class_names and list(self.sets.class_names),
            "target_range": self.sets.target_range and list(self.sets.target_range),
        }

    def in_words(self) -> list[str]:
        """Each option that differs from its default, as `name=value`."""
        usual = replace(
            Options.parse(None),
            task=self.task,
            sets=(Task if self.task is None else TASKS[self.task]).with_score(SetOptions()),
        )
        ours, defaults = self.to_state(), usual.to_state()
        limit = [] if self.sets.max_error or self.sets.max_miss else [f"alpha={self.threshold.alpha:g}"]
        changed = [
            name for name in ours if ours[name] != defaults[name] and name not in ("alpha", "features", "class_names")
        ]
        shown = {
            name: "..." if ours[name] is True and name in FUNCTION_OPTIONS else repr(ours[name]) for name in changed
        }
        shown |= {"score": repr(ours["score"]["name"]) if ours["score"]["name"] else "..."} if "score" in shown else {}
        maps = dict.fromkeys(
            "'auto'" if isinstance(each, AutoPCA | AutoConfidence) else type(each).__name__ for each in self.maps
        )
        features = [] if not limit else [f"features={' + '.join(maps) or None}"]
        return [*limit, *features, *(f"{name}={value}" for name, value in shown.items())]

    def to_state(self) -> State:
        state: State = without_functions(self.describe())
        return state

    @classmethod
    def from_state(cls, state: State, **given: Any) -> Self:
        """The inverse of `describe`, or of `to_state` if the user has `given` the functions again."""
        given = {name: value for name, value in given.items() if value is not None}
        features_argument = (TASKS[state["task"]] if state["task"] else Task).features_argument
        held_functions = {
            "score": state["score"] == {"name": None},
            features_argument: any(stored.get("fn") is True for stored in state["features"]),
            **{name: state.get(name) is True for name in FUNCTION_OPTIONS},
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
            rebuilt["features"] = [
                given.pop("groups") if stored["name"] == "groups" and "groups" in given else _rebuild(stored, MAPS)
                for stored in state["features"]
            ]
        if "groups" in given:
            raise ValueError("groups= was given, but this calibration has no such groups. Leave it out.")
        return cls.parse(**{**state, **rebuilt, **given})

    def matching(self, state: State) -> Self:
        """These options, if a stored calibration was made with the same. How batches are read may differ."""
        state = default_state() | state  # an older file lacks the options that were added since
        options = self.for_task(state["task"]) if self.task is None else self
        options = options.named_by(checked_names(state["class_names"]))
        if options.sets.min_size is None and state["min_size"] == 0:  # the default of format version 1
            options = replace(options, sets=replace(options.sets, min_size=0))
        differences = [
            f"{name}={state[name]!r}, not {value!r}"
            for name, value in options.to_state().items()
            if name not in BATCH_OPTIONS and not _is_same(state[name], value)
        ]
        if differences:
            raise ValueError(
                f"The calibration was made with {'; '.join(differences)}. Use its options, or calibrate again."
            )
        return options


def default_state() -> State:
    return Options.parse(None).to_state()


def _task_for(named: str | None, sets: SetOptions) -> str | None:
    """The task that was `named`, or that the options imply. `max_error` makes a selector of a named classifier."""
    implied = task_of_options(sets)
    if named is None or implied is None or TASKS[implied].refines is None:
        return named or implied
    if named not in (implied, TASKS[implied].refines):
        raise ValueError(
            f"These options ask for a selector's {TASKS[implied].refines}, which contradicts task={named!r}. Leave "
            "task out. For a regressor, say what makes an answer right: above=, below= or tolerance=."
        )
    return implied


def _without_layers(maps: tuple[FeatureMap, ...]) -> tuple[FeatureMap, ...]:
    """A layer's input has a row for each candidate, and a threshold needs one for each query."""
    maps = tuple(each for each in maps if not isinstance(each, AutoPCA))
    if refused := [each for each in maps if each.uses_penultimate]:
        raise ValueError(f"A ranker cannot use {refused[0]}. Its features may be 'auto', Groups and Custom.")
    return maps


def _take(given: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: given.pop(name) for name in names if name in given}


def _is_same(stored: Any, asked: Any) -> bool:
    """True stands for a function, and must not pass for the index 1."""
    return bool(stored == asked) and (stored is True) == (asked is True)


def _rebuild(stored: State, classes: dict[str, Any]) -> Any:
    if stored["name"] is None:
        return stored["object"]
    return classes[stored["name"]](**{key: value for key, value in stored.items() if key != "name"})
