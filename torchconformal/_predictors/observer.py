"""Record what calibration needs of one batch: the output, the penultimate features, and the target."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..features._auto import AutoPCA
from .batches import Batch, Call, Signature, split_batch
from .layers import LayerCalls, LayerWatch, candidate_layers, choose_layer, no_layer_error
from .options import Options

Rows = dict[str, Tensor]
"""Columns of equal length: "output", and where they apply "penultimate", "target", "batch", "position" and
"supplied0", "supplied1", ... for what each feature map read."""


class Observer:
    """Turns batches into rows on the CPU. It finds the layer on the first batch, unless it is told."""

    def __init__(self, model: nn.Module, options: Options, layer: str | None, wants_layer: bool = False) -> None:
        """With `wants_layer`, penultimate features are recorded if they can be found, even if no map uses them."""
        self.options, self.signature = options, Signature.of(model)
        self.needs_layer = options.uses_penultimate or wants_layer
        self.layer = layer if self.needs_layer else None
        if self.needs_layer and layer is None and not candidate_layers(model):
            # "auto" takes what there is, so that a model of precomputed outputs just works.
            if any(m._uses_penultimate and not isinstance(m, AutoPCA) for m in options.maps):
                raise no_layer_error(model)
            self.needs_layer = False

    def split(self, batch: Any) -> Batch:
        return split_batch(batch, self.options.unpack, self.signature)

    def watch(self, model: nn.Module) -> LayerWatch | None:
        return LayerWatch(model, self.layer) if self.needs_layer else None

    def run(self, model: nn.Module, call: Call) -> tuple[Any, LayerCalls]:
        watch = self.watch(model)
        try:
            with torch.no_grad():
                return model(*call.args, **call.kwargs), watch.take() if watch else {}
        except Exception as error:
            error.add_note("torchconformal ran the model on a batch. If it got the wrong inputs, pass unpack=.")
            raise
        finally:
            if watch:
                watch.close()

    def rows(self, model: nn.Module, batch: Batch, output: Any, calls: LayerCalls, index: int) -> Rows:
        count = len(batch.target)
        rows = {
            "output": _one_row_each(output_tensor(output), count),
            "target": _one_row_each(batch.target, count),
            "batch": torch.full((count,), index, device="cpu"),
            **read_supplied(self.options, self.signature.first_input(batch.call), batch.groups),
        }
        if self.needs_layer and self.layer is None:
            self.layer = choose_layer(calls, rows["output"])
            if self.layer is None and self.options.uses_penultimate:
                raise no_layer_error(model)
            self.needs_layer = self.layer is not None
        if self.layer is not None:
            if self.layer not in calls:
                raise ValueError(f"The layer {self.layer!r} did not run on a tensor. Name another with layer=.")
            rows["penultimate"] = calls[self.layer].features
        check_lengths(rows, count)
        return {name: column.detach().to("cpu", copy=True) for name, column in rows.items()}


def output_tensor(output: Any) -> Tensor:
    logits = output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", output)
    if isinstance(logits, Tensor):
        return logits
    is_pair = isinstance(output, tuple | list) and len(output) == 2 and all(map(torch.is_tensor, output))
    if is_pair and output[0].shape == output[1].shape:  # (mean, scale), or two quantiles
        return torch.stack(list(output), dim=-1)
    raise TypeError(
        f"The model returned a {type(output).__name__}. It must return a tensor, a dict or object with "
        "`logits`, or for regression a pair of like tensors. Wrap it in a module that does."
    )


def read_supplied(options: Options, first_input: Any, groups: Any) -> Rows:
    columns = [feature_map._read(first_input, groups) for feature_map in options.maps]
    return {f"supplied{index}": column for index, column in enumerate(columns) if column is not None}


def check_lengths(rows: Rows, count: int) -> None:
    for name, column in rows.items():
        if column.shape[0] != count:
            what = "groups or custom features" if name.startswith("supplied") else name
            raise ValueError(
                f"A batch of {count} rows has {what} of shape {tuple(column.shape)}. The first dimension "
                "must be the batch, with one target a row."
            )


def concatenate(parts: list[Rows]) -> Rows:
    try:
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    except RuntimeError as error:
        raise ValueError(f"Outputs, targets and groups must have the same form in every batch. {error}") from None


def select(rows: Rows, index: Tensor) -> Rows:
    return {name: column[index] for name, column in rows.items()}


def _one_row_each(column: Tensor, count: int) -> Tensor:
    """At least two dimensions, also where `squeeze()` took the batch dimension of a last, single row."""
    if count == 1 and (column.ndim == 0 or len(column) != 1):
        column = column[None]
    return column[:, None] if column.ndim == 1 else column
