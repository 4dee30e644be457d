"""A predictor's options: checked once, and stored as plain values."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Literal, Self

from torch import Tensor

from .. import features as maps
from .. import scores
from .._checks import check_choice, check_count
from .._devices import State
from .._thresholds.options import ThresholdOptions
from ..features import FeatureMap, Groups
from ..features._auto import AutoConfidence, AutoPCA, auto_features
from ..scores import ClassificationScore, RegressionScore
from .batches import Unpack

Task = Literal["classification", "regression"]
Score = ClassificationScore | RegressionScore
Features = str | FeatureMap | Sequence[str | FeatureMap] | None

# These names are part of the file format.
SCORES: dict[str, type[Score]] = {
    "nll": scores.NLL,
    "logit": scores.Logit,
    "lac": scores.LAC,
    "margin": scores.Margin,
    "aps": scores.APS,
    "raps": scores.RAPS,
    "saps": scores.SAPS,
    "topk": scores.TopK,
    "absolute": scores.Absolute,
    "signed": scores.Signed,
    "normalized": scores.Normalized,
    "cqr": scores.CQR,
}
MAPS: dict[str, type[FeatureMap]] = {
    "pca": maps.PCA,
    "random-projection": maps.RandomProjection,
    "penultimate": maps.Penultimate,
    "confidence": maps.Confidence,
    "groups": maps.Groups,
    "custom": maps.Custom,
    "auto-pca": AutoPCA,
    "auto-confidence": AutoConfidence,
}


@dataclass(frozen=True)
class Options:
    threshold: ThresholdOptions
    score: Score | None  # None until the data has told the task
    maps: tuple[FeatureMap, ...]
    by_class: bool
    min_size: int
    unpack: Unpack | None

    @classmethod
    def parse(
        cls,
        task: Task | None,
        threshold: ThresholdOptions,
        score: str | Score | Callable[[Tensor], Tensor] | None,
        features: Features,
        by_class: bool,
        min_size: int,
        unpack: Unpack | None,
    ) -> Self:
        if unpack is not None and not callable(unpack):
            raise TypeError(f"unpack must be a function of a batch, got {type(unpack).__name__}.")
        min_size = check_count("min_size", min_size, minimum=0)
        options = cls(threshold, _parse_score(score), _parse_features(features), bool(by_class), min_size, unpack)
        if task is None and (by_class or min_size):
            task = "classification"
        return options if task is None else options.for_task(task)

    @property
    def task(self) -> Task | None:
        if self.score is None:
            return None
        return "regression" if isinstance(self.score, RegressionScore) else "classification"

    @property
    def uses_penultimate(self) -> bool:
        return any(feature_map._uses_penultimate for feature_map in self.maps)

    @property
    def takes_groups(self) -> bool:
        return any(isinstance(feature_map, Groups) and feature_map.fn is None for feature_map in self.maps)

    def for_task(self, task: Task) -> Self:
        is_regression = task == "regression"
        if is_regression and (self.by_class or self.min_size):
            raise ValueError("by_class and min_size apply to classification only. Leave them out.")
        if self.task not in (None, task):
            names = [name for name, kind in SCORES.items() if issubclass(kind, RegressionScore) == is_regression]
            raise ValueError(f"{self.score} is a score for {self.task}. For {task}, choose one of {names}.")
        return replace(self, score=self.score or (scores.Absolute() if is_regression else scores.NLL()))

    def to_state(self) -> State:
        """Where a callable stood, the state holds only the fact."""
        return {
            **asdict(self.threshold),
            "task": self.task,
            "score": None if self.score is None else _describe(self.score, SCORES),
            "features": [_describe(feature_map, MAPS) for feature_map in self.maps],
            "by_class": self.by_class,
            "min_size": self.min_size,
            "unpack": self.unpack is not None,
        }

    @classmethod
    def from_state(cls, state: State, score: Any, features: Features, unpack: Unpack | None) -> Self:
        """The stored options, with the callables that the user has passed again."""
        needs = {
            "score": score is None and state["score"]["name"] is None,
            "features": features is None and any(stored.get("fn") for stored in state["features"]),
            "unpack": unpack is None and state["unpack"],
        }
        if any(needs.values()):
            missing = ", ".join(f"{name}=" for name, is_needed in needs.items() if is_needed)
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
            unpack,
        )

    def matching(self, state: State) -> Self:
        """These options, if a stored calibration was made with the same."""
        options = self.for_task(state["task"]) if self.task is None else self
        asked = options.to_state()
        differences = [
            f"{name}={state[name]!r}, not {value!r}"
            for name, value in asked.items()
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
        return auto_features()
    if type(features) not in MAPS.values():
        raise ValueError(
            f"Unknown features {features!r}. Use 'auto', None, a map from torchconformal.features such as "
            "PCA(16) or Custom(fn), or a list of them."
        )
    return (features,)


def _describe(value: Any, registry: dict[str, Any]) -> State:
    name = next((name for name, kind in registry.items() if type(value) is kind), None)
    if name is None:
        return {"name": None}
    return {"name": name, **{field.name: _plain(getattr(value, field.name)) for field in fields(value)}}


def _plain(value: Any) -> Any:
    """One NumPy scalar in a checkpoint would make the whole of it unloadable."""
    return True if callable(value) else value.item() if hasattr(value, "item") else value


def _rebuild(stored: State, registry: dict[str, Any]) -> Any:
    return registry[stored["name"]](**{key: value for key, value in stored.items() if key != "name"})
