"""From a batch to an observation: the model's output, its penultimate features, and the target."""

from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from .._checks import check_rows, warn
from .._columns import map_columns, select
from .._devices import CPU, Precision, coarsest, precision_of, to_device
from .._fitting.origin import Origin
from .._inputs.arguments import snapshot
from .._inputs.batches import Batch, Purpose, split_batch
from .._inputs.calls import Call
from .._inputs.families import NEXT_TOKEN, UNKNOWN_SHIFT, are_unshifted, has_moved, next_tokens
from .._inputs.frames import is_frame
from .._inputs.identifiers import as_clusters
from .._inputs.outputs import output_parts
from .._inputs.refusals import checked_loader
from .._inputs.sample_weights import as_weights
from .._inputs.signatures import Signature
from .._inputs.targets import with_usual_void
from .._model.copies import isolated_copy
from .._model.layers import LayerCalls, LayerWatch, call_of, candidate_layers
from .._model.moves import device_of, weight_types
from .._model.readout import Readout
from .._randomness import preserved_random_state
from .._tasks import TASKS
from .._tasks.thinning import SeedsByContent
from .._torch import tree_leaves
from .checksums import checksums_of
from .discovery import discover_layer, discover_output, one_row_each, void_label
from .encoder import Observation, Seen
from .options import Options
from .positions import by_position

# Quick work shows no progress bar.
PROGRESS_DELAY_SECONDS = 2
GRAPH_NODES = (
    "It is for nodes like those of the graph's val_mask, on which it was calibrated. The audit and tests use test_mask."
)
NO_LAYER = "No layer was found to give features, so the threshold follows the output alone. To name one, pass layer=."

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
        self._task, self._columns = options.task, self.readout and self.readout.columns
        self._purpose: Purpose = "val" if self.readout is None else "test"  # to calibrate, or to judge
        self._seeds = SeedsByContent(options.threshold.seed)
        self.output_path = ""  # see `Discovery`
        self.notes: dict[str, None] = {}  # on how the data was read, for the guarantee

    def read_all(self, loader: Iterable[Any], description: str) -> Observations:
        """Run the model over a loader, and yield each batch with its observation."""
        model, device = self.model, device_of(self.model)
        with checked_loader(loader), preserved_random_state(device):
            for index, raw in enumerate(with_progress(loader, description)):
                batch = self.split(raw)
                if len(batch.target):
                    batch = batch._replace(call=self._placed(model, batch.call, device))
                    yield self.read(model, batch, index), batch

    def _placed(self, model: nn.Module, call: Call, device: torch.device) -> Call:
        """A data frame becomes a tensor, unless the model itself takes frames."""
        if self._takes_frames is None:
            self._takes_frames = False
            if any(map(is_frame, tree_leaves(call))):
                with torch.no_grad(), suppress(Exception):
                    self._takes_frames = bool(output_parts(call.to(device, keeps_frames=True).run(model)))
        return call.to(device, self._takes_frames)

    def split(self, raw: Any) -> Batch:
        """The first step for each new batch."""
        self._seeds.next_batch()
        batch, names = split_batch(raw, self.options.batches, self.signature, self._purpose), self.signature.names
        if self._columns is None or self._purpose == "val":  # the first frame may come in any batch
            self._columns = batch.columns(names, self.options.takes_groups) | (self._columns or {})
        return batch.with_columns(names, self._columns)

    def watch(self, model: nn.Module) -> LayerWatch | None:
        if self.readout is None or self._seeks_layer:
            return LayerWatch(model, self._named)
        return None if self.readout.layer is None else LayerWatch(model, self.readout.layer)

    def run(self, model: nn.Module, call: Call) -> tuple[Any, LayerCalls]:
        watch = self.watch(model)
        try:
            with watch or nullcontext(), torch.no_grad(), self._context():
                self.precision = self.precision or precision_of(device_of(model), weight_types(model))
                return call.run(model, before_retry=watch.take if watch else None), watch.take() if watch else {}
        except Exception as error:
            error.add_note("torchconformal ran the model on a batch. If it got the wrong inputs, pass unpack=.")
            raise

    def read(self, model: nn.Module, batch: Batch, index: int) -> Observation:
        return self.observe(batch, *self.run(model, self.spare(batch.call)), index)

    def spare(self, call: Call) -> Call:
        """A copy, if `observe` may have to run the model again. The model could overwrite its inputs."""
        return snapshot(call) if self._seeks_layer and self._named is None else call

    def keeping_step(self, meanwhile: Callable[[], None] = lambda: None) -> AbstractContextManager[None]:
        """Call `run` within this. It matters only to a model that several ranks must run together."""
        return nullcontext()

    def observe(self, batch: Batch, returned: Any, calls: LayerCalls, index: int) -> Observation:
        count, first_input = len(batch.target), self.signature.first_input(batch.call)
        readout = self._readout_for(batch, returned, calls)
        output = one_row_each(readout.output(returned, self.options.output, first_input), count).detach()
        target = one_row_each(self._target_for(batch, returned, output), count)
        # A model may turn on autocast itself, and cast its result back.
        dtypes = [output.dtype, *(call.value.dtype for call in calls.values() if call.value is not None)]
        dtypes += [part.dtype for part in output_parts(returned).values()] if readout.avoids_float16 else []
        self.precision = coarsest([self.precision or "float64", precision_of(output.device, dtypes)])
        if self._seeks_layer:
            readout = discover_layer(self.model, self.options, readout, self._named, output, calls)
            if readout.layer is None and readout.layout is None and self._lacks_layer(output):
                self.notes[NO_LAYER] = None
        was_seeking, self.readout, self._seeks_layer = self._seeks_layer, readout, False
        if was_seeking and not self.has_features_in(calls):
            # Other layers ran after it, so the search let its large input go. Now it alone is recorded.
            with preserved_random_state(device_of(self.model)):
                return self.observe(batch, *self.run(isolated_copy(self.model), snapshot(batch.call)), index)

        layer_call = None if readout.layer is None else call_of(readout.layer, calls).to(output.device)
        penultimate = layer_call.pooled(readout.pooling, output) if layer_call and readout.layout is None else None
        seen = Seen(output, penultimate, read_supplied(self.options, readout, first_input, batch.groups, CPU))
        observation = Observation(seen, target, _origin_of(batch, index))
        seen.check_rows(count)
        if readout.layout is not None:
            assert self._task is not None
            observation = by_position(
                observation, readout.layout, layer_call, TASKS[self._task], self.options, self._seeds
            )
        observation = map_columns(lambda column: column.detach().to("cpu", copy=True), observation)
        if batch.counts is None:
            return observation
        check_rows("a mask of nodes", batch.counts, count)
        self.notes[GRAPH_NODES] = None
        return select(observation, batch.counts[observation.origin.sample])

    def has_features_in(self, calls: LayerCalls) -> bool:
        """Whether the layer's input is whole. It may not be in calls that were recorded before the layer was known."""
        return self.readout is None or self.readout.layer is None or call_of(self.readout.layer, calls).is_whole

    def _lacks_layer(self, output: Tensor) -> bool:
        """Whether `"auto"` goes without penultimate features, although the model looks as if it had some."""
        return self.options.uses_penultimate and output.ndim == 2 and bool(candidate_layers(self.model))

    def _readout_for(self, batch: Batch, returned: Any, calls: LayerCalls) -> Readout:
        """Which part of the output to read, as the first batch shows; and the columns of any data frames so far."""
        readout, columns = self.readout, self._columns or {}
        if readout is None:
            readout, self._task, self.output_path = discover_output(
                self.options, self.signature, batch, returned, calls
            )
        if not readout.converts_arrays:  # the model reads its frames itself
            columns = {path: columns[path] for path in ("target", "groups") if path in columns}
        return readout._replace(columns=columns or None) if self._purpose == "val" else readout

    def _target_for(self, batch: Batch, returned: Any, output: Tensor) -> Tensor:
        """As the model's own loss would read it."""
        family, options = self.signature.family, self.options
        target = with_usual_void(batch.target, void_label(options, self.signature), output.numel())
        if family.predicts_next_token and output.ndim == 3:
            tokens = self.signature.tokens(batch.call)
            if "inputs_embeds" in batch.call.kwargs and options.batches.unpack is None and options.output is None:
                warn(UNKNOWN_SHIFT)
            is_own = are_unshifted(target, tokens, may_be_shifted=options.batches.unpack is not None)
            if is_own and not (callable(options.output) and has_moved(output, output_parts(returned).values())):
                self.notes[NEXT_TOKEN] = None
                return next_tokens(target)
        return target


def _origin_of(batch: Batch, index: int) -> Origin:
    """Samples count from 0 here. Whoever joins the batches gives them their places in the whole data."""
    sample = torch.arange(count := len(batch.target), device="cpu")
    cluster = None if batch.clusters is None else as_clusters(batch.clusters, count)
    importance = None if batch.weights is None else as_weights(batch.weights, count)
    return Origin(sample, torch.full_like(sample, index), cluster, importance, checksum=checksums_of(batch))


def read_supplied(
    options: Options, readout: Readout, first_input: Any, groups: Any, device: torch.device
) -> tuple[Tensor | None, ...]:
    columns = [feature_map.read(first_input, groups, readout.numbers_as_text) for feature_map in options.maps]
    return tuple([None if column is None else to_device(column, device) for column in columns])


def with_progress(batches: Iterable[Any], description: str, is_quiet: bool = False) -> Iterable[Any]:
    """With `disable=None`, tqdm draws on a terminal or in a notebook, and keeps out of log files."""
    return tqdm(batches, description, delay=PROGRESS_DELAY_SECONDS, leave=False, disable=is_quiet or None)
