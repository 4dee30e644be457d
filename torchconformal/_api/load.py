"""`load`: from a saved calibration or a Lightning checkpoint to a predictor."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from .._calibration.conformalizer import Conformalizer
from .._calibration.settings.options import Features, Options
from .._core.checks import warn
from .._core.outputs.records import Selector, Unpack
from .._core.storage import files
from .._core.storage.format import (
    CALLBACK_FORMAT,
    MONITOR_FORMAT,
    ONLINE_FORMAT,
    StoredCallback,
    checked,
    checked_monitor,
    checked_online,
    damaged_error,
)
from .._core.torch_private import plain_name
from .._running.model.copies import eval_copy, unwrapped
from .._running.model.layers import nearest_layer
from .._running.model.sharding import refuse_sharded
from .._running.model.weights import UNREADABLE, StaleCalibrationError, fingerprint, has_unreadable_weights
from .._tasks.options import Score
from ..features._supplied import Groups
from .monitor import restored_monitor
from .predictors.online import OnlinePredictor, restore
from .predictors.registry import wrap

# In the folder of a sharded checkpoint, Lightning keeps all but the weights and optimizers in this file.
SHARDED_METADATA = "meta.pt"


def load(
    path: str | os.PathLike[str] | Mapping[str, Any],
    model: nn.Module,
    *,
    score: Score | Callable[[Tensor], Tensor] | None = None,
    features: Features = None,
    unpack: Unpack | None = None,
    output: Selector | None = None,
    clusters: Selector | None = None,
    weights: Selector | None = None,
    confidence: Callable[[Tensor], Tensor] | None = None,
    groups: Groups | None = None,
    name: str | None = None,
    allow_changed_weights: bool = False,
) -> Any:
    """Wrap `model`, which must already hold the calibrated weights, in a stored calibration.

    Args:
        path: A file from `save` on a predictor or a monitor, a Lightning checkpoint, or the dict that one holds. A
            file may be at any fsspec URL. A sharded checkpoint is a local folder.
        model: For a checkpoint, the LightningModule or the submodule that was calibrated.
        score: Needed again if it was a function or of your own class, since no file holds those.
        features: Needed again if they held a function, as `Groups(fn)` and `Custom(fn)` do.
        unpack: Needed again if it was given.
        output: Needed again if it was a function.
        clusters: Needed again if it was a function.
        weights: Needed again if it was a function.
        confidence: A selector's, if it was given.
        groups: A selector's, if they were `Groups(fn)`.
        name: Which callback's calibration, if the checkpoint has several.
        allow_changed_weights: Accept other weights, such as cast ones. The guarantee then says so.

    Returns:
        The kind of predictor that was saved, or the monitor.

    Raises:
        StaleCalibrationError: The model holds other weights, or the checkpoint has no calibration for its own.
        ValueError: The file is damaged or from a later release, or a function must be given again.
    """
    refuse_sharded(model)
    if not isinstance(path, Mapping) and (metadata := Path(path, SHARDED_METADATA).expanduser()).is_file():
        path = metadata
    if not isinstance(path, Mapping) and (folder := Path(path).expanduser()).is_dir():
        found = sorted(str(file) for pattern in ("*.pt", "*.ckpt") for file in folder.glob(pattern))
        raise ValueError(
            f"{path} is a folder. Pass the file that predictor.save wrote, or a Lightning checkpoint"
            + (f", such as {found[0]!r}." if found else ". A model's own folder holds no calibration.")
        )
    state: Any = path if isinstance(path, Mapping) else files.read(path)
    copied, advice = eval_copy(model), ""
    if isinstance(state, Mapping) and "pytorch-lightning_version" in state:
        saved, advice = _callback_state(state, name), _precision_advice(state.get("state_dict", {}), copied)
        state = saved["calibration"]
        parts = {plain_name(name): part for name, part in unwrapped(model).named_modules()}
        if saved["submodule"] in parts:
            model = parts[saved["submodule"]]
            copied = eval_copy(model)

    kind = state.get("format") if isinstance(state, Mapping) else None
    online = checked_online(state) if kind == ONLINE_FORMAT else None
    monitor = checked_monitor(state) if kind == MONITOR_FORMAT else None
    stored = checked(state) if (holder := online or monitor) is None else holder["calibration"]
    try:
        selectors = {"unpack": unpack, "output": output, "clusters": clusters, "weights": weights}
        functions = {"score": score, "features": features, "confidence": confidence, "groups": groups}
        options = Options.from_state(stored["options"], **selectors, **functions)
        conformalizer = Conformalizer.from_state(stored, options)
    except KeyError as error:
        raise damaged_error(error) from error

    held = fingerprint(copied)
    if held not in conformalizer.fingerprints and not allow_changed_weights:
        raise StaleCalibrationError(
            "This calibration was made for other weights than the model holds. Load the weights first (for a "
            "checkpoint, with load_from_checkpoint), and pass the module that was calibrated, not a part or a wrapper "
            "of it. Or calibrate again. If they were only cast, or an adapter was merged into them, pass "
            f"allow_changed_weights=True.{advice}"
        )
    if has_unreadable_weights(copied):
        conformalizer = conformalizer.with_caveats(UNREADABLE)
        if not allow_changed_weights:
            warn(f"{UNREADABLE} If you are sure of that, pass allow_changed_weights=True; if not, calibrate again.")
    if (readout := conformalizer.readout).layer is not None:
        conformalizer = replace(conformalizer, readout=readout._replace(layer=nearest_layer(copied, readout.layer)))
    predictor = wrap(model, conformalizer.accepting(held))
    try:
        if monitor is not None:
            return restored_monitor(predictor, monitor)
        return predictor if online is None else restore(OnlinePredictor(predictor), online, conformalizer)
    except KeyError as error:
        raise damaged_error(error) from error


def _precision_advice(weights: Mapping[str, Any], model: nn.Module) -> str:
    """`load_from_checkpoint` builds a float32 module, whatever precision it was trained in."""
    saved = {value.dtype for value in weights.values() if isinstance(value, Tensor) and value.is_floating_point()}
    if len(saved) != 1 or saved <= {parameter.dtype for parameter in model.parameters()}:
        return ""
    return (
        f" This checkpoint's weights are of another type than the model's: call model.to({saved.pop()}), and then "
        "model.load_state_dict with the checkpoint's 'state_dict'."
    )


def _callback_state(checkpoint: Mapping[str, Any], name: str | None) -> StoredCallback:
    states: list[Any] = [
        state
        for state in checkpoint.get("callbacks", {}).values()
        if isinstance(state, dict) and state.get("format") == CALLBACK_FORMAT
    ]
    recalibrate = "Load its weights, then call trainer.validate with a ConformalCallback, or predictor.calibrate."
    if not states:
        raise ValueError(f"This checkpoint was written without a ConformalCallback. {recalibrate}")
    chosen: list[StoredCallback] = [state for state in states if name in (None, state["name"])]
    if len(chosen) != 1:
        raise ValueError(f"Choose one of the checkpoint's calibrations with name=: {[s['name'] for s in states]}.")
    if chosen[0]["calibration"] is None:
        raise StaleCalibrationError(
            f"This checkpoint has no calibration for its weights: {chosen[0]['reason']} {recalibrate}"
        )
    return chosen[0]
