"""From what a model returned for a batch, to that batch's `Columns`. Nothing here keeps a state."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._core.checks import check_rows, warn
from .._core.convert.arrays import as_weights, one_row_each, plain
from .._core.convert.identifiers import as_clusters, as_membership
from .._core.devices import CPU, to_device
from .._core.outputs.records import Columns
from ..features import FeatureMap
from .batches.checksums import are_coarse, checksums_of
from .batches.model_output import output_parts
from .batches.signatures import UNKNOWN_SHIFT, has_moved
from .batches.split import Batch
from .inspection import Inspection, Request, output_for
from .model.layers import LayerCalls, call_of


def columns_for(request: Request, found: Inspection, batch: Batch, returned: Any, calls: LayerCalls) -> Columns:
    """`found` is from the first batch, and `calls` are those of the model's layers on this one."""
    output = output_for(request, found.source, batch, returned)
    features, count = {}, len(output) if batch.size is None else batch.size
    for choice in found.source.layers.values():
        call = call_of(choice.layer, calls).to(output.device)
        features[choice.key] = (
            call.on_grid() if choice.pooling == "positions" else call.pooled(choice.pooling or "mean", output)
        )
    columns = Columns(
        output,
        target=None if batch.target is None else one_row_each(batch.target, count),
        features=features,
        tokens=_tokens(request, batch, returned, output),
        cluster=None if batch.clusters is None else as_clusters(batch.clusters, count),
        weight=None if batch.weights is None else as_weights(batch.weights, count),
        counts=batch.counts,
        attention_mask=request.signature.attention_mask(batch.call, output),
    )
    if found.has_checksums:
        # All batches get them or none. Equal ones stand in for any that cannot be had.
        checksum = checksums_of(batch)
        checksum = torch.zeros(count, dtype=torch.long, device=CPU) if checksum is None else checksum
        columns = columns._replace(checksum=checksum, is_coarse=torch.full((count,), are_coarse(batch), device=CPU))
    if request.options is None:
        columns = columns._replace(groups=_possible_groups(batch.groups, len(output)))
    else:
        first_input, as_text = request.signature.first_input(batch.call), found.source.readout.numbers_as_text
        columns = columns._replace(
            supplied=read_supplied(request.options.maps, as_text, first_input, batch.groups, CPU)
        )
    check_rows("output", output, count)
    check_rows("a mask of nodes", batch.counts, count)
    for each in features.values():
        check_rows("penultimate features", each, count)
    return columns


def read_supplied(
    maps: tuple[FeatureMap, ...], numbers_as_text: bool, first_input: Any, groups: Any, device: torch.device
) -> tuple[Tensor | None, ...]:
    """What each feature map takes from a batch."""
    columns = [feature_map.read(first_input, groups, numbers_as_text) for feature_map in maps]
    return tuple([None if column is None else to_device(column, device) for column in columns])


def _possible_groups(third_item: Any, samples: int) -> Tensor | None:
    """A batch's third item may be anything, so it is kept only if it could be groups."""
    with suppress(TypeError, ValueError):
        if third_item is not None and len(member := as_membership(third_item)) == samples:
            return member
    return None


def _tokens(request: Request, batch: Batch, returned: Any, output: Tensor) -> Tensor | None:
    """A causal language model's inputs, unless the user's function has already moved its logits."""
    signature, selectors = request.signature, request.selectors
    if not signature.family.predicts_next_token or output.ndim != 3:
        return None
    if "inputs_embeds" in batch.call.kwargs and selectors.unpack is None and selectors.output is None:
        warn(UNKNOWN_SHIFT)
    tokens = signature.tokens(batch.call)
    if not isinstance(tokens, Tensor) or tokens.shape != output.shape[:2]:
        return None
    return None if callable(selectors.output) and has_moved(output, output_parts(returned).values()) else plain(tokens)
