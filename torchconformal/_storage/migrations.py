"""Turn a stored calibration of each format version into one of the next, which serves the same sets."""

from collections.abc import Callable, Mapping
from typing import Any

from .._records import State

# The options that version 1 did not have, with the values that leave them without effect.
ADDED_OPTIONS: State = {"floor": None}


def from_version_1(state: Mapping[str, Any]) -> State:
    """Version 1 left it to each feature map to know what it had stored, and always averaged over positions."""
    maps = zip(state["options"]["features"], state["features"], strict=True)
    return {
        **state,
        "options": {**ADDED_OPTIONS, **state["options"]},
        "pooling": "mean",
        "features": [_extractor(feature_map["name"], learned) for feature_map, learned in maps],
    }


def _extractor(name: str, learned: State) -> State:
    if "unused" in learned:
        return {"kind": "none"}
    if "directions" in learned:
        return {**learned, "kind": "projection", "is_fitted": name != "random-projection"}
    return {**learned, "kind": {"auto-confidence": "confidence", "custom": "supplied"}.get(name, name)}


MIGRATIONS: dict[int, Callable[[Mapping[str, Any]], State]] = {1: from_version_1}
