"""Find out from the first batch how to read a model: which part it returns, where its positions are, and its layer."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import warn
from .._inputs.batches import Batch
from .._inputs.outputs import Part, accessor, output_parts, unclear_output_error
from .._inputs.positions import Layout
from .._inputs.selectors import select_output
from .._inputs.signatures import Signature
from .._inputs.targets import IGNORE_INDEX, with_usual_void
from .._inputs.tensors import is_array
from .._model import layers
from .._model.layers import LayerCalls, call_of
from .._model.readout import Readout
from .._tasks import TASKS, task_of_data
from .._tasks.regression import looks_like_map
from .._torch import tree_leaves
from .options import Options

# Without a layer that tells, targets of B x C x H x W are a map if they have up to this many channels.
MAX_MAP_CHANNELS = 4
# More targets than this are not each covered, unless the user asks for it.
MAX_SEPARATE_TARGETS = 2**14


class Discovery(NamedTuple):
    readout: Readout  # without the layer
    task: str  # as it seems from this batch
    path: str  # the code that leads from what the model returns to its predictions, such as ".logits"


def with_path(advice: str, path: str) -> str:
    """Advice is written for a model that returns a bare tensor, but a function for `output=` gets all it returns."""
    return re.sub(r"lambda out: [\w.(]*?\bout\b", lambda found: found[0] + path, advice)


def discover_output(
    options: Options, signature: Signature, batch: Batch, returned: Any, calls: LayerCalls
) -> Discovery:
    """The layer is looked for afterwards, so that wrong shapes get the first error."""
    selector, first_input = options.output, signature.first_input(batch.call)
    selected = select_output(selector, returned)
    parts = {key: one_row_each(part, len(batch.target)) for key, part in output_parts(selected).items()}
    if not parts:
        raise unclear_output_error(selected)
    outputs = max(part.numel() for part in parts.values())
    target = one_row_each(with_usual_void(batch.target, void_label(options, signature), outputs), len(batch.target))
    part = _choose_part(options, parts, target, calls, selected) if len(parts) > 1 else next(iter(parts))

    output, resized_to = parts[part], None
    if signature.family.resizes_logits and output.ndim == target.ndim + 1 == 4 and output.shape[2:] != target.shape[1:]:
        resized_to = () if getattr(first_input, "shape", ())[-2:] == target.shape[1:] else tuple(target.shape[1:])
        output = output[..., :1, :1].expand(-1, -1, *target.shape[1:])
    path = "" if callable(selector) else _path(returned, selector) + accessor(selected, part)
    try:
        layout, task = _layout(options, output, target, calls, warns=True)
    except ValueError as error:
        raise ValueError(with_path(str(error), path)) from None
    options.threshold.check_sampling(has_clusters=layout is not None, has_weights=False)

    call = batch.call
    readout = Readout(
        part=part if len(parts) > 1 else None,
        layout=layout,
        spreads_mapping=not (len(call.args) == 1 and isinstance(call.args[0], Mapping)),
        converts_arrays=not any(map(is_array, tree_leaves(call))),  # as a step may pass them
        resized_to=resized_to,
        needs_labels=signature.family.decodes_labels and bool({"labels", "decoder_input_ids"} & call.kwargs.keys()),
        avoids_float16=callable(selector) and TASKS[task].has_targets_units,
    )
    return Discovery(readout, task, path)


def void_label(options: Options, signature: Signature) -> int:
    """The user's `ignore_index`, or else that of the model's own loss."""
    own = signature.family.void_label
    return own if own is not None and options.sets.ignore_index == IGNORE_INDEX else options.sets.ignore_index


def discover_layer(
    model: nn.Module, options: Options, readout: Readout, named: str | None, output: Tensor, calls: LayerCalls
) -> Readout:
    """`"auto"` does without penultimate features where a model has none that are safe to use."""
    is_required = named is not None or any(m.uses_penultimate and not m.is_optional for m in options.maps)
    if readout.layout is not None:
        grid = readout.layout.grid(output)
        width = output[0].numel() // torch.Size(grid).numel()
        layer = layers.choose_layer_with_positions(calls, len(output), grid, width) if named is None else named
        if layer is not None and layers.fits_grid(call_of(layer, calls), grid):
            return readout._replace(layer=layer, pooling="positions")
        if is_required and options.uses_penultimate:
            raise layers.no_layer_error(model)
        return readout

    layer = layers.choose_layer(calls, output) if named is None else named
    if layer is None:
        if is_required and options.uses_penultimate:
            raise layers.no_layer_error(model)
        return readout
    pooling = layers.choose_pooling(call_of(layer, calls), output)
    if pooling is None and not is_required:
        return readout
    if pooling is None and options.uses_penultimate:
        warn(
            f"The input of the layer {layer!r} is averaged over its positions, padding included. Pad in the same way "
            "when you predict, or use features='auto' without layer=, which does not depend on the padding."
        )
    return readout._replace(layer=layer, pooling=pooling or "mean")


def one_row_each(column: Tensor, count: int) -> Tensor:
    """At least two dimensions, also where `squeeze()` took the batch dimension of a last, single row."""
    if count == 1 and (column.ndim == 0 or len(column) != 1):
        column = column[None]
    return column[:, None] if column.ndim == 1 else column


def _layout(
    options: Options, output: Tensor, target: Tensor, calls: LayerCalls, warns: bool = False
) -> tuple[Layout | None, str]:
    if output.ndim == 0 or len(output) != len(target):
        raise ValueError(
            f"A batch of {len(target)} targets has an output of shape {tuple(output.shape)}. The first dimension must "
            "be the batch, in both."
        )
    task = options.task or task_of_data(output, target)
    sets = options.for_task(task).sets
    if TASKS[task].asks_for_positions and sets.positions is None:
        sets = replace(sets, positions=not sets.joint and _is_map(output, target, calls, warns))
    return TASKS[task].layout(sets, output, target), task


def _is_map(output: Tensor, target: Tensor, calls: LayerCalls, warns: bool) -> bool:
    """Whether a regression's targets are the positions of a map, or are each to be covered, as a forecast's are."""
    is_convolved = layers.made_by_convolution(calls, output) if target.ndim > 2 else False
    are_many = target[0].numel() > MAX_SEPARATE_TARGETS
    if is_convolved or (is_convolved is False and (target.ndim == 2 or not are_many)):
        return is_convolved
    if not looks_like_map(target) or (target.ndim > 3 and target.shape[1] <= MAX_MAP_CHANNELS):
        return target.ndim > 3
    is_map = are_many or target.ndim > 3
    if warns:
        warn(
            f"Targets of shape {tuple(target.shape[1:])} could be a map or a forecast, and are taken for a "
            f"{'map' if is_map else 'forecast'}. Pass positions=True for one promise over all positions, or "
            "positions=False to cover each target."
        )
    return is_map


def _choose_part(options: Options, parts: dict[Part, Tensor], target: Tensor, calls: LayerCalls, returned: Any) -> Part:
    """The only part that suits the targets, and is not what some layer took in: those are features.

    If none suits them, it is the first, whose error says why.
    """

    def suits(part: Tensor) -> bool:
        try:
            _layout(options, part, target, calls)
        except ValueError:
            return False
        return True

    suitable = [key for key, part in parts.items() if suits(part)]
    candidates = [key for key in suitable if not any(call.took(parts[key]) for call in calls.values())]
    if suitable and len(candidates) != 1:
        raise unclear_output_error(returned, (candidates or suitable)[0])
    return candidates[0] if suitable else next(iter(parts))


def _path(returned: Any, selector: int | str | None) -> str:
    if selector is None:
        return ""
    return f".{selector}" if isinstance(selector, str) and not isinstance(returned, Mapping) else f"[{selector!r}]"
