"""The one loop that runs a model over a loader, and yields `Outputs`."""

from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import nn
from tqdm.auto import tqdm

from .._core.convert.arrays import is_frame
from .._core.devices import Precision, coarsest, precision_of
from .._core.outputs.outputs import Outputs
from .._core.outputs.records import Source
from .._core.randomness import preserved_random_state
from .._core.torch_private import tree_leaves
from .batch_columns import columns_for
from .batches.calls import Call
from .batches.compare_calls import snapshot
from .batches.model_output import float_types, output_parts
from .batches.refusals import checked_loader
from .batches.split import Batch, split_batch
from .inspection import Inspection, Request, inspect_batch
from .model.copies import isolated_copy
from .model.layers import LayerCalls, LayerWatch, call_of
from .model.moves import device_of, weight_types

# Quick work shows no progress bar.
PROGRESS_DELAY_SECONDS = 2

Context = Callable[[], AbstractContextManager[Any]]


class Inputs(NamedTuple):
    """What some options need of a batch itself. Stored outputs do not have it."""

    raw: Any  # as the loader gave it
    batch: Batch


class ModelReader:
    """It inspects the first batch, and reads every batch as that showed.

    After that it only keeps count of what any batch may add: a coarser precision, a data frame, or ragged targets.
    """

    def __init__(self, model: nn.Module, request: Request, context: Context = nullcontext) -> None:
        """The model runs in `context`, such as autocast."""
        self.model, self.request, self.signature, self._context = model, request, request.signature, context
        self.found: Inspection | None = None
        self.source: Source | None = None  # that of the latest batch
        self.precision: Precision | None = None  # the coarsest in which the model has run
        known = request.known
        self._takes_frames = None if known is None else not known.converts_arrays
        self._columns = None if known is None else known.columns

    def stream(self, loader: Iterable[Any], description: str) -> Generator[tuple[Outputs, Inputs], None, None]:
        """Run the model over a loader, and yield what it gives for each batch."""
        device = device_of(self.model)
        with checked_loader(loader, self.request.targets == "needed"), preserved_random_state(device):
            yield from self.loop(self.model, with_progress(loader, description), device)

    def loop(
        self, model: nn.Module, batches: Iterable[Any], device: torch.device | None = None
    ) -> Generator[tuple[Outputs, Inputs], None, None]:
        """`model` may be a copy of the reader's own. Without a `device`, the batches are on the right one already."""
        for raw in batches:
            batch = self.split(raw)
            if batch.size != 0:
                batch = batch if device is None else batch._replace(call=self._placed(model, batch.call, device))
                yield self.outputs_of(batch, *self.run(model, self.copy_if_needed(batch.call))), Inputs(raw, batch)

    def split(self, raw: Any) -> Batch:
        """The first step for each new batch."""
        if isinstance(raw, Outputs):
            raise TypeError("A list of Outputs is no loader. Join them with torchconformal.Outputs.concat(parts).")
        request, names = self.request, self.signature.names
        reading = request.targets, request.expects_lists is not False, request.class_names, request.expects_boxes
        batch = split_batch(raw, request.selectors, self.signature, request.purpose, *reading)
        if self._columns is None or request.known is None:  # the first frame may come in any batch
            self._columns = batch.columns(names, request.takes_groups) | (self._columns or {})
        return batch.with_columns(names, self._columns)

    def watch(self, model: nn.Module) -> LayerWatch | None:
        layers = self.request.first_watched if self.found is None else self.found.layer_names
        return None if layers == [] else LayerWatch(model, layers)

    def run(self, model: nn.Module, call: Call) -> tuple[Any, LayerCalls]:
        watch = self.watch(model)
        try:
            with watch or nullcontext(), torch.no_grad(), self._context():
                self.precision = self.precision or precision_of(device_of(model), weight_types(model))
                return call.run(model, before_retry=watch.take if watch else None), watch.take() if watch else {}
        except Exception as error:
            error.add_note("torchconformal ran the model on a batch. If it got the wrong inputs, pass unpack=.")
            raise

    def copy_if_needed(self, call: Call) -> Call:
        """Copy the inputs if `outputs_of` may have to run the model again, since a model can overwrite them."""
        return (
            snapshot(call) if self.found is None and self.request.seeks_layer and self.request.layer is None else call
        )

    def in_lockstep(self, meanwhile: Callable[[], None] = lambda: None) -> AbstractContextManager[None]:
        """Call `run` within this. It matters only to a model that several ranks must run together."""
        return nullcontext()

    def outputs_of(self, batch: Batch, returned: Any, calls: LayerCalls) -> Outputs:
        """From what the model `returned` for a batch, and the `calls` of its layers."""
        # A model may turn on autocast itself, and cast its result back.
        dtypes = [call.value.dtype for call in calls.values() if call.value is not None]
        if self.found is None:
            self.found = self._inspect(batch, returned, calls)
            if not self.has_features_in(calls):
                # To save memory, the search dropped this layer's input once later layers ran. Run again to record it.
                with preserved_random_state(device_of(self.model)):
                    returned, calls = self.run(isolated_copy(self.model), snapshot(batch.call))
        columns, source = columns_for(self.request, self.found, batch, returned, calls), self.found.source
        dtypes += [part.dtype for part in output_parts(returned).values()] if source.readout.avoids_float16 else []
        dtypes += float_types(returned) if source.readout.has_boxes else []
        precision = precision_of(columns.output.device, [columns.output.dtype, *dtypes])
        self.precision = coarsest([self.precision or "float64", precision])
        self.source = self._with_frames(source)._replace(
            precision=self.precision,
            has_flat_targets=batch.target is not None and batch.target.ndim == 1,
            has_ragged_targets=batch.has_ragged_targets or (self.source or source).has_ragged_targets,
        )
        return Outputs(self.source, [columns])

    def has_features_in(self, calls: LayerCalls) -> bool:
        """Whether the layers' inputs are whole. They may not be in calls that were recorded before they were known."""
        return self.found is None or all(call_of(name, calls).is_whole for name in self.found.layer_names)

    def _inspect(self, batch: Batch, returned: Any, calls: LayerCalls) -> Inspection:
        return inspect_batch(self.model, self.request, batch, returned, calls)

    def _with_frames(self, source: Source) -> Source:
        """With the columns of any data frames so far."""
        if self.request.known is not None:
            return source
        columns = self._columns or {}
        if not source.readout.converts_arrays:  # the model reads its frames itself
            columns = {path: columns[path] for path in ("target", "groups") if path in columns}
        return source._replace(readout=source.readout._replace(columns=columns or None))

    def _placed(self, model: nn.Module, call: Call, device: torch.device) -> Call:
        """A data frame becomes a tensor, unless the model itself takes frames."""
        if self._takes_frames is None:
            self._takes_frames = False
            if any(map(is_frame, tree_leaves(call))):
                with torch.no_grad(), suppress(Exception):
                    self._takes_frames = bool(output_parts(call.to(device, keeps_frames=True).run(model)))
        return call.to(device, self._takes_frames)


def with_progress(batches: Iterable[Any], description: str, is_quiet: bool = False) -> Iterable[Any]:
    """With `disable=None`, tqdm draws on a terminal or in a notebook, and keeps out of log files."""
    return tqdm(batches, description, delay=PROGRESS_DELAY_SECONDS, leave=False, disable=is_quiet or None)
