"""From a batch to `Outputs`: the model's output, its penultimate features, and what came with each sample."""

from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from .._core.checks import check_rows, quietly, warn
from .._core.convert.arrays import as_weights, is_frame, one_row_each, plain
from .._core.convert.identifiers import as_clusters, as_membership
from .._core.devices import CPU, Precision, coarsest, precision_of
from .._core.outputs.outputs import Outputs
from .._core.outputs.records import Columns, Selectors, Source, layout_key
from .._core.positions import Layout
from .._core.randomness import preserved_random_state
from .._core.torch_private import tree_leaves
from .._tasks import TASKS
from .._tasks.detect import find_layout
from .batches.calls import Call
from .batches.checksums import are_coarse, checksums_of
from .batches.compare_calls import snapshot
from .batches.model_output import output_of, output_parts
from .batches.refusals import checked_loader
from .batches.signatures import UNKNOWN_SHIFT, Signature, has_moved, own_class_names
from .batches.split import Batch, Purpose, TargetUse, split_batch
from .inspection import discover_layer, discover_output, possible_layouts
from .model.copies import isolated_copy
from .model.layers import LayerCalls, LayerWatch, call_of, candidate_layers, last_layers
from .model.moves import device_of, weight_types

# Quick work shows no progress bar.
PROGRESS_DELAY_SECONDS = 2


class Inputs(NamedTuple):
    """What some options need of a batch itself. Stored outputs do not have it."""

    raw: Any  # as the loader gave it
    batch: Batch


class ModelReader:
    """What it is not told about the model, it finds out on the first batch.

    It does not know the task, so it keeps the features for every way of reading positions. A subclass that knows more
    overrides the methods under "What is asked for".
    """

    needs_targets, uses_targets, takes_groups = False, True, True
    expects_lists: bool | None = None

    def __init__(
        self,
        model: nn.Module,
        selectors: Selectors,
        layer: str | None,
        context: Callable[[], AbstractContextManager[Any]] = nullcontext,
        class_names: tuple[str, ...] | None = None,
    ) -> None:
        """`layer` is the one that the user named. The model runs in `context`, such as autocast."""
        self.model, self.signature, self._context = model, Signature.of(model), context
        self._selectors, self._named = selectors, layer
        self.class_names = class_names or own_class_names(model, selectors.output)
        self.source: Source | None = None
        self.precision: Precision | None = None  # in which the model has run
        self._seeks_layer = True
        self._has_checksums: bool | None = None
        self._takes_frames: bool | None = None
        self._columns: dict[str, tuple[str, ...]] | None = None
        self._purpose: Purpose = "val"  # "val" to calibrate, and "test" to judge a calibration

    def stream(self, loader: Iterable[Any], description: str) -> Generator[tuple[Outputs, Inputs], None, None]:
        """Run the model over a loader, and yield what it gives for each batch."""
        device = device_of(self.model)
        with checked_loader(loader, self.needs_targets), preserved_random_state(device):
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
        names = self.signature.names
        takes_lists = self.expects_lists is not False
        targets: TargetUse = "needed" if self.needs_targets else "kept" if self.uses_targets else "unused"
        batch = split_batch(raw, self._selectors, self.signature, self._purpose, targets, takes_lists, self.class_names)
        if self._columns is None or self._purpose == "val":  # the first frame may come in any batch
            self._columns = batch.columns(names, self.takes_groups) | (self._columns or {})
        return batch.with_columns(names, self._columns)

    def watch(self, model: nn.Module) -> LayerWatch | None:
        if self.source is None or self._seeks_layer:
            return LayerWatch(model, None if self._named is None else [self._named])
        return LayerWatch(model, [each.layer for each in self.source.layers.values()]) if self.source.layers else None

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
        return snapshot(call) if self._seeks_layer and self._named is None else call

    def in_lockstep(self, meanwhile: Callable[[], None] = lambda: None) -> AbstractContextManager[None]:
        """Call `run` within this. It matters only to a model that several ranks must run together."""
        return nullcontext()

    def outputs_of(self, batch: Batch, returned: Any, calls: LayerCalls) -> Outputs:
        """From what the model `returned` for a batch, and the `calls` of its layers."""
        source = self._with_columns(self.source or self._discover(batch, returned, calls))
        output, first_input = self._output(source, batch, returned), self.signature.first_input(batch.call)
        # A model may turn on autocast itself, and cast its result back.
        dtypes = [output.dtype, *(call.value.dtype for call in calls.values() if call.value is not None)]
        dtypes += [part.dtype for part in output_parts(returned).values()] if source.readout.avoids_float16 else []
        self.precision = coarsest([self.precision or "float64", precision_of(output.device, dtypes)])

        if was_seeking := self._seeks_layer:
            choices = {
                each: discover_layer(each, self._named, output, calls) for each in self._layouts(source, output, batch)
            }
            source = source._replace(layers={layout_key(each): choice for each, choice in choices.items() if choice})
        self._seeks_layer = False
        self.source = source._replace(
            precision=self.precision,
            has_flat_targets=batch.target is not None and batch.target.ndim == 1,
            has_ragged_targets=source.has_ragged_targets or batch.has_ragged_targets,
        )
        if was_seeking and not self.has_features_in(calls):
            # To save memory, the search dropped this layer's input once later layers ran. Run again to record it.
            with preserved_random_state(device_of(self.model)):
                return self.outputs_of(batch, *self.run(isolated_copy(self.model), snapshot(batch.call)))

        features, count = {}, len(output) if batch.size is None else batch.size
        for choice in source.layers.values():
            call = call_of(choice.layer, calls).to(output.device)
            features[choice.key] = (
                call.on_grid() if choice.pooling == "positions" else call.pooled(choice.pooling or "mean", output)
            )
        columns = Columns(
            output,
            target=None if batch.target is None else one_row_each(batch.target, count),
            features=features,
            tokens=self._tokens(batch, returned, output),
            cluster=None if batch.clusters is None else as_clusters(batch.clusters, count),
            weight=None if batch.weights is None else as_weights(batch.weights, count),
            checksum=self._checksums(batch, count),
            counts=batch.counts,
            attention_mask=self.signature.attention_mask(batch.call, output),
        )
        if columns.checksum is not None:
            columns = columns._replace(is_coarse=torch.full((count,), are_coarse(batch), device=CPU))
        columns = self._with_groups(columns, first_input, batch.groups)
        check_rows("output", output, count)
        check_rows("a mask of nodes", batch.counts, count)
        for each in features.values():
            check_rows("penultimate features", each, count)
        return Outputs(self.source, [columns])

    def has_features_in(self, calls: LayerCalls) -> bool:
        """Whether the layers' inputs are whole. They may not be in calls that were recorded before they were known."""
        return self.source is None or all(call_of(each.layer, calls).is_whole for each in self.source.layers.values())

    # What is asked for

    def _find_layout(self, output: Tensor, batch: Batch, is_convolved: bool | None) -> tuple[Layout | None, str]:
        """The layout and the task. It raises a `ValueError` if this cannot be the output for the batch's targets."""
        if batch.target is None:
            raise ValueError("There are no targets to tell.")
        return find_layout(output, one_row_each(batch.target, batch.size), is_convolved)

    def _layouts(self, source: Source, output: Tensor, batch: Batch) -> list[Layout | None]:
        """Those for which features are kept."""
        return possible_layouts(output)

    def _with_groups(self, columns: Columns, first_input: Any, groups: Any) -> Columns:
        """A batch's third item may be anything, so it is kept only if it could be groups."""
        with suppress(TypeError, ValueError):
            if groups is not None and len(member := as_membership(groups)) == len(columns.output):
                return columns._replace(groups=member)
        return columns

    # Steps

    def _discover(self, batch: Batch, returned: Any, calls: LayerCalls) -> Source:
        def layout_of(output: Tensor, is_convolved: bool | None) -> tuple[Layout | None, str] | None:
            with suppress(ValueError), quietly():  # whoever uses the outputs says why they do not suit
                return self._find_layout(output, batch, is_convolved)
            return None

        def suits(part: Tensor, is_convolved: bool | None) -> bool:
            return batch.target is None or layout_of(part, is_convolved) is not None

        source = discover_output(
            self._selectors.output, self.signature, batch, returned, calls, suits, self.expects_lists
        )
        source = self._described(source)
        output = self._output(source, batch, returned)
        layout, task = layout_of(output, source.is_convolved) or (usual_layout(output), None)
        avoids_float16 = callable(self._selectors.output) and (task is None or TASKS[task].has_targets_units)
        return source._replace(
            readout=source.readout._replace(avoids_float16=avoids_float16, class_names=self.class_names),
            usual_layout=layout_key(layout),
        )

    def _described(self, source: Source) -> Source:
        """With what the statistics need to know of the model itself, which they never see."""
        return source._replace(
            named_layer=self._named,
            is_unpacked=self._selectors.unpack is not None,
            void_label=self.signature.family.void_label,
            is_causal=self.signature.family.predicts_next_token,
            has_usual_layers=bool(candidate_layers(self.model)),
            last_layers=last_layers(self.model),
        )

    def _checksums(self, batch: Batch, count: int) -> Tensor | None:
        """All batches get them or none, as the first decides. Equal ones stand in for any that cannot be had."""
        checksums = None if self._has_checksums is False else checksums_of(batch)
        if self._has_checksums is None:
            self._has_checksums = checksums is not None
        return (
            torch.zeros(count, dtype=torch.long, device=CPU) if checksums is None and self._has_checksums else checksums
        )

    def _output(self, source: Source, batch: Batch, returned: Any) -> Tensor:
        output = output_of(returned, source.readout, self._selectors.output, self.signature.first_input(batch.call))
        return one_row_each(output, batch.size).detach()

    def _with_columns(self, source: Source) -> Source:
        """With the columns of any data frames so far."""
        columns = self._columns or {}
        if not source.readout.converts_arrays:  # the model reads its frames itself
            columns = {path: columns[path] for path in ("target", "groups") if path in columns}
        return (
            source._replace(readout=source.readout._replace(columns=columns or None))
            if self._purpose == "val"
            else source
        )

    def _tokens(self, batch: Batch, returned: Any, output: Tensor) -> Tensor | None:
        """A causal language model's inputs, unless the user's function has already moved its logits."""
        if not self.signature.family.predicts_next_token or output.ndim != 3:
            return None
        if "inputs_embeds" in batch.call.kwargs and self._selectors.unpack is None and self._selectors.output is None:
            warn(UNKNOWN_SHIFT)
        tokens = self.signature.tokens(batch.call)
        if not isinstance(tokens, Tensor) or tokens.shape != output.shape[:2]:
            return None
        return (
            None
            if callable(self._selectors.output) and has_moved(output, output_parts(returned).values())
            else plain(tokens)
        )

    def _placed(self, model: nn.Module, call: Call, device: torch.device) -> Call:
        """A data frame becomes a tensor, unless the model itself takes frames."""
        if self._takes_frames is None:
            self._takes_frames = False
            if any(map(is_frame, tree_leaves(call))):
                with torch.no_grad(), suppress(Exception):
                    self._takes_frames = bool(output_parts(call.to(device, keeps_frames=True).run(model)))
        return call.to(device, self._takes_frames)


def usual_layout(output: Tensor) -> Layout | None:
    """Where no targets tell: tokens have their classes last, and images first."""
    return None if output.ndim < 3 else Layout(output.ndim - 2, output.ndim > 3, False)


def with_progress(batches: Iterable[Any], description: str, is_quiet: bool = False) -> Iterable[Any]:
    """With `disable=None`, tqdm draws on a terminal or in a notebook, and keeps out of log files."""
    return tqdm(batches, description, delay=PROGRESS_DELAY_SECONDS, leave=False, disable=is_quiet or None)
