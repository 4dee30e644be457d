"""Refuse stored `Outputs` that would not give what a pass over their loader gives."""

from .._fitting.methods import check_sampling
from .._model.readout import Readout
from .._model.weights import StaleCalibrationError
from .._outputs.columns import LayerChoice
from .._outputs.outputs import Outputs
from .options import Options

PASS_THE_LOADER = "Pass the loader in place of the Outputs"


def check_stored(
    outputs: Outputs, options: Options, readout: Readout | None, layer: str | None, fingerprint: str
) -> None:
    """`readout` is that of the calibration, if there is one already, and `layer` the one that the user named."""
    source, first = outputs.source, next(iter(outputs.batches), None)
    if source.fingerprint != fingerprint:
        raise StaleCalibrationError(
            "These outputs were read from other weights than the model holds. Read it again with torchconformal.read."
        )
    ours, theirs = (True if callable(each) else each for each in (options.output, source.output))
    if ours != theirs or (ours is True) != (theirs is True):
        raise ValueError(
            f"These outputs were read with {_shown(theirs)}, and the predictor has {_shown(ours)}. Give both the same."
        )
    if any(each.reads_inputs for each in options.maps):
        raise ValueError(
            f"Groups(fn) and Custom(fn) need the model's inputs, which Outputs do not keep. {PASS_THE_LOADER}, or put "
            "the groups in the batches and use Groups()."
        )
    if first is None:
        return
    if first.target is None:
        raise ValueError("These outputs have no targets. Read batches of (inputs, target).")
    for name, selector, column in zip(
        ("clusters", "weights"), options.batches[1:], (first.cluster, first.weight), strict=True
    ):
        if selector is not None and column is None:
            raise ValueError(f"The predictor has {name}=, but these outputs were read without it. Give both the same.")
    check_sampling(options.threshold, has_clusters=first.cluster is not None, has_weights=first.weight is not None)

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


def _shown(selector: object) -> str:
    return (
        "no output=" if selector is None else "a function for output=" if selector is True else f"output={selector!r}"
    )
