"""From a batch to an observation: the model's output, its penultimate features, and the target."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from .._model.batches import Batch, Call, Signature, split_batch
from .._model.copies import device_of
from .._model.layers import LayerCalls, LayerWatch, candidate_layers, choose_layer, no_layer_error
from .._model.outputs import output_tensor
from .._randomness import preserved_random_state
from .._records import map_columns
from .options import Options
from .records import ModelView, Observation

# Quick work shows no progress bar.
PROGRESS_DELAY_SECONDS = 2


class BatchReader:
    """It finds the layer on the first batch, unless it is told."""

    def __init__(self, model: nn.Module, options: Options, layer: str | None, wants_layer: bool = False) -> None:
        """With `wants_layer`, penultimate features are recorded if they can be found, even if no map uses them."""
        self.options, self.signature = options, Signature.of(model)
        self.needs_layer = options.uses_penultimate or wants_layer
        self.layer = layer if self.needs_layer else None
        if self.needs_layer and layer is None and not candidate_layers(model):
            # "auto" takes what there is, so that a model of precomputed outputs just works.
            if any(m.uses_penultimate and not m.is_optional for m in options.maps):
                raise no_layer_error(model)
            self.needs_layer = False

    def read_all(self, model: nn.Module, loader: Iterable[Any], label: str) -> Iterator[tuple[Observation, Batch]]:
        """Run the model over a loader, and yield each batch with its observation."""
        if isinstance(loader, Tensor) or (isinstance(loader, tuple) and all(map(torch.is_tensor, loader)) and loader):
            raise TypeError("Expected an iterable of batches, got tensors. For tensors x and y, pass [(x, y)].")
        device = device_of(model)
        with preserved_random_state(device):
            for index, raw in enumerate(with_progress(loader, label)):
                batch = self.split(raw)
                if len(batch.target):
                    batch = batch._replace(call=batch.call.to(device))
                    yield self.observe(model, batch, *self.run(model, batch.call), index), batch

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

    def observe(self, model: nn.Module, batch: Batch, returned: Any, calls: LayerCalls, index: int) -> Observation:
        """Positions count from 0 here. Whoever joins the batches gives them their places in the whole data."""
        count = len(batch.target)
        output = _one_row_each(output_tensor(returned), count)
        supplied = read_supplied(self.options, self.signature.first_input(batch.call), batch.groups)
        seen = ModelView(output, self._penultimate(model, calls, output), supplied)
        seen.check(count)
        position = torch.arange(count, device="cpu")
        observation = Observation(seen, _one_row_each(batch.target, count), torch.full_like(position, index), position)
        return map_columns(lambda column: column.detach().to("cpu", copy=True), observation)

    def _penultimate(self, model: nn.Module, calls: LayerCalls, output: Tensor) -> Tensor | None:
        if self.needs_layer and self.layer is None:
            self.layer = choose_layer(calls, output)
            if self.layer is None and self.options.uses_penultimate:
                raise no_layer_error(model)
            self.needs_layer = self.layer is not None
        if self.layer is None:
            return None
        if self.layer not in calls:
            raise ValueError(f"The layer {self.layer!r} did not run on a tensor. Name another with layer=.")
        return calls[self.layer].features


def read_supplied(options: Options, first_input: Any, groups: Any) -> tuple[Tensor | None, ...]:
    return tuple([feature_map.read(first_input, groups) for feature_map in options.maps])


def with_progress(batches: Iterable[Any], label: str, is_quiet: bool = False) -> Iterable[Any]:
    return tqdm(batches, label, delay=PROGRESS_DELAY_SECONDS, leave=False, disable=is_quiet)


def _one_row_each(column: Tensor, count: int) -> Tensor:
    """At least two dimensions, also where `squeeze()` took the batch dimension of a last, single row."""
    if count == 1 and (column.ndim == 0 or len(column) != 1):
        column = column[None]
    return column[:, None] if column.ndim == 1 else column
