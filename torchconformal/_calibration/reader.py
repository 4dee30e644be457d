"""From a batch to an observation: the model's output, its penultimate features, and the target."""

from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from .._checks import check_rows
from .._columns import concatenate, map_columns, select
from .._fitting.table import Origin
from .._inputs.batches import Batch, split_batch
from .._inputs.calls import Call, Signature, column_names, is_array
from .._inputs.identifiers import as_clusters, as_weights
from .._inputs.outputs import output_parts
from .._inputs.positions import Layout, nearest_cells
from .._inputs.targets import is_known
from .._inputs.tensors import is_frame
from .._model.layers import LayerCall, LayerCalls, LayerWatch
from .._model.moves import device_of, weight_types
from .._model.readout import Readout
from .._precision import Precision, coarsest, precision_of
from .._randomness import preserved_random_state
from .._tasks import TASKS
from .._tasks.thinning import Kept, thin
from .._torch import tree_leaves
from .checksums import checksums_of
from .discovery import discover_layer, discover_output, one_row_each
from .observations import Observation, check_seen
from .options import Options

# Quick work shows no progress bar.
PROGRESS_DELAY_SECONDS = 2

Observations = Generator[tuple[Observation, Batch], None, None]


class BatchReader:
    """What it is not told about the model, it finds out on the first batch."""

    def __init__(
        self,
        model: nn.Module,
        options: Options,
        known: Readout | str | None,
        context: Callable[[], AbstractContextManager[Any]] = nullcontext,
        wants_layer: bool = False,
    ) -> None:
        """`known` is a calibration's readout, or the name of a layer. The model runs in `context`, such as autocast.

        With `wants_layer`, penultimate features are recorded if they can be found, even if no map uses them.
        """
        self.model, self.options, self.signature, self._context = model, options, Signature.of(model), context
        self.readout = known if isinstance(known, Readout) else None
        self._named = known.layer if isinstance(known, Readout) else known
        self._seeks_layer = options.uses_penultimate or wants_layer
        if self.readout is not None:
            self._seeks_layer = wants_layer and self.readout.layer is None
        self.precision: Precision | None = None  # in which the model has run
        self._takes_frames = None if self.readout is None else not self.readout.converts_arrays
        self._task, self._columns = options.task, self.readout.columns if self.readout else None

    def read_all(self, loader: Iterable[Any], label: str) -> Observations:
        """Run the model over a loader, and yield each batch with its observation."""
        parts = loader if isinstance(loader, tuple) and loader else (loader,)
        if all(isinstance(part, Tensor) or is_array(part) for part in parts):
            raise TypeError(
                "Expected an iterable of batches. For tensors, arrays or data frames x and y, pass [(x, y)]."
            )
        model, device = self.model, device_of(self.model)
        with preserved_random_state(device):
            for index, raw in enumerate(with_progress(loader, label)):
                batch = self.split(raw)
                if len(batch.target):
                    batch = batch._replace(call=self._placed(model, batch.call, device))
                    yield self.observe(model, batch, *self.run(model, batch.call), index), batch

    def _placed(self, model: nn.Module, call: Call, device: torch.device) -> Call:
        """A data frame becomes a tensor, unless the model itself takes frames."""
        if self._takes_frames is None:
            self._takes_frames = False
            if any(map(is_frame, tree_leaves(call))):
                with torch.no_grad(), suppress(Exception):
                    self._takes_frames = bool(output_parts(call.to(device, keeps_frames=True).run(model)))
        return call.to(device, self._takes_frames)

    def split(self, batch: Any) -> Batch:
        split = split_batch(batch, self.options.batches, self.signature)
        self._columns = self._columns or column_names(self.signature.first_input(split.call))
        return split if self._columns is None else split._replace(call=split.call.with_columns(self._columns))

    def watch(self, model: nn.Module) -> LayerWatch | None:
        if self.readout is None or self._seeks_layer:
            return LayerWatch(model, self._named)
        return None if self.readout.layer is None else LayerWatch(model, self.readout.layer)

    def run(self, model: nn.Module, call: Call) -> tuple[Any, LayerCalls]:
        watch = self.watch(model)
        try:
            with torch.no_grad(), self._context():
                self.precision = self.precision or precision_of(device_of(model), weight_types(model))
                return call.run(model, before_retry=watch.take if watch else None), watch.take() if watch else {}
        except Exception as error:
            error.add_note("torchconformal ran the model on a batch. If it got the wrong inputs, pass unpack=.")
            raise
        finally:
            if watch:
                watch.close()

    def keeping_step(self, meanwhile: Callable[[], None] = lambda: None) -> AbstractContextManager[None]:
        """Call `run` within this. It matters only to a model that several ranks must run together."""
        return nullcontext()

    def observe(self, model: nn.Module, batch: Batch, returned: Any, calls: LayerCalls, index: int) -> Observation:
        """Positions count from 0 here. Whoever joins the batches gives them their places in the whole data."""
        count, readout = len(batch.target), self.readout
        if readout is None:
            readout, self._task = discover_output(self.options, batch, returned, calls)
            readout = readout._replace(columns=self._columns if readout.converts_arrays else None)
        output = one_row_each(readout.output(returned, self.options.output), count).detach()
        # A model may turn on autocast itself, and cast its result back.
        dtypes = [output.dtype, *(call.value.dtype for call in calls.values() if call.value is not None)]
        self.precision = coarsest([self.precision or "float64", precision_of(output.device, dtypes)])
        if self._seeks_layer:
            readout = discover_layer(model, self.options, readout, self._named, output, calls)
        self.readout, self._seeks_layer = readout, False
        if readout.layer is not None and readout.layer not in calls:
            raise ValueError(f"The layer {readout.layer!r} did not run on a tensor. Name another with layer=.")
        call = None if readout.layer is None else calls[readout.layer].to(output.device)

        supplied = read_supplied(self.options, self.signature.first_input(batch.call), batch.groups)
        position = torch.arange(count, device="cpu")
        origin = Origin(
            position,
            torch.full_like(position, index),
            cluster=None if batch.clusters is None else as_clusters(batch.clusters, count),
            importance=None if batch.weights is None else as_weights(batch.weights, count),
            checksum=_checksums(batch),
        )
        pooled = call.pooled(readout.pooling, output) if call and readout.layout is None else None
        observation = Observation(output, pooled, supplied, one_row_each(batch.target, count), origin)
        check_seen(observation.seen, count)
        if readout.layout is not None:
            observation = self._by_position(observation, readout.layout, call)
        return map_columns(lambda column: column.detach().to("cpu", copy=True), observation)

    def _by_position(self, whole: Observation, layout: Layout, call: LayerCall | None) -> Observation:
        """A row for each of a few positions. Only those leave the model's device."""
        output, grid = whole.output, layout.grid(whole.output)
        has_channels_first = layout.target_has_channels_first and whole.target.ndim > layout.axes + 1
        if whole.target.shape[1 + has_channels_first :][: layout.axes] != grid:
            raise ValueError(
                f"A batch has an output of shape {tuple(output.shape)}, but targets of shape "
                f"{tuple(whole.target.shape)}. Each position needs a target, in the same form in every batch."
            )
        target = layout.by_position(whole.target.cpu(), has_channels_first)
        target = target[..., None] if target.ndim == 2 else target
        with torch.device("cpu"):
            sample, place, stands_for = self._kept_positions(target)

        rows, device = layout.by_position(output, layout.has_channels_first), output.device
        output = rows[sample.to(device), place.to(device)]
        penultimate = None
        if call is not None:
            features = call.on_grid()
            check_rows("penultimate features", features, len(rows))  # or an index would be out of range
            cell = nearest_cells(features.shape[1:-1], grid, place.device)[place]
            coarse = torch.unravel_index(cell, features.shape[1:-1]) if features.ndim > 2 else ()
            penultimate = features[tuple(index.to(device) for index in (sample, *coarse))]
        supplied = select(map_columns(Tensor.cpu, whole.supplied), sample)
        origin = select(whole.origin, sample)._replace(place=place, stands_for=stands_for)
        return Observation(one_row_each(output, len(sample)), penultimate, supplied, target[sample, place], origin)

    def _kept_positions(self, target: Tensor) -> Kept:
        """`target` is B x P x channels. A sample with no target at all keeps one position, to hold its place."""
        assert self._task is not None
        is_labelled = ~TASKS[self._task].is_ignored(target.flatten(0, 1)).view(target.shape[:2])
        strata = (
            (target[..., 0] if target.shape[2] == 1 else target.byte().argmax(2))
            if self.options.sets.by_class
            else None
        )
        kept = thin(is_labelled, target, strata, self.options.threshold.seed)
        empty = (~is_labelled.any(1)).nonzero()[:, 0]
        kept = concatenate([kept, Kept(empty, torch.zeros_like(empty), torch.ones(len(empty), dtype=torch.float64))])
        return select(kept, kept.sample.argsort(stable=True))


def _checksums(batch: Batch) -> Tensor | None:
    """The target alone would make all samples of a class look equal."""
    count, target = len(batch.target), batch.target.cpu()
    of_inputs = checksums_of(tree_leaves(batch.call), count)
    of_target = checksums_of([target.masked_fill(~is_known(target), 0)], count)
    return None if of_inputs is None or of_target is None else of_inputs + 3 * of_target


def read_supplied(options: Options, first_input: Any, groups: Any) -> tuple[Tensor | None, ...]:
    return tuple([feature_map.read(first_input, groups) for feature_map in options.maps])


def with_progress(batches: Iterable[Any], label: str, is_quiet: bool = False) -> Iterable[Any]:
    """With `disable=None`, tqdm draws on a terminal or in a notebook, and keeps out of log files."""
    return tqdm(batches, label, delay=PROGRESS_DELAY_SECONDS, leave=False, disable=is_quiet or None)
