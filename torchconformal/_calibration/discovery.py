"""Find out from the first batch how to read a model: which part it returns, where its positions are, and its layer."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import warn
from .._inputs.batches import Batch
from .._inputs.calls import is_array
from .._inputs.outputs import Part, output_parts, unclear_output_error
from .._inputs.positions import Layout
from .._inputs.selectors import apply_selector
from .._model.layers import (
    LayerCalls,
    candidate_layers,
    choose_layer,
    choose_layer_with_positions,
    choose_pooling,
    fits_grid,
    no_layer_error,
)
from .._model.readout import Readout
from .._tasks import TASKS, task_of_data
from .._torch import tree_leaves
from .options import Options


def discover_output(options: Options, batch: Batch, returned: Any, calls: LayerCalls) -> tuple[Readout, str]:
    """All but the layer, which comes second so that wrong shapes get the first error; and the task, as it seems."""
    target = one_row_each(batch.target, len(batch.target))
    if options.output is not None:
        returned = apply_selector("output", options.output, returned)
    parts = {key: one_row_each(part, len(target)) for key, part in output_parts(returned).items()}
    part = _choose_part(options, parts, target, calls) if len(parts) > 1 else None
    if len(parts) != 1 and part is None:
        raise unclear_output_error(returned)
    layout, task = _layout(options, next(iter(parts.values())) if part is None else parts[part], target)
    options.threshold.check_sampling(has_clusters=layout is not None, has_weights=False)
    takes_mapping = len(batch.call.args) == 1 and isinstance(batch.call.args[0], Mapping)
    takes_arrays = any(map(is_array, tree_leaves(batch.call)))  # as a step may pass them
    return Readout(part=part, layout=layout, spreads_mapping=not takes_mapping, converts_arrays=not takes_arrays), task


def discover_layer(
    model: nn.Module, options: Options, readout: Readout, named: str | None, output: Tensor, calls: LayerCalls
) -> Readout:
    """`"auto"` does without penultimate features where a model has none that are safe to use."""
    is_required = named is not None or any(m.uses_penultimate and not m.is_optional for m in options.maps)
    if named is not None and named not in calls:
        raise ValueError(f"The layer {named!r} did not run on a tensor. Name another with layer=.")
    if readout.layout is not None:
        grid = readout.layout.grid(output)
        width = output[0].numel() // torch.Size(grid).numel()
        layer = choose_layer_with_positions(calls, len(output), grid, width) if named is None else named
        if layer is not None and fits_grid(calls[layer], grid):
            return readout._replace(layer=layer, pooling="positions")
        if is_required and options.uses_penultimate:
            raise no_layer_error(model)
        return readout

    layer = choose_layer(calls, output) if named is None else named
    if layer is None:
        if options.uses_penultimate and (is_required or (output.ndim == 2 and candidate_layers(model))):
            raise no_layer_error(model)
        return readout
    pooling = choose_pooling(calls[layer], output)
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


def _layout(options: Options, output: Tensor, target: Tensor) -> tuple[Layout | None, str]:
    if output.ndim == 0 or len(output) != len(target):
        raise ValueError(
            f"A batch of {len(target)} targets has an output of shape {tuple(output.shape)}. The first dimension must "
            "be the batch, in both."
        )
    task = options.task or task_of_data(output, target)
    return TASKS[task].layout(options.for_task(task).sets, output, target), task


def _choose_part(options: Options, parts: dict[Part, Tensor], target: Tensor, calls: LayerCalls) -> Part | None:
    """The only part that suits the targets, and is not what some layer took in: those are features."""
    inputs = [call.value for call in calls.values() if call.value is not None]

    def can_be_meant(part: Tensor) -> bool:
        try:
            _layout(options, part, target)
        except ValueError:
            return False
        return not any(value.shape == part.shape and torch.equal(value.to(part), part) for value in inputs)

    candidates = [key for key, part in parts.items() if can_be_meant(part)]
    return candidates[0] if len(candidates) == 1 else None
