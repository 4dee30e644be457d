"""Find out from the first batch which part of what a model returns is its output, and which layers give features."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._calibration.observer import layout_for
from .._calibration.settings.options import Options
from .._core.checks import quietly
from .._core.convert.arrays import is_array, one_row_each
from .._core.convert.boxes import has_boxes
from .._core.convert.lists import are_vectors, is_ragged, padded_scores
from .._core.outputs.records import LayerChoice, Part, Readout, Selectors, Source, layout_key
from .._core.positions import Layout
from .._core.torch_private import tree_leaves
from .._tasks import TASKS
from .._tasks.detect import find_layout
from .batches.calls import Call
from .batches.checksums import checksums_of
from .batches.distributions import is_over_numbers
from .batches.model_output import accessor, output_of, output_parts, unclear_output_error
from .batches.selectors import select_output
from .batches.signatures import Signature
from .batches.split import Batch, Purpose, TargetUse
from .model import layers
from .model.layers import LayerCalls, call_of


class Request(NamedTuple):
    """What a reader is told before it starts."""

    signature: Signature  # of the model
    selectors: Selectors
    layer: str | None = None  # as the user named it, or the calibration's
    class_names: tuple[str, ...] | None = None
    targets: TargetUse = "kept"
    options: Options | None = None  # a predictor's. Without them, all that any task could need is kept.
    known: Readout | None = None  # of the calibration that is to be judged, if any
    seeks_layer: bool = True

    @property
    def purpose(self) -> Purpose:
        return "val" if self.known is None else "test"

    @property
    def takes_groups(self) -> bool:
        return self.options is None or self.options.takes_groups

    @property
    def expects_lists(self) -> bool | None:
        """Whether the task is ranking, or None if that is not known."""
        return None if self.options is None else self.options.has_lists

    @property
    def expects_boxes(self) -> bool | None:
        """Whether the task is detection, or None if that is not known."""
        return None if self.options is None else self.options.has_boxes

    @property
    def first_watched(self) -> list[str] | None:
        """The layers whose calls on the first batch are needed. None stands for all candidates."""
        if self.layer is not None:
            return [self.layer]
        return None if self.known is None or self.seeks_layer else []


class Inspection(NamedTuple):
    """What the first batch showed."""

    source: Source
    has_checksums: bool

    @property
    def layer_names(self) -> list[str]:
        return [each.layer for each in self.source.layers.values()]


def inspect_batch(model: nn.Module, request: Request, batch: Batch, returned: Any, calls: LayerCalls) -> Inspection:
    """From what the model `returned`, and the `calls` of its layers. Each way of reading positions gets its layer."""
    family = request.signature.family
    source = Source(
        request.known or Readout(),
        layers={},
        named_layer=request.layer,
        is_unpacked=request.selectors.unpack is not None,
        void_label=family.void_label,
        is_causal=family.predicts_next_token,
        has_usual_layers=bool(layers.candidate_layers(model)),
        last_layers=layers.last_layers(model),
    )
    if request.known is None and _gives_boxes(request, batch, returned):
        source = source._replace(readout=_readout_for(batch.call, has_boxes=True, class_names=request.class_names))
    elif request.known is None:
        source = _with_task(request, _with_output(request, source, batch, returned, calls), batch, returned)
    if request.seeks_layer and not source.readout.has_boxes:
        output = output_for(request, source, batch, returned)
        choices = {layout_key(each): _layer_for(each, request.layer, output, calls) for each in _layouts_of(output)}
        source = source._replace(layers={key: choice for key, choice in choices.items() if choice})
    return Inspection(source, has_checksums=checksums_of(batch) is not None)


def output_for(request: Request, source: Source, batch: Batch, returned: Any) -> Tensor:
    output = output_of(returned, source.readout, request.selectors.output, request.signature.first_input(batch.call))
    return (output if source.readout.has_boxes else one_row_each(output, batch.size)).detach()


def _gives_boxes(request: Request, batch: Batch, returned: Any) -> bool:
    if request.expects_boxes is not None:
        return request.expects_boxes
    if batch.is_by_image or batch.target is not None:
        return batch.is_by_image
    return isinstance(selected := select_output(request.selectors.output, returned), tuple | list) and has_boxes(
        selected
    )


def _readout_for(call: Call, **found: Any) -> Readout:
    """With how the model takes its inputs."""
    return Readout(
        spreads_mapping=not (len(call.args) == 1 and isinstance(call.args[0], Mapping)),
        converts_arrays=not any(map(is_array, tree_leaves(call))),  # as a step may pass them
        **found,
    )


def _with_output(request: Request, source: Source, batch: Batch, returned: Any, calls: LayerCalls) -> Source:
    """With the part of `returned` that is the predictions, and how the model takes its inputs."""
    selector, signature, expects_lists = request.selectors.output, request.signature, request.expects_lists

    def suits(part: Tensor, is_convolved: bool | None) -> bool:
        found = _task_of(request, source._replace(is_convolved=is_convolved), part, batch)
        return batch.target is None or found is not None

    selected, call = select_output(selector, returned), batch.call
    pads_lists = _look_like_lists(selected, batch.size) if expects_lists is None else expects_lists
    selected = padded_scores(selected) if pads_lists and are_vectors(selected) else selected
    parts = {key: one_row_each(part, batch.size) for key, part in output_parts(selected).items()}
    if not parts or (isinstance(selected, list) and is_ragged(selected) and len(selected) == batch.size):
        raise unclear_output_error(selected)
    part = _choose_part(parts, calls, selected, suits) if len(parts) > 1 else next(iter(parts))

    output, resized_to, image = parts[part], None, getattr(signature.first_input(call), "shape", ())[-2:]
    if signature.family.resizes_logits and output.ndim == 4:
        grid = image if batch.target is None else one_row_each(batch.target, batch.size).shape[1:]
        if len(grid) == 2 and output.shape[2:] != grid:
            resized_to, output = () if image == grid else tuple(grid), output[..., :1, :1].expand(-1, -1, *grid)
    readout = _readout_for(
        call,
        part=part if len(parts) > 1 else None,
        resized_to=resized_to,
        pads_lists=pads_lists,
        has_flat_output=output.shape[1:] == (1,) and output_parts(selected)[part].ndim < 2,
        has_scale=is_over_numbers(selected),
        needs_labels=signature.family.decodes_labels and bool({"labels", "decoder_input_ids"} & call.kwargs.keys()),
    )
    path = "" if callable(selector) else _path(returned, selector) + accessor(selected, part)
    return source._replace(readout=readout, path=path, is_convolved=layers.made_by_convolution(calls, output))


def _with_task(request: Request, source: Source, batch: Batch, returned: Any) -> Source:
    """With what depends on the task that the data suggests."""
    output = output_for(request, source, batch, returned)
    layout, task = _task_of(request, source, output, batch) or (_usual_layout(output), None)
    avoids_float16 = callable(request.selectors.output) and (task is None or TASKS[task].has_targets_units)
    readout = source.readout._replace(avoids_float16=avoids_float16, class_names=request.class_names)
    return source._replace(readout=readout, usual_layout=layout_key(layout))


def _task_of(request: Request, source: Source, output: Tensor, batch: Batch) -> tuple[Layout | None, str] | None:
    """The layout and the task, or None if there are no targets or this output does not suit them."""
    if batch.target is not None:
        with suppress(ValueError), quietly():  # whoever uses the outputs says why they do not suit
            target = one_row_each(batch.target, batch.size)
            if request.options is None:
                return find_layout(output, target, source.is_convolved)
            return layout_for(request.options, source, output, target)
    return None


def _usual_layout(output: Tensor) -> Layout | None:
    """Where no targets tell: tokens have their classes last, and images first."""
    return None if output.ndim < 3 else Layout(output.ndim - 2, output.ndim > 3, False)


def _layer_for(layout: Layout | None, named: str | None, output: Tensor, calls: LayerCalls) -> LayerChoice | None:
    if layout is None:
        layer = layers.choose_layer(calls, output) if named is None else named
        return None if layer is None else LayerChoice(layer, layers.choose_pooling(call_of(layer, calls), output))
    grid = layout.grid(output)
    width = output[0].numel() // torch.Size(grid).numel()
    layer = layers.choose_layer_with_positions(calls, len(output), grid, width) if named is None else named
    return (
        LayerChoice(layer, "positions") if layer is not None and layers.fits_grid(call_of(layer, calls), grid) else None
    )


def _layouts_of(output: Tensor) -> list[Layout | None]:
    """Every way in which a task could read positions from this output."""
    with_positions = [
        Layout(axes, has_channels_first, False)
        for has_channels_first in (False, True)
        for axes in range(1, output.ndim - has_channels_first)
    ]
    return [None, *with_positions]


def _look_like_lists(selected: Any, queries: int | None) -> bool:
    """A tuple of outputs, such as (mean, scale), has vectors as long as the batch. Lists are as many as the batch."""
    if not are_vectors(selected):
        return False
    return is_ragged(selected) if queries is None else len(selected) == queries and set(map(len, selected)) != {queries}


def _choose_part(
    parts: dict[Part, Tensor], calls: LayerCalls, returned: Any, suits: Callable[[Tensor, bool | None], bool]
) -> Part:
    """The only part that suits the targets, and is not what some layer took in: those are features.

    If none suits them, it is the first, whose error says why.
    """
    suitable = [key for key, part in parts.items() if suits(part, layers.made_by_convolution(calls, part))]
    candidates = [key for key in suitable if not any(call.took(parts[key]) for call in calls.values())]
    if suitable and len(candidates) != 1:
        raise unclear_output_error(returned, (candidates or suitable)[0])
    return candidates[0] if suitable else next(iter(parts))


def _path(returned: Any, selector: int | str | None) -> str:
    if selector is None:
        return ""
    return f".{selector}" if isinstance(selector, str) and not isinstance(returned, Mapping) else f"[{selector!r}]"
