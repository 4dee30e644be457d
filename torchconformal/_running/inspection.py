"""Find out from the first batch which part of what a model returns is its output, and which layer gives features."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._core.convert.arrays import is_array, one_row_each
from .._core.convert.lists import are_vectors, is_ragged, padded_scores
from .._core.outputs.records import LayerChoice, Part, Readout, Selector, Source
from .._core.positions import Layout
from .._core.torch_private import tree_leaves
from .batches.model_output import accessor, output_parts, unclear_output_error
from .batches.selectors import select_output
from .batches.signatures import Signature
from .batches.split import Batch
from .model import layers
from .model.layers import LayerCalls, call_of


def discover_output(
    selector: Selector | None,
    signature: Signature,
    batch: Batch,
    returned: Any,
    calls: LayerCalls,
    suits: Callable[[Tensor, bool | None], bool],
    expects_lists: bool | None,
) -> Source:
    """All but the layers. `suits` says whether a part could be the output, given whether a convolution made it.

    `expects_lists` says whether the task is ranking, or is None if that is not known.
    """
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
    readout = Readout(
        part=part if len(parts) > 1 else None,
        spreads_mapping=not (len(call.args) == 1 and isinstance(call.args[0], Mapping)),
        converts_arrays=not any(map(is_array, tree_leaves(call))),  # as a step may pass them
        resized_to=resized_to,
        pads_lists=pads_lists,
        needs_labels=signature.family.decodes_labels and bool({"labels", "decoder_input_ids"} & call.kwargs.keys()),
    )
    path = "" if callable(selector) else _path(returned, selector) + accessor(selected, part)
    return Source(readout, {}, path=path, is_convolved=layers.made_by_convolution(calls, output))


def discover_layer(layout: Layout | None, named: str | None, output: Tensor, calls: LayerCalls) -> LayerChoice | None:
    if layout is None:
        layer = layers.choose_layer(calls, output) if named is None else named
        return None if layer is None else LayerChoice(layer, layers.choose_pooling(call_of(layer, calls), output))
    grid = layout.grid(output)
    width = output[0].numel() // torch.Size(grid).numel()
    layer = layers.choose_layer_with_positions(calls, len(output), grid, width) if named is None else named
    return (
        LayerChoice(layer, "positions") if layer is not None and layers.fits_grid(call_of(layer, calls), grid) else None
    )


def possible_layouts(output: Tensor) -> list[Layout | None]:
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
