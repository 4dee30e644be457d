"""A predictor's options: checked once, and stored as plain values."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, Self

from ... import features as public_maps
from ..._core.convert.targets import IGNORE_INDEX
from ..._core.outputs.records import Selectors
from ..._core.storage.format import MAP_CLASSES, SCORE_CLASSES, describe, without_functions
from ..._core.storage.storable import State
from ..._fitting.method import Method
from ..._fitting.methods import check_sampling, checked_options, method_of
from ..._fitting.threshold_options import ThresholdOptions
from ..._tasks import TASKS
from ..._tasks.detect import checked_keywords, declared_options, options_of, task_of_keywords
from ..._tasks.interface import AnyTask, Form
from ..._tasks.options import SCORES, Arguments, FunctionScore, Keywords, TaskOptions
from ...features import FeatureMap, _auto
from ...features._auto import AutoConfidence, AutoPCA

Features = Literal["auto"] | FeatureMap | Sequence[Literal["auto"] | FeatureMap] | None
ClassificationScoreName = Literal["nll", "logit", "lac", "margin", "aps", "raps", "saps", "topk"]
RegressionScoreName = Literal["absolute", "signed", "normalized", "cqr"]

MAPS = {name: (vars(public_maps) | vars(_auto))[kind] for name, kind in MAP_CLASSES.items()}
# These options may be functions, which no file can hold. True is stored in their place.
FUNCTION_OPTIONS = (*Selectors._fields, "confidence")
# These say only how batches are read, so a stored calibration can be used with other values.
BATCH_OPTIONS = ("unpack", "clusters", "weights", "class_names")
# These are left out of a predictor's title, or have a wording of their own.
UNSHOWN_OPTIONS = ("alpha", "features", "class_names", "has_scale")


@dataclass(frozen=True)
class Options:
    """A new option is a field, with a default, of `ThresholdOptions`, of `Selectors` or of one task's options."""

    task: str | None  # None until the data has shown it
    threshold: ThresholdOptions  # with the first alpha
    alphas: tuple[float, ...]
    for_its_task: Keywords  # all of the task's own options, or until the task is known those that were given
    maps: tuple[FeatureMap, ...]
    selectors: Selectors

    @classmethod
    def from_arguments(cls, task: str | None, **keywords: Any) -> Self:
        """Like `parse`, for public arguments that say "default", or that only a selector takes."""
        arguments = Arguments(**_take(keywords, Arguments._fields))
        given = checked_keywords(_take(keywords, declared_options()))
        task = task_of_keywords(task, given)
        alpha, features, delta, _ = _options_type(task).resolve(arguments, given)
        return cls.parse(task, alpha=alpha, features=features, delta=delta, **keywords, **given)

    @classmethod
    def parse(cls, task: str | None, *, alpha: Any = 0.1, features: Any = None, **keywords: Any) -> Self:
        """Check the public options, and each combination of them that does not depend on the data."""
        for_threshold = _take(keywords, [field.name for field in fields(ThresholdOptions)])
        levels = [checked_options(ThresholdOptions(each, **for_threshold)) for each in listed(alpha)]
        alphas, correction = tuple(dict.fromkeys(level.alpha for level in levels)), levels[0].correction
        selectors = Selectors.parse(**_take(keywords, Selectors._fields))
        check_sampling(levels[0], selectors.clusters is not None, has_weights=selectors.weights is not None)
        if len(alphas) > 1 and method_of(levels[0]).covers_exactly:
            raise ValueError(f"correction={correction!r} cannot nest several alphas. Use 'full', or one alpha.")
        maps = _parse_features(features)
        if method_of(levels[0]).needs_fixed_features and any(feature_map.needs_cross_check for feature_map in maps):
            raise ValueError(
                f"Learned() does not work with correction={correction!r}, which needs features that do not depend on "
                "the scores. Use 'auto', 'loo' or 'holdout'."
            )
        options = cls(None, levels[0], alphas, checked_keywords(keywords), maps, selectors)
        task = task_of_keywords(task, options.for_its_task)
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

    @property
    def has_boxes(self) -> bool:
        return self.task is not None and TASKS[self.task].has_boxes

    @property
    def has_rows_in_layers(self) -> bool:
        """Whether a layer's input can describe its rows. It has none for a query, or for a box."""
        return not (self.has_lists or self.has_boxes)

    # These three say how targets are read, and so are needed before the task is known.

    @property
    def class_names(self) -> tuple[str, ...] | None:
        return self.for_its_task.get("class_names")

    @property
    def by_class(self) -> bool:
        return bool(self.for_its_task.get("by_class"))

    def void_label(self, models_own: int | None) -> int:
        """The user's `ignore_index`, or if that was left out, the one that the model's own loss uses."""
        given: int = self.for_its_task.get("ignore_index", IGNORE_INDEX)
        return models_own if models_own is not None and given == IGNORE_INDEX else given

    def at(self, alpha: float) -> Self:
        """With the threshold's options of another of the `alphas`."""
        return replace(self, threshold=replace(self.threshold, alpha=alpha))

    def named_by(self, names: tuple[str, ...] | None) -> Self:
        """With numbers for any classes that were given by the model's own `names` for them."""
        if self.task is None:
            return self
        return replace(self, for_its_task=vars(self.task_options(self.task).named_by(names)))

    def with_scale(self) -> Self:
        """For a model that has turned out to return a distribution of numbers."""
        task = self.task or task_of_keywords(None, {"has_scale": True})
        if task is None or "has_scale" not in TASKS[task].options_type.names():
            raise ValueError(
                "The model returns a distribution of numbers. Use ConformalRegressor, or a selector with above=, "
                "below= or tolerance=. Or pick a part of it with output=."
            )
        return replace(self, for_its_task={**self.for_its_task, "has_scale": True}).for_task(task)

    def task_options(self, task: str) -> TaskOptions:
        """The checked options of its own task, or of one that it could have."""
        return options_of(task, self.for_its_task).checked(self.threshold)

    def for_task(self, name: str) -> Self:
        own = self.task_options(name)
        if self.selectors.weights is not None and not own.takes_weights:
            raise ValueError(own.refusal("weights", "sets"))
        options = replace(self, task=name, for_its_task=vars(own))
        return options if options.has_rows_in_layers else replace(options, maps=_without_layers(self.maps))

    def build_task(self, form: Form | State) -> AnyTask:
        assert self.task is not None
        kind = TASKS[self.task]
        # Left to itself, a fit gives some easy inputs empty sets, so as not to cover them too often. That helps
        # nobody, unless the method promises exact coverage.
        own = self.task_options(self.task).with_defaults(bool(self.maps) and not self.method.covers_exactly)
        return kind(own, self.threshold.alpha, form if isinstance(form, Form) else kind.form_type.from_state(form))

    def describe(self) -> State:
        """As plain values, with the user's functions in place."""
        own = {name: list(value) if isinstance(value, tuple) else value for name, value in self.for_its_task.items()}
        if (score := own.get("score")) is not None:
            own["score"] = describe(score.function if isinstance(score, FunctionScore) else score, SCORE_CLASSES)
        return {
            **vars(self.threshold),
            **own,
            **self.selectors._asdict(),
            "task": self.task,
            "alpha": self.alphas[0] if len(self.alphas) == 1 else list(self.alphas),
            "features": [describe(feature_map, MAP_CLASSES) for feature_map in self.maps],
            "unpack": self.selectors.unpack or False,
        }

    def in_words(self) -> list[str]:
        """Each option that differs from its default, as `name=value`."""
        kind = _options_type(self.task)
        usual = replace(Options.parse(None), task=self.task, for_its_task=vars(kind()))
        ours, defaults = self.to_state(), default_state() | usual.to_state()
        changed = [name for name in ours if ours[name] != defaults[name] and name not in UNSHOWN_OPTIONS]
        shown = {
            name: "..." if ours[name] is True and name in FUNCTION_OPTIONS else repr(ours[name]) for name in changed
        }
        shown |= {"score": repr(ours["score"]["name"]) if ours["score"]["name"] else "..."} if "score" in shown else {}
        maps = dict.fromkeys(
            "'auto'" if isinstance(each, AutoPCA | AutoConfidence) else type(each).__name__ for each in self.maps
        )
        of_sets = [f"alpha={self.threshold.alpha:g}", f"features={' + '.join(maps) or None}"]
        return [*(of_sets if kind.takes_alpha else ()), *(f"{name}={value}" for name, value in shown.items())]

    def to_state(self) -> State:
        state: State = without_functions(self.describe())
        return state

    @classmethod
    def from_state(cls, state: State, **given: Any) -> Self:
        """The inverse of `describe`, or of `to_state` if the user has `given` the functions again."""
        given, score = {name: value for name, value in given.items() if value is not None}, state.get("score")
        held_functions = {
            "score": score == {"name": None},
            _options_type(state["task"]).features_argument: any(each.get("fn") is True for each in state["features"]),
            **{name: state.get(name) is True for name in FUNCTION_OPTIONS},
        }
        if missing := [f"{name}=" for name, is_function in held_functions.items() if is_function and name not in given]:
            raise ValueError(
                f"This calibration was made with callables, which are not stored. Pass {', '.join(missing)} to load, "
                "with the same values as when it was made."
            )
        rebuilt = {"unpack": state["unpack"] or None}
        if "score" not in given:
            rebuilt["score"] = score and _rebuild(score, SCORES)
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
        state = default_state() | state
        options = self.for_task(state["task"]) if self.task is None else self
        options = (options.with_scale() if state["has_scale"] else options).named_by(state["class_names"])
        if options.for_its_task.get("min_size", 0) is None and state["min_size"] == 0:  # format version 1's default
            options = replace(options, for_its_task={**options.for_its_task, "min_size": 0})
        differences = [
            f"{name}={state[name]!r}, not {value!r}"
            for name, value in (default_state() | options.to_state()).items()
            if name not in BATCH_OPTIONS and not _is_same(state[name], value)
        ]
        if differences:
            raise ValueError(
                f"The calibration was made with {'; '.join(differences)}. Use its options, or calibrate again."
            )
        return options


def default_state() -> State:
    """What an option counts as if a file lacks it: because it is another task's, or was added later."""
    return Options.parse(None).to_state() | {name: each.default for name, each in declared_options().items()}


def listed(alpha: Any) -> list[Any]:
    is_several = isinstance(alpha, list | tuple) or getattr(alpha, "ndim", 0) == 1
    return list(alpha) if is_several and len(alpha) else [alpha]


def _options_type(task: str | None) -> type[TaskOptions]:
    return TaskOptions if task is None else TASKS[task].options_type


def _parse_features(features: Any) -> tuple[FeatureMap, ...]:
    if features is None:
        return ()
    if isinstance(features, list | tuple):
        return tuple(feature_map for item in features for feature_map in _parse_features(item))
    if isinstance(features, str) and features == "auto":
        return AutoPCA(_auto.MAX_COMPONENTS), AutoConfidence()
    if type(features) not in MAPS.values():
        raise ValueError(
            f"Unknown features {features!r}. Use 'auto', None, a map from torchconformal.features such as "
            "PCA(16) or Custom(fn), or a list of them."
        )
    return (features,)


def _without_layers(maps: tuple[FeatureMap, ...]) -> tuple[FeatureMap, ...]:
    """A layer's input has a row for each candidate, and a threshold needs one for each query."""
    maps = tuple(each for each in maps if not isinstance(each, AutoPCA))
    if refused := [each for each in maps if each.uses_penultimate]:
        raise ValueError(f"A ranker cannot use {refused[0]}. Its features may be 'auto', Groups and Custom.")
    return maps


def _take(keywords: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: keywords.pop(name) for name in names if name in keywords}


def _is_same(stored: Any, asked: Any) -> bool:
    """True stands for a function, and must not pass for the index 1."""
    return bool(stored == asked) and (stored is True) == (asked is True)


def _rebuild(stored: State, classes: dict[str, Any]) -> Any:
    if stored["name"] is None:
        return stored["object"]
    return classes[stored["name"]](**{key: value for key, value in stored.items() if key != "name"})
