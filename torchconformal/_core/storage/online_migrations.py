"""Turn an online predictor's stored state into that of the next format version, which carries on alike."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .storable import State

SCALE_FIELDS = 5


def from_version_3(online: Mapping[str, Any]) -> State:
    """Version 3 had no scales, moved the prediction with the interval, and kept no truth that it had been given."""
    state, options = online["state"], online["calibration"]["options"]
    baseline, trackers, waiting = (
        online["calibration"]["levels"][0]["baseline"],
        dict(state["trackers"]),
        state["waiting"],
    )
    is_regression = baseline["scores"] is None
    if trackers:
        targets = len(baseline["unit"]) if options["joint"] else 1
        trackers["scales"] = torch.zeros(len(trackers["labels"]), targets, SCALE_FIELDS, dtype=torch.float64)
    if has_errors := "drifts" in trackers:
        trackers |= {"prediction_drifts": trackers["drifts"], "prediction_slopes": trackers["slopes"]}

    rows, arrays = len(waiting["ids"]), list(waiting["arrays"])
    if rows:
        if has_errors:
            arrays[2] = _with_prediction(arrays[2], has_middle=is_regression)
        arrays.insert(2, _same_for_each(rows, torch.empty(0, dtype=torch.float32)))  # the truth given so far
        # Whether the ends were rounded to float32, and for `joint` whether the row has been counted.
        arrays += [_same_for_each(rows, torch.tensor([False]))] * (is_regression + options["joint"])
    gone = {"ids": waiting["gone"], "answered": [], "shapes": [], "arrays": []}
    waiting = {**waiting, "arrays": arrays, "gone": gone, "has_dropped": False}
    waiting |= {"unbounded": [False] * rows, "label_numbers": [-1] * rows}
    return {**state, "trackers": trackers, "waiting": waiting, "numbers_as_text": True, "recent": None}


def _with_prediction(packed: State, has_middle: bool) -> State:
    """What a row was served ends in the prediction's shift and drifts, and for intervals the middle and prediction."""
    served = packed["values"].view(-1, 11 + has_middle)
    columns = [*range(11), 1, 8, 9, 10, *[11, 11] * has_middle]
    shapes = packed["shapes"].clone()
    shapes[:, -1] = len(columns)
    return {"values": served[:, columns].flatten(), "shapes": shapes}


def _same_for_each(rows: int, vector: Tensor) -> State:
    return {"values": vector.repeat(rows), "shapes": torch.full((rows, 1), len(vector))}


def from_version_4(stored: Mapping[str, Any]) -> State:
    """Only its calibration has changed."""
    return dict(stored["state"])


ONLINE_MIGRATIONS: dict[int, Callable[[Mapping[str, Any]], State]] = {3: from_version_3, 4: from_version_4}
