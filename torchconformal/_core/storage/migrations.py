"""Turn a stored calibration of each format version into one of the next, which serves the same sets."""

from collections.abc import Callable, Mapping
from typing import Any

from .storable import State


def from_version_1(state: Mapping[str, Any]) -> State:
    """Version 1 had one level, averaged over positions, and left it to each map to know what it had stored."""
    maps = zip(state["options"]["features"], state["features"], strict=True)
    return {
        **{key: state[key] for key in ("format", "options", "output", "weights")},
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
    """Version 2 had no claims, tails, allowance, baseline or sketch, and kept its floors in two rules."""
    missing: State = {"tails": [], "allowance": None, "baseline": None}
    levels = [
        {**level, "rules": list(map(_floored, level["rules"])), "claims": _claims(level), **missing}
        for level in state["levels"]
    ]
    columns = state["readout"].get("columns")  # which were those of the first input
    readout = {**state["readout"], "columns": columns and {"0": columns}}
    return {**state, "readout": readout, "levels": levels, "sketch": None}


def _claims(level: State) -> list[State]:
    """Those that its guarantee made rightly. What it said of hard inputs and of unnamed groups may have been false."""
    summary = level["calibration"]
    words, samples = summary["guarantee"], summary["n"] // (2 if summary["correction"] == "holdout" else 1)
    is_made = {
        "overall": "not for all rows together" not in words,
        "groups": "in every group" in words,
        "classes": "true class" in words,
    }
    claim = {"coverage": 1 - level["alpha"], "is_proved": words.startswith("Proved"), "samples": samples}
    return [{"where": where, **claim} for where in is_made if is_made[where]]


def _floored(rule: State) -> State:
    if rule["kind"] == "pooled":
        return {**rule, "shared": _floored(rule["shared"])}
    if rule["kind"] == "rare-groups":
        inner = _floored(rule["rule"])
        if inner["kind"] != "floored":
            inner = {"kind": "floored", "head": inner, "difficulty": None, "floors": []}
        return {**inner, "floors": [*inner["floors"], {"kind": "rare", "columns": rule["columns"]}]}
    if rule["kind"] != "refined":
        return rule
    floors = [
        {"kind": "constants", "least": rule["least"]},
        {**rule["familiarity"], "kind": "unfamiliar", "static": rule["static"]},
        *([] if rule["group_shifts"] is None else [{"kind": "small-groups", "shifts": rule["group_shifts"]}]),
    ]
    return {"kind": "floored", "floors": floors, **{key: rule[key] for key in ("head", "difficulty")}}


def from_version_3(state: Mapping[str, Any]) -> State:
    """Thresholds hold only for scores that are computed as in their calibration, so the older ways are kept."""
    output, readout = {**state["output"], "ranks_ties_by_index": False}, {**state["readout"], "numbers_as_text": True}
    levels = list(map(_with_public_claims, state["levels"]))
    return {**state, "output": output, "readout": readout, "levels": levels, "reference": None}


def _with_public_claims(level: State) -> State:
    """Version 3 kept claims beside the calibration's record, and only those of coverage."""
    claims = [
        {
            "quantity": "coverage",
            "bound": claim["coverage"],
            **{key: claim[key] for key in ("where", "is_proved", "samples")},
        }
        for claim in level["claims"]
    ]
    others = {key: value for key, value in level.items() if key != "claims"}
    return {**others, "calibration": {**level["calibration"], "claims": claims}}


def from_version_4(state: Mapping[str, Any]) -> State:
    """Version 4 scored in float32 exactly under "auto". Its precision is the best clue to a selector's output type."""
    output = {
        **state["output"],
        "scores_in_float32": state["output"].get("is_default", False),
        "is_float64": state["levels"][0]["calibration"].get("precision") == "float64",
    }
    has_learner = any(each["kind"].startswith("hidden-") for each in state["features"])
    levels = [
        {**level, "rules": [_for_head_alone(rule, has_learner) for rule in level["rules"]]} for level in state["levels"]
    ]
    return {**state, "output": output, "levels": levels}


def _for_head_alone(rule: State, has_learner: bool) -> State:
    """Version 4 gave each rule one matrix, with the learner's columns last. A constant had a zero weight for those."""
    if rule["kind"] == "pooled":
        return {**rule, "shared": _for_head_alone(rule["shared"], has_learner)}
    if rule["kind"] == "floored":
        others = {key: value for key, value in rule.items() if key != "columns"}
        return {**others, "head": _for_head_alone(rule["head"], has_learner)}
    is_constant = rule["kind"] == "linear" and not rule["weight"].any()
    return {**rule, "weight": rule["weight"][:0]} if is_constant and has_learner else rule


MIGRATIONS: dict[int, Callable[[Mapping[str, Any]], State]] = {
    1: from_version_1,
    2: from_version_2,
    3: from_version_3,
    4: from_version_4,
}
