"""`read`: run a model once, and keep all that it gave."""

import math
from collections.abc import Iterable, Sequence, Sized
from contextlib import closing, suppress
from typing import Any, TypeVar, cast

import torch
from torch import nn

from .._core.columns import columns_of, map_columns
from .._core.convert.names import checked_names
from .._core.devices import CPU
from .._core.outputs.joining import with_same_columns
from .._core.outputs.outputs import Outputs
from .._core.outputs.records import Columns, Selector, Selectors, Unpack
from .._running.batches.samplers import distributed_sampler, is_padding
from .._running.batches.signatures import Signature, own_class_names
from .._running.inspection import Request
from .._running.model.capture import without_capture
from .._running.model.layers import layer_name
from .._running.model.sharding import refuse_sharded
from .._running.model.weights import fingerprint
from .._running.reader import ModelReader

MAX_BYTES = 4 * 2**30
# The whole size is guessed only once this share of that has been read, since the first batches may be the largest.
EVIDENCE_SHARE = 1 / 16

Model = TypeVar("Model", bound=nn.Module)


def read(
    model: nn.Module,
    loader: Iterable[Any],
    *,
    layer: str | nn.Module | None = None,
    unpack: Unpack | None = None,
    output: Selector | None = None,
    clusters: Selector | None = None,
    weights: Selector | None = None,
    class_names: Sequence[str] | None = None,
) -> Outputs:
    """Run a model once over a loader, so that its outputs can be calibrated on, audited and compared many times.

    The model runs in eval mode and is left as it was. The result is on the CPU. A predictor that takes it must have
    been given the same keywords.

    Args:
        model: As a predictor takes it.
        loader: Batches as `calibrate` takes them. They may also lack targets, if all do.
        layer: The layer (or its name) whose input is the penultimate features, if it is not found.
        unpack: Maps a batch of another form to `(inputs, target)` or `(inputs, target, groups)`. The target may
            be None.
        output: Picks the predictions from what the model returns.
        clusters: Picks from a batch the id that dependent samples share: an index, a key, an attribute, or a function.
        weights: Picks from a batch, in the same way, how much each sample counts.
        class_names: The classes in the order of the model's outputs, if the labels are names.

    Returns:
        The `Outputs` of all samples, in the loader's order.

    Raises:
        ValueError: They would take more than 4 GiB, as the pixels of a large data set do. Pass the loader itself then.

    Examples:
        >>> import torch, torchconformal as tc
        >>> model, x = torch.nn.Linear(4, 1), torch.randn(500, 4)
        >>> outputs = tc.read(model, [(x, model(x).detach() + 0.1 * torch.randn(500, 1))])
        >>> tc.ConformalRegressor(model).calibrate(outputs).calibration.n
        500
    """
    selectors = Selectors.parse(unpack, output=output, clusters=clusters, weights=weights)
    reader = ModelReader(*prepare(model, selectors, layer, class_names))
    return outputs_from(reader, keep_batches(reader, loader))


def prepare(
    model: Model, selectors: Selectors, layer: str | nn.Module | None, class_names: Sequence[str] | None
) -> tuple[Model, Request]:
    """A copy of the model for a reader, and what that is to keep."""
    refuse_sharded(model)
    copied = without_capture(model)
    named = None if layer is None else layer_name(model, layer)
    names = checked_names(class_names) or own_class_names(copied, selectors.output)
    return cast(Model, copied), Request(Signature.of(copied), selectors, named, names)


def keep_batches(reader: ModelReader, loader: Iterable[Any]) -> list[Columns]:
    """On the CPU."""
    batches, sampler, samples = list[Columns](), distributed_sampler(loader), 0
    size, smallest, expected = 0, math.inf, 0
    with suppress(TypeError):  # a loader of an iterable data set has no length
        expected = len(loader) if isinstance(loader, Sized) else 0
    with closing(reader.stream(loader, "Reading")) as stream:
        for outputs, _ in stream:
            batch, places = outputs.batches[0], samples + torch.arange(len(outputs), device=CPU)
            samples += len(outputs)
            own_size = sum(column.nbytes for column in columns_of(batch))
            size, smallest = size + own_size, min(smallest, own_size)
            _check_size(size, smallest * max(0, expected - len(batches) - 1))
            batch = batch if sampler is None else batch._replace(is_padding=is_padding(sampler, places))
            batches.append(map_columns(lambda column: column.detach().to("cpu", copy=True), batch))
    return batches


def outputs_from(reader: ModelReader, batches: list[Columns]) -> Outputs:
    if reader.source is None:
        raise ValueError("There is nothing to read: the loader is empty or used up.")
    source = reader.source._replace(fingerprint=fingerprint(reader.model), selectors=reader.request.selectors._asdict())
    return Outputs(source, with_same_columns(batches))


def _check_size(so_far: float, to_come: float) -> None:
    if so_far > EVIDENCE_SHARE * MAX_BYTES and (size := so_far + to_come) > MAX_BYTES:
        raise ValueError(
            f"These outputs would take about {size / 2**30:.2g} GiB, and read keeps at most {MAX_BYTES / 2**30:.2g}. "
            "Pass the loader itself to calibrate and audit, which keep a few numbers a sample. To compare options, use "
            "a part of the data."
        )
