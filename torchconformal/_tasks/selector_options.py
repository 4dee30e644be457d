"""A selector's options."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

from torch import Tensor

from .._core.checks import check_count, check_flag, check_label, check_number, check_probability, warn
from .._core.convert.names import checked_names, numbered
from .._core.convert.targets import IGNORE_INDEX
from .._fitting.guarantees.decision_wording import Limit
from .._fitting.threshold_options import ThresholdOptions
from ..features import Confidence, Learned
from .options import Arguments, Keywords, TaskOptions, check_class_names, is_default, option
from .results.answers import Criterion

DEFAULT_DELTA = 0.1
NEEDS_ONE_LIMIT = (
    "Give either max_error, the share of accepted answers that may be wrong, or max_miss, the share of right answers "
    "that may be turned away. One cutoff cannot promise both."
)
FOR_SETS = "{name} is for sets. With max_error or max_miss, leave it out."


def _check_function(name: str, function: Any) -> Any:
    if not callable(function):
        raise TypeError(f"{name} must be a function of the model's output, got {type(function).__name__}.")
    return function


def _check_class(name: str, label: Any) -> int | str:
    return label if isinstance(label, str) else check_count(name, label, minimum=0)


@dataclass(frozen=True)
class SelectorOptions(TaskOptions):
    purpose, features_argument = "selectors", "groups"
    takes_alpha = takes_weights = False

    max_error: float | None = option(None, check_probability)
    max_miss: float | None = option(None, check_probability)
    confidence: Callable[[Tensor], Any] | None = option(None, _check_function)

    @classmethod
    def resolve(cls, arguments: Arguments, given: Keywords) -> Arguments:
        """Files and a callback's key hold the limit under the name `alpha`, so it goes there too."""
        if ("max_error" in given) == ("max_miss" in given):
            raise ValueError(NEEDS_ONE_LIMIT)
        alpha, features, delta, groups = arguments
        if alpha != Arguments().alpha or not is_default(features):
            raise ValueError("alpha and features are for sets. With max_error or max_miss, leave them out.")
        if groups is not None and not getattr(groups, "gives_groups", False):
            raise TypeError(
                "groups must be torchconformal.features.Groups(), which takes them from the batches, or Groups(fn)."
            )
        if groups is not None and "by_prediction" in given:
            raise ValueError("groups and by_prediction are two ways to split the promise. Choose one.")
        features = [groups, *([Confidence(), Learned()] if _learns_confidence(given) else [])]
        limit = given.get("max_error") or given["max_miss"]
        return Arguments(limit, features, DEFAULT_DELTA if is_default(delta) else delta)

    @classmethod
    def refusal(cls, name: str, purpose: str) -> str:
        if name in LabelSelectorOptions.names():
            return f"{name} is for a classifier, and above, below and tolerance for a regressor."
        return FOR_SETS.format(name=name)

    def checked(self, threshold: ThresholdOptions) -> Self:
        plain = ThresholdOptions(threshold.alpha, delta=threshold.delta, seed=threshold.seed)
        if others := [name for name, value in vars(threshold).items() if value != getattr(plain, name)]:
            raise ValueError(FOR_SETS.format(name=others[0]))
        return self

    @property
    def limit(self) -> Limit:
        if self.max_miss is not None:
            return Limit("miss rate", self.max_miss)
        assert self.max_error is not None
        return Limit("error rate", self.max_error)

    @property
    def learns_confidence(self) -> bool:
        return _learns_confidence({name: value for name, value in vars(self).items() if value is not None})


@dataclass(frozen=True)
class LabelSelectorOptions(SelectorOptions):
    refines = "classification"

    label: int | str | None = option(None, _check_class)  # a name only until the classes' names are known
    by_prediction: bool = option(False, check_flag)
    ignore_index: int = option(IGNORE_INDEX, check_label)
    class_names: tuple[str, ...] | None = option(None, check_class_names)

    @classmethod
    def is_implied_by(cls, given: Keywords) -> bool:
        return not given.keys().isdisjoint([*SelectorOptions.names(), "label", "by_prediction"])

    @classmethod
    def resolve(cls, arguments: Arguments, given: Keywords) -> Arguments:
        _warn_if_ambiguous(given.get("label"), given.get("class_names"))
        return super().resolve(arguments, given)

    def checked(self, threshold: ThresholdOptions) -> Self:
        if self.by_prediction and self.label is not None:
            raise ValueError("With label=, every answer is that class, so by_prediction has nothing to split.")
        options = super().checked(threshold)
        return options if self.class_names is None else options.named_by(self.class_names)

    def named_by(self, class_names: tuple[str, ...] | None) -> Self:
        if not isinstance(self.label, str):
            return self
        if class_names is None:
            raise ValueError(f"label={self.label!r} is a name. Pass class_names= too, or the class's number.")
        names = checked_names(class_names)
        return replace(self, label=int(numbered(self.label, names)), class_names=names)


@dataclass(frozen=True)
class ValueSelectorOptions(SelectorOptions):
    refines = "regression"

    above: float | None = option(None, check_number)
    below: float | None = option(None, check_number)
    tolerance: float | None = option(None, check_number)
    has_scale: bool = option(False, check_flag)  # not the user's: the model returns a distribution

    @classmethod
    def is_implied_by(cls, given: Keywords) -> bool:
        return not given.keys().isdisjoint(Criterion._fields)

    def checked(self, threshold: ThresholdOptions) -> Self:
        Criterion.parse(self.above, self.below, self.tolerance)
        return super().checked(threshold)

    @property
    def learns_confidence(self) -> bool:
        return super().learns_confidence and not self.has_scale


def _learns_confidence(given: Keywords) -> bool:
    """A regressor's prediction does not say how large its error will be."""
    return "tolerance" in given and "confidence" not in given


def _warn_if_ambiguous(label: Any, names: tuple[str, ...] | None) -> None:
    if isinstance(label, Integral) and names and str(label) in names[int(label) + 1 :] + names[: int(label)]:
        named = f", which is named {names[int(label)]!r}" if 0 <= int(label) < len(names) else ""
        warn(
            f"label={label} is ambiguous. It is read as the class's place among the model's outputs, from 0{named}. "
            f"For the class that is named {label}, pass label={str(label)!r}."
        )
