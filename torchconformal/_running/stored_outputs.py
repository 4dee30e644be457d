"""Refuse stored `Outputs` that would not give what a pass over their loader gives."""

from .._calibration.settings.options import Options
from .._core.checks import warn
from .._core.columns import USE_RANKER
from .._core.convert.boxes import USE_DETECTOR
from .._core.outputs.outputs import Outputs
from .._core.outputs.records import LayerChoice
from .batches.model_output import STACKED
from .inspection import Request
from .model.weights import StaleCalibrationError

PASS_THE_LOADER = "Pass the loader in place of the Outputs"


def check_stored(outputs: Outputs, options: Options, request: Request, fingerprint: str) -> None:
    readout, layer = request.known, request.layer
    source, first = outputs.source, next(iter(outputs.batches), None)
    if source.fingerprint != fingerprint:
        raise StaleCalibrationError(
            "These outputs were read from other weights than the model holds. Read it again with torchconformal.read."
        )
    for name, ours in options.selectors._asdict().items():
        _check_same(name, ours, source.selectors[name])
    if source.readout.has_boxes != options.has_boxes:
        raise ValueError(f"These outputs are {'' if source.readout.has_boxes else 'not '}a detector's. {USE_DETECTOR}")
    if any(each.reads_inputs for each in options.maps):
        raise ValueError(
            f"Groups(fn) and Custom(fn) need the model's inputs, which Outputs do not keep. {PASS_THE_LOADER}, or put "
            "the groups in the batches and use Groups()."
        )
    if first is None:
        return
    if first.target is None and request.targets == "needed":
        raise ValueError("These outputs have no targets. Read batches of (inputs, target).")
    ours, theirs = options.class_names, source.readout.class_names
    if ours is not None and theirs is not None and ours != theirs and set(ours) & set(theirs):
        raise ValueError("These outputs were read with the class names in another order. Read them with class_names=.")
    if source.has_ragged_targets and not options.has_lists:
        raise ValueError(f"These outputs were read with targets of different lengths. Pad them. {USE_RANKER}")
    if options.has_lists and source.readout.part == STACKED:
        raise ValueError(f"The first batch had as many queries as candidates, and was misread. {PASS_THE_LOADER}.")
    if layer is None and source.named_layer is not None and readout is None and options.uses_penultimate:
        raise ValueError(f"These outputs were read with layer={source.named_layer!r}. Give the predictor the same.")

    if readout is not None and readout.part != source.readout.part:
        raise ValueError(
            f"These outputs are another part of what the model returns than was calibrated. {PASS_THE_LOADER}."
        )
    if readout is not None and layer is not None:
        has_layer = LayerChoice(layer, readout.pooling).key in first.features
    else:
        has_layer = (
            layer is None or layer == source.named_layer or {each.layer for each in source.layers.values()} == {layer}
        )
    if not has_layer:
        raise ValueError(
            f"These outputs do not hold the features of the layer {layer!r}. Read them with layer={layer!r}."
        )


def _check_same(name: str, ours: object, theirs: object) -> None:
    """Another `output=` would calibrate one thing and serve another. A function counts as the same only if it is."""
    if callable(ours) and theirs is True:
        warn(
            f"These outputs were read with a function for {name}=, which was not stored. The results hold only if the "
            "predictor's function does the same."
        )
    elif ours != theirs or theirs is True:
        shown = ["a function" if each is True or callable(each) else repr(each) for each in (theirs, ours)]
        raise ValueError(
            f"These outputs were read with {shown[0]} for {name}=, which differs from the predictor's ({shown[1]}). "
            "Give both the same; for a function, the same object."
        )
