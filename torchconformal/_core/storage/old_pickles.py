"""Open old pickles, which name private modules that have since moved or gone.

Predictors and callbacks did so in format versions 1 and 2, and reports and other records up to version 4.
"""

import sys
from types import ModuleType
from typing import Any, Self

from .files import to_bytes
from .format import (
    FORMAT,
    MAP_CLASSES,
    SCORE_CLASSES,
    PickledCallback,
    PickledPredictor,
    checked,
    describe,
    without_functions,
)
from .storable import State

# The private modules that released pickles name, by package. "" is the top one. A public class or function is found
# under any of them. The callback's parts turn up where a module holds its callback.
REMOVED_MODULES = {
    "": "_checks _randomness",
    "_calibration": "encoder finished options",
    "_evaluation": "audit comparison lines report rows shift_tests",
    "_lightning": "calibrator keeper latest",
    "_measuring": "audit compare shift",
    "_model": "batches positions readout weights",
    "_predictors": "batches encoder fitted head layers loading options predictor results shadow tasks weights wrappers",
    "_promises": "calibration",
    "_reading": "read",
    "_tasks": "base",
    "_thresholds": "calibration difficulty head networks options pooled rare_groups refined rules",
    "_values": "tokens",
}
# The other packages among those are gone too, and need a stand-in.
KEPT_PACKAGES = {"", "_calibration", "_lightning", "_tasks"}
# The kind that version 2 stored for each class of its rules, where that is not the class's name in lower case.
KINDS = {"CellRule": "cells", "RareGroupsRule": "rare-groups"}
# The fields that it stored, where those are not all of a rule's attributes.
STORED_FIELDS = {"FullRule": ("features", "scores", "noise", "bias", "alpha", "seed", "randomized")}
# The fields of three of its named tuples, whose names a pickle does not hold.
READOUT_FIELDS = ("layer", "pooling", "part", "layout", "spreads_mapping", "converts_arrays", "columns")
FORM_FIELDS = ("shape", "is_probability", "target_shape", "has_positions", "shares_head", "is_default")
LAYOUT_FIELDS = ("axes", "has_channels_first", "target_has_channels_first")


class Removed:
    """Stands in for any class or function that is gone. It only holds what the pickle gives it."""

    __slots__ = ("__dict__", "fields")
    fields: tuple[Any, ...]  # of a named tuple

    def __new__(cls, *fields: Any) -> Self:
        removed = super().__new__(cls)
        removed.fields = fields
        return removed


class _RemovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that walk `sys.modules` ask for `__file__` and the like
            raise AttributeError(name)
        return vars(sys.modules["torchconformal"]).get(name) or type(name, (Removed,), {})


def register_removed_modules() -> None:
    for package in REMOVED_MODULES.keys() - KEPT_PACKAGES:
        sys.modules[f"torchconformal.{package}"] = stand_in = _RemovedModule(package)
        stand_in.__path__ = []
    for package, names in REMOVED_MODULES.items():
        prefix = f"torchconformal.{package}".rstrip(".")
        sys.modules.update({f"{prefix}.{name}": _RemovedModule(name) for name in names.split()})


def take_predictor(attributes: dict[str, Any]) -> PickledPredictor:
    """Remove an old predictor's own attributes from its `__dict__`, and return them as a pickle holds them today."""
    options, fitted, draws = attributes.pop("_options"), attributes.pop("_fitted"), attributes.pop("_draws")
    del attributes["_signature"], attributes["_guard"]
    hooks = attributes["_load_state_dict_post_hooks"]
    for key in [key for key, hook in hooks.items() if is_removed(hook)]:
        del hooks[key]
    streams = [draws, *(vars(rule).get("levels") for rule in (fitted.rules if fitted else ()))]
    return {
        "options": _options(options),
        "layer": attributes.pop("_layer"),
        "calibration": fitted and checked(_calibration(fitted)),
        "draws": [stream and stream.bit_generator.state for stream in streams],
    }


def take_callback(attributes: dict[str, Any]) -> PickledCallback | None:
    """The same for a callback of version 2. One of version 1 opens, but no longer works."""
    if "_latest" not in attributes:
        return None
    latest, schedule = attributes.pop("_latest"), attributes.pop("_schedule")
    stored = {
        "name": latest.name,
        "submodule": latest.path,
        "calibration": latest.calibration and _calibration_2(latest.calibration),
        "reason": latest.failure,
        "step_alters_inputs": latest.step_alters_inputs,
    }
    return {
        "options": _options_2(latest.options),
        "stored": to_bytes(stored),
        "module": (latest.module, vars(latest)["_class_name"]),
        "handoff": (latest.handoff.owner, latest.handoff.path, False),
        "schedule": (schedule.dataloader, schedule.index, schedule.layer, schedule.once),
    }


def is_removed(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Removed)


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


def _options_2(options: Any) -> State:
    sets, (unpack, clusters, weights) = vars(options.sets), options.batches.fields
    score = vars(sets["score"])["function"] if isinstance(sets["score"], Removed) else sets["score"]
    return {
        **vars(options.threshold),
        **sets,
        "alpha": options.alphas[0] if len(options.alphas) == 1 else list(options.alphas),
        "task": options.task,
        "score": None if score is None else describe(score, SCORE_CLASSES),
        "features": [describe(feature_map, MAP_CLASSES) for feature_map in options.maps],
        "target_range": sets["target_range"] and list(sets["target_range"]),
        "unpack": unpack or False,
        "output": options.output,
        "clusters": clusters,
        "weights": weights,
    }


def _calibration_2(finished: Any) -> State:
    encoder, readout = finished.encoder, dict(zip(READOUT_FIELDS, finished.readout.fields, strict=True))
    layout = readout["layout"] and dict(zip(LAYOUT_FIELDS, readout["layout"].fields, strict=True))
    return {
        "format": FORMAT,
        "version": 2,
        "options": without_functions(_options_2(encoder.options)),
        "readout": {**readout, "layout": layout},
        "output": dict(zip(FORM_FIELDS, encoder.task.form.fields, strict=True)),
        "features": [extractor.to_state() for extractor in encoder.extractors],
        "levels": [
            {"alpha": alpha, "rules": list(map(_rule_2, rules)), "calibration": vars(summary)}
            for alpha, rules, summary in (level.fields for level in finished.levels)
        ],
        "weights": list(finished.weights),
    }


def _rule_2(part: Any) -> Any:
    if not isinstance(part, Removed):
        return part
    name, values = type(part).__name__, vars(part)
    stored = STORED_FIELDS.get(name, values.keys() - {"draws"})
    return {"kind": KINDS.get(name, name.removesuffix("Rule").lower()), **{key: _rule_2(values[key]) for key in stored}}
