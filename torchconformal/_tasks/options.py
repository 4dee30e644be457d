"""What the options of every task share. Each task declares its own, in a subclass of `TaskOptions`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

from torch import Tensor

from .. import scores
from .._core.checks import check_choice, check_count
from .._core.convert.names import checked_names
from .._core.storage.format import SCORE_CLASSES
from .._fitting.threshold_options import ThresholdOptions
from ..scores import ClassificationScore, RegressionScore

Score = ClassificationScore | RegressionScore
Keywords = Mapping[str, Any]
Check = Callable[[str, Any], Any]
"""From an option's name and the user's value, to the value in its one form. It raises if the value is wrong."""

SCORES: dict[str, type[Score]] = {name: getattr(scores, kind) for name, kind in SCORE_CLASSES.items()}


def option(default: Any, check: Check) -> Any:
    """Declare a field of `TaskOptions`. It is then accepted as a keyword, checked, printed and stored.

    Keywords are checked before the task is known, so tasks that share a name must share its default and its check.
    """
    return field(default=default, metadata={"check": check})


class Arguments(NamedTuple):
    """The public arguments whose meaning or default depends on the task."""

    alpha: Any = 0.1
    features: Any = "default"
    delta: Any = "default"
    groups: Any = None


@dataclass(frozen=True)
class TaskOptions:
    """The options that decide what a result is. Those of `ThresholdOptions` decide how its threshold is fitted.

    In the methods, `given` has the keywords that the user set to something other than their defaults.
    """

    purpose: ClassVar[str]  # completes "by_class applies to ... only"
    refines: ClassVar[str | None] = None  # a `task=` that users may give for the same kind of model
    features_argument: ClassVar[str] = "features"  # the public argument that holds the feature maps
    takes_alpha: ClassVar[bool] = True
    takes_weights: ClassVar[bool] = True

    @classmethod
    def names(cls) -> list[str]:
        return [each.name for each in fields(cls)]

    @classmethod
    def is_implied_by(cls, given: Keywords) -> bool:
        """Whether these keywords can only be meant for this task."""
        return False

    @classmethod
    def resolve(cls, arguments: Arguments, given: Keywords) -> Arguments:
        """Put this task's defaults in place of "default"."""
        if arguments.groups is not None:
            raise ValueError("groups= is for max_error or max_miss. For sets, pass features=['auto', Groups(...)].")
        alpha, features, delta, _ = arguments
        return Arguments(alpha, "auto" if is_default(features) else features, None if is_default(delta) else delta)

    @classmethod
    def refusal(cls, name: str, purpose: str) -> str:
        """The error for an option of another task, whose `purpose` that is."""
        return f"{name} applies to {purpose} only. Leave it out."

    def checked(self, threshold: ThresholdOptions) -> Self:
        """Refuse values that do not work together."""
        return self

    def named_by(self, class_names: tuple[str, ...] | None) -> Self:
        """With numbers in place of any names of classes, now that the model's own names are known."""
        return self

    def with_defaults(self, avoids_empty_sets: bool) -> Self:
        """With the defaults that depend on the features and the method. Those are not stored."""
        return self


@dataclass(frozen=True)
class FunctionScore(ClassificationScore):
    function: Callable[[Tensor], Tensor]

    def __call__(self, logits: Tensor, uniform: Tensor | float = 1.0) -> Tensor:
        return self.function(logits)


def _parse_score(name: str, score: Any) -> Score:
    if isinstance(score, Score):
        return score
    if isinstance(score, type):
        raise TypeError(f"{name} must be an instance, such as {score.__name__}(), not the class.")
    if callable(score):
        return FunctionScore(score)
    check_choice(name, score, SCORES)
    return SCORES[score]()


@dataclass(frozen=True)
class SetOptions(TaskOptions):
    """Of a task that returns sets or intervals. A subclass gives `score` its type and its default."""

    score_type: ClassVar[type[Score]]

    score: Any = option(None, _parse_score)
    # For intervals, 0 lets them shrink to a point, as those of format version 1 do.
    min_size: int | None = option(None, lambda name, value: check_count(name, value, minimum=0))

    @classmethod
    def is_implied_by(cls, given: Keywords) -> bool:
        return isinstance(given.get("score"), cls.score_type)

    def checked(self, threshold: ThresholdOptions) -> Self:
        if not isinstance(self.score, self.score_type):
            names = [name for name, kind in SCORES.items() if issubclass(kind, self.score_type)]
            meant = "regression" if isinstance(self.score, RegressionScore) else "classification"
            raise ValueError(f"{self.score} is a score for {meant}. For {self.purpose}, choose one of {names}.")
        return self

    def with_defaults(self, avoids_empty_sets: bool) -> Self:
        return replace(self, min_size=int(avoids_empty_sets)) if self.min_size is None else self


def check_class_names(name: str, names: Any) -> tuple[str, ...] | None:
    return checked_names(names)


def is_default(argument: object) -> bool:
    return isinstance(argument, str) and argument == "default"
