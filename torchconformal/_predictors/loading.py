"""`load`: from a saved calibration or a Lightning checkpoint to a predictor."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from .._calibration.finished import FinishedCalibration
from .._calibration.options import Features, Options
from .._model.batches import Unpack
from .._model.copies import eval_copy
from .._model.selectors import Selector
from .._model.weights import StaleCalibrationError, fingerprint
from .._storage import files
from .._storage.format import CALLBACK_FORMAT, StoredCallback, checked, damaged_error
from .._tasks.base import Score
from .wrappers import Wrapper, wrap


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
    name: str | None = None,
    allow_changed_weights: bool = False,
) -> Wrapper:
    """Wrap `model`, which must already hold the calibrated weights, in a stored calibration.

    Args:
        path: A file from `predictor.save`, a Lightning checkpoint, or the dict that either holds.
        model: For a checkpoint, the LightningModule or the submodule that was calibrated.
        score, features, unpack, output, clusters, weights: Needed again if they were or held functions.
        name: Which callback's calibration, if the checkpoint has several.
        allow_changed_weights: Accept other weights, such as cast ones. The guarantee then says so.
    """
    state: Any = path if isinstance(path, Mapping) else files.read(path)
    model = eval_copy(model)
    if isinstance(state, Mapping) and "pytorch-lightning_version" in state:
        saved = _callback_state(state, name)
        state = saved["calibration"]
        model = dict(model.named_modules()).get(saved["submodule"], model)

    stored = checked(state)
    try:
        selectors = {"output": output, "clusters": clusters, "weights": weights}
        options = Options.from_state(stored["options"], score=score, features=features, unpack=unpack, **selectors)
        calibration = FinishedCalibration.from_state(stored, options)
    except KeyError as error:
        raise damaged_error(error) from error

    held = fingerprint(model)
    if held not in calibration.weights and not allow_changed_weights:
        raise StaleCalibrationError(
            "This calibration was made for other weights than the model holds. Load the weights first (for a "
            "checkpoint, with load_from_checkpoint), or calibrate again. If they were only cast, pass "
            "allow_changed_weights=True."
        )
    return wrap(model, calibration.accepting(held))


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
