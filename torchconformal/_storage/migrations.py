"""Turn a stored calibration of each format version into one of the next, which serves the same sets."""

from collections.abc import Callable, Mapping
from typing import Any

from .._records import State

# The options that version 1 did not have, with the values that leave them without effect.
ADDED_OPTIONS: State = {
    "floor": None,
    "output": None,
    "clusters": None,
    "weights": None,
    "joint": False,
    "target_range": None,
}


def from_version_1(state: Mapping[str, Any]) -> State:
    """Version 1 had one level, averaged over positions, and left it to each map to know what it had stored."""
    maps = zip(state["options"]["features"], state["features"], strict=True)
    return {
        **{key: state[key] for key in ("format", "output", "weights")},
        "options": {**ADDED_OPTIONS, **state["options"]},
        "readout": {"layer": state["layer"], "pooling": "mean"},
        "levels": [{"alpha": state["options"]["alpha"], "rules": state["rules"], "calibration": state["calibration"]}],
        "features": [_extractor(feature_map["name"], learned) for feature_map, learned in maps],
    }


def _extractor(name: str, learned: State) -> State:
    if "unused" in learned:
        return {"kind": "none"}
    if "directions" in learned:
        return {**learned, "kind": "projection", "is_fitted": name != "random-projection"}
    return {**learned, "kind": {"auto-confidence": "confidence", "custom": "supplied"}.get(name, name)}


def from_version_2(state: Mapping[str, Any]) -> State:
    return {**state, "levels": [{**level, "allowance": None} for level in state["levels"]]}


MIGRATIONS: dict[int, Callable[[Mapping[str, Any]], State]] = {1: from_version_1, 2: from_version_2}
