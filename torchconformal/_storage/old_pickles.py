"""Open the pickles of format version 1, which name private classes that have since moved or gone."""

import sys
from types import ModuleType
from typing import Any, Self

from .._records import State
from .format import FORMAT, MAP_CLASSES, SCORE_CLASSES, PickledPredictor, checked, describe, without_functions
from .migrations import ADDED_OPTIONS

# Names that still exist resolve by themselves. The callback's parts turn up where a module holds its callback.
REMOVED_MODULES = {
    "_predictors": ("batches", "encoder", "fitted", "layers", "options", "results", "shadow", "tasks", "weights"),
    "_lightning": ("calibrator", "keeper"),
}


class Removed:
    """Stands in for any class or function that is gone. It only holds the attributes that the pickle gives it."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls)


class _RemovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that walk `sys.modules` ask for `__file__` and the like
            raise AttributeError(name)
        return vars(sys.modules["torchconformal"]).get(name, Removed)


def register_removed_modules() -> None:
    for package, names in REMOVED_MODULES.items():
        sys.modules.update({f"torchconformal.{package}.{name}": _RemovedModule(name) for name in names})


def take_predictor(attributes: dict[str, Any]) -> PickledPredictor:
    """Remove an old predictor's own attributes from its `__dict__`, and return them as a pickle holds them today."""
    options, fitted, draws = attributes.pop("_options"), attributes.pop("_fitted"), attributes.pop("_draws")
    del attributes["_signature"], attributes["_guard"]
    streams = [draws, *(vars(rule).get("levels") for rule in (fitted.rules if fitted else ()))]
    return {
        "options": {**ADDED_OPTIONS, **_options(options)},
        "layer": attributes.pop("_layer"),
        "calibration": fitted and checked(_calibration(fitted)),
        "draws": [stream and stream.bit_generator.state for stream in streams],
    }


def take_head(attributes: dict[str, Any]) -> State:
    """The same for a `ThresholdHead`."""
    return {"rule": attributes.pop("_rule").state, "calibration": vars(attributes.pop("calibration"))}


def _options(options: Any) -> State:
    score = vars(options.score)["function"] if isinstance(options.score, Removed) else options.score
    return {
        **vars(options.threshold),
        "task": "regression" if hasattr(score, "interval") else "classification",
        "score": describe(score, SCORE_CLASSES),
        "features": [describe(feature_map, MAP_CLASSES) for feature_map in options.maps],
        "by_class": options.by_class,
        "min_size": options.min_size,
        "unpack": options.unpack or False,
    }


def _calibration(fitted: Any) -> State:
    return {
        "format": FORMAT,
        "version": 1,
        "options": without_functions(_options(fitted.encoder.options)),
        "layer": fitted.layer,
        "output": fitted.encoder.task.state,
        "features": fitted.encoder.states,
        "rules": [rule.state for rule in fitted.rules],
        "calibration": vars(fitted.calibration),
        "weights": list(fitted.weights),
    }
