"""What a stored calibration holds, and the names that it gives to scores and feature maps."""

import hashlib
from collections.abc import Mapping
from typing import Any, TypedDict, cast

from torch import Tensor

from .migrations import MIGRATIONS
from .online_migrations import ONLINE_MIGRATIONS
from .storable import State

FORMAT = "torchconformal"
CALLBACK_FORMAT = "torchconformal-callback"
ONLINE_FORMAT = "torchconformal-online"
MONITOR_FORMAT = "torchconformal-monitor"
OUTPUTS_FORMAT = "torchconformal-outputs"
VERSION = 5

# The stored name of each class. Users pass the same names as `score=`.
SCORE_CLASSES = {
    "nll": "NLL",
    "logit": "Logit",
    "lac": "LAC",
    "margin": "Margin",
    "aps": "APS",
    "raps": "RAPS",
    "saps": "SAPS",
    "topk": "TopK",
    "absolute": "Absolute",
    "signed": "Signed",
    "normalized": "Normalized",
    "cqr": "CQR",
}
MAP_CLASSES = {
    "pca": "PCA",
    "random-projection": "RandomProjection",
    "penultimate": "Penultimate",
    "confidence": "Confidence",
    "learned": "Learned",
    "groups": "Groups",
    "custom": "Custom",
    "auto-pca": "AutoPCA",
    "auto-confidence": "AutoConfidence",
}


# The order in which released versions hashed the options into a callback's key. True marks those of version 1.
KEY_ORDER = {
    **dict.fromkeys(["alpha", "solver", "correction", "delta", "seed"], True),
    "floor": False,
    **dict.fromkeys(["task", "score", "features", "by_class", "min_size", "unpack"], True),
    **dict.fromkeys(
        ["output", "clusters", "weights", "joint", "target_range", "ignore_index", "positions", "side"], False
    ),
}


class StoredLevel(TypedDict):
    alpha: float
    rules: list[State]
    calibration: State
    tails: list[State]
    allowance: Tensor | None
    baseline: State | None


class StoredCalibration(TypedDict):
    """The content of a file from `predictor.save`."""

    format: str
    version: int
    options: State
    readout: State
    output: State
    features: list[State]
    levels: list[StoredLevel]
    sketch: State | None
    reference: State | None
    weights: list[str]


class StoredOnline(TypedDict):
    """The content of a file from `online.save`."""

    format: str
    version: int
    calibration: StoredCalibration
    state: State  # the trackers, the waiting rows and the tally
    draws: State  # where the generator behind randomised sets stood


class StoredMonitor(TypedDict):
    """The content of a file from `monitor.save`."""

    format: str
    version: int
    calibration: StoredCalibration
    false_alarm: float
    is_online: bool
    state: State  # the bets, and the latest batches and clusters


class StoredCallback(TypedDict):
    """A callback's entry in a Lightning checkpoint."""

    format: str
    name: str
    submodule: str
    calibration: StoredCalibration | None
    reason: str | None  # why there is no calibration, or why the last one failed
    step_alters_inputs: bool | None


class PickledPredictor(TypedDict):
    """What a pickle holds of a predictor, beside the model and what every `nn.Module` has."""

    options: State  # with the user's functions in place
    layer: str | None  # as the user named it
    calibration: StoredCalibration | Tensor | None  # as bytes, which `map_location` can send to any device
    draws: list[Any]  # where the generators behind randomised sets stood: the predictor's, then each rule's


class PickledCallback(TypedDict):
    options: State
    stored: bytes  # of a `StoredCallback`
    module: tuple[Any, str]  # the LightningModule, and the name of its class
    handoff: tuple[int, str, bool]
    schedule: tuple[Any, int, Any, bool]  # the callback's own loader, `dataloader_idx`, `layer`, and whether only once


def checked(state: Any) -> StoredCalibration:
    """`state` in today's format, if it is a whole calibration of a version that this release reads."""
    if isinstance(state, Mapping) and state.get("format") == OUTPUTS_FORMAT:
        raise ValueError("This file holds a model's outputs, and not a calibration. Open it with Outputs.load.")
    if not isinstance(state, Mapping) or state.get("format") != FORMAT:
        raise ValueError("This is not a torchconformal calibration. Write one with predictor.save.")
    version = version_of(state)
    try:
        for older in range(version, VERSION):
            state = {**MIGRATIONS[older](state), "version": older + 1}
    except KeyError as error:
        raise damaged_error(error) from error
    if missing := [key for key in StoredCalibration.__annotations__ if key not in state]:
        raise damaged_error(missing)
    return cast(StoredCalibration, state)


def checked_online(state: Mapping[str, Any]) -> StoredOnline:
    """The same for an online predictor's state. The first such format was version 3."""
    versions = range(max(3, version_of(state)), VERSION)
    state = {**state, "calibration": checked(state.get("calibration"))}
    try:
        for older in versions:
            state = {**state, "state": ONLINE_MIGRATIONS[older](state), "version": older + 1}
    except KeyError as error:
        raise damaged_error(error) from error
    return cast(StoredOnline, state)


def checked_monitor(state: Mapping[str, Any]) -> StoredMonitor:
    """The same for a monitor's state. The first such format was version 5."""
    version_of(state)
    return cast(StoredMonitor, {**state, "calibration": checked(state.get("calibration"))})


def version_of(state: Mapping[str, Any]) -> int:
    version = state.get("version")
    if not isinstance(version, int) or version < 1:
        raise damaged_error("version")
    if version > VERSION:
        raise ValueError(
            f"This file has format version {version}, newer than the {VERSION} that this release reads. "
            "Upgrade torchconformal."
        )
    return version


def damaged_error(missing: object) -> ValueError:
    return ValueError(f"This calibration is damaged: it has no valid {missing}. Calibrate and save again.")


def describe(value: object, classes: Mapping[str, str]) -> State:
    """The name and parameters of one of our scores or maps. One of the user's own has no name, and stays whole."""
    is_ours = type(value).__module__.startswith("torchconformal.")
    name = next((name for name, kind in classes.items() if is_ours and type(value).__name__ == kind), None)
    return {"name": None, "object": value} if name is None else {"name": name, **vars(value)}


def without_functions(value: Any) -> Any:
    """Options as a file holds them: True where a function stood, and nothing of the user's own score."""
    if isinstance(value, dict):
        return {key: without_functions(item) for key, item in value.items() if key != "object"}
    if isinstance(value, list):
        return list(map(without_functions, value))
    # One NumPy scalar in a checkpoint would make the whole of it unloadable.
    return True if callable(value) else value.item() if hasattr(value, "item") else value


def callback_key(options: State, defaults: State, *placement: object) -> str:
    """The key of a callback's state in a checkpoint.

    For the same arguments it must never change, or old checkpoints would not restore. So it hashes the options of
    version 1, and a later option only if that differs from its default.
    """
    options = defaults | options
    names = [*KEY_ORDER, *sorted(options.keys() - KEY_ORDER.keys())]
    given = {name: options[name] for name in names if KEY_ORDER.get(name) or options[name] != defaults[name]}
    given["min_size"] = given["min_size"] or 0
    if given["task"] is None and (given["by_class"] or given["min_size"]):  # in version 1, these named the task
        given |= {"task": "classification", "score": {"name": "nll"}}
    digest = hashlib.sha256(repr((given, *placement)).encode()).hexdigest()[:8]
    alphas = options["alpha"] if isinstance(options["alpha"], list) else [options["alpha"]]
    return f"ConformalCallback(alpha={alphas[0]:g}, {digest})"
