"""From `Outputs` to the rows that a calibration works on, as its options read them."""

from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import warn
from .._columns import map_columns, select
from .._devices import CPU, to_device
from .._fitting.methods import check_sampling
from .._fitting.origin import Origin
from .._inputs.batches import Batch
from .._inputs.families import NEXT_TOKEN, are_unshifted, next_tokens
from .._inputs.positions import Layout
from .._inputs.signatures import Signature
from .._inputs.targets import IGNORE_INDEX, with_usual_void
from .._inputs.tensors import one_row_each
from .._model.layers import LayerCalls, candidate_layers, no_layer_error
from .._model.readout import Readout
from .._model.weights import fingerprint
from .._outputs.columns import Columns, LayerChoice, Source, layout_key
from .._outputs.outputs import Outputs
from .._reading.reader import Inputs, ModelReader
from .._tasks import TASKS
from .._tasks.layouts import find_layout, with_path
from .._tasks.thinning import SeedsByContent
from .encoder import Observation, Seen
from .options import Options
from .positions import by_position
from .stored import check_stored

GRAPH_NODES = (
    "It is for nodes like those of the graph's val_mask, on which it was calibrated. The audit and tests use test_mask."
)
NO_LAYER = "No layer was found to give features, so the threshold follows the output alone. To name one, pass layer=."

Observations = Generator[tuple[Observation, Batch | None], None, None]
"""Each with its batch, unless it comes from stored outputs."""


class BatchReader(ModelReader):
    """Reads a loader or stored `Outputs` for one set of options. The first batch decides the layout and the layer."""

    needs_targets = True

    def __init__(
        self,
        model: nn.Module,
        options: Options,
        known: Readout | str | None,
        context: Callable[[], AbstractContextManager[Any]] = nullcontext,
        wants_layer: bool = False,
        fingerprint: str | None = None,
    ) -> None:
        """`known` is a calibration's readout, or the name of a layer. The model runs in `context`, such as autocast.

        With `wants_layer`, penultimate features are recorded if they can be found, even if no map uses them.
        """
        named = known.layer if isinstance(known, Readout) else known
        super().__init__(model, options.batches, options.output, named, context)
        self.options, self.takes_groups, self._task = options, options.takes_groups, options.task
        self.readout = known if isinstance(known, Readout) else None
        self._seeks_layer = options.uses_penultimate or wants_layer
        if (readout := self.readout) is not None:
            layers = {} if named is None else {layout_key(readout.layout): LayerChoice(named, readout.pooling)}
            self.source = Source(readout, layers, is_unpacked=options.batches.unpack is not None)
            self._takes_frames, self._columns, self._purpose = not readout.converts_arrays, readout.columns, "test"
            self._seeks_layer = wants_layer and named is None
        self._chooses_layer = self._seeks_layer
        self._seeds = SeedsByContent(options.threshold.seed)
        self.fingerprint = fingerprint  # of the model's weights, if the caller has it, or once it has been needed
        self.notes: dict[str, None] = {}  # on how the data was read, for the guarantee

    def outputs_from(
        self, data: Iterable[Any] | Outputs, description: str
    ) -> Generator[tuple[Outputs, Inputs | None], None, None]:
        """A batch at a time. For stored outputs the model is not run."""
        if not isinstance(data, Outputs):
            yield from self.stream(data, description)
            return
        self.fingerprint = self.fingerprint or fingerprint(self.model)
        check_stored(data, self.options, self.readout, self._named, self.fingerprint)
        self.source, self.precision = data.source, data.source.precision
        self._named = self._named or data.source.named_layer
        for columns in data.batches:
            self._seeds.next_batch()
            yield Outputs(data.source, [self._with_groups(columns, None, columns.groups)]), None

    def read_all(self, data: Iterable[Any] | Outputs, description: str) -> Observations:
        with closing(self.outputs_from(data, description)) as stream:
            for index, (outputs, inputs) in enumerate(stream):
                yield self.observation_of(outputs, index), None if inputs is None else inputs.batch

    def read(self, model: nn.Module, batch: Batch, index: int) -> Observation:
        return self.observe(batch, *self.run(model, self.spare(batch.call)), index)

    def observe(self, batch: Batch, returned: Any, calls: LayerCalls, index: int) -> Observation:
        return self.observation_of(self.outputs_of(batch, returned, calls), index)

    def split(self, raw: Any) -> Batch:
        self._seeds.next_batch()
        return super().split(raw)

    def observation_of(self, outputs: Outputs, index: int) -> Observation:
        """The rows of the batch with that `index`, on the CPU. Of a sample's positions, only a few are kept."""
        source, (columns,) = outputs.source, outputs.batches
        target = self._target(source, columns)
        readout = self._readout_for(source, columns.output, target)
        seen = self.seen_in(columns)
        seen.check_rows(len(target))
        sample = torch.arange(len(target), device="cpu")  # whoever joins the batches renumbers them
        origin = Origin(
            sample, torch.full_like(sample, index), columns.cluster, columns.weight, checksum=columns.checksum
        )
        observation = Observation(seen, target, origin)
        if readout.layout is not None:
            assert self._task is not None
            observation = by_position(observation, readout.layout, TASKS[self._task], self.options, self._seeds)
        observation = map_columns(lambda column: column.detach().to("cpu", copy=True), observation)
        if columns.counts is None:
            return observation
        self.notes[GRAPH_NODES] = None
        return select(observation, columns.counts[observation.origin.sample])

    def seen_in(self, columns: Columns) -> Seen:
        """With an entry for each sample. The readout must be known."""
        assert self.readout is not None
        layer = None if self.readout.layer is None else LayerChoice(self.readout.layer, self.readout.pooling)
        return Seen(columns.output, None if layer is None else columns.features[layer.key], columns.supplied)

    def _readout_for(self, source: Source, output: Tensor, target: Tensor) -> Readout:
        readout = self.readout or self._first_readout(source, output, target)
        if self._chooses_layer:
            choice = self._usable(source.layers.get(layout_key(readout.layout)), readout.layout, output)
            readout = (
                readout if choice is None else readout._replace(layer=choice.layer, pooling=choice.pooling or "mean")
            )
            self.source = source._replace(layers={} if choice is None else {layout_key(readout.layout): choice})
        if self._purpose == "val":  # a data frame may first come in a later batch
            columns = {
                path: order
                for path, order in (source.readout.columns or {}).items()
                if path != "groups" or self.takes_groups
            }
            readout = readout._replace(columns=columns or None)
        self.readout, self._chooses_layer = readout, False
        return readout

    def _first_readout(self, source: Source, output: Tensor, target: Tensor) -> Readout:
        try:
            layout, self._task = self._layout_for(output, target, source.is_convolved)
        except ValueError as error:
            raise ValueError(with_path(str(error), source.path)) from None
        check_sampling(self.options.threshold, has_clusters=layout is not None, has_weights=False)
        return source.readout._replace(layout=layout)

    def _usable(self, choice: LayerChoice | None, layout: Layout | None, output: Tensor) -> LayerChoice | None:
        """`"auto"` does without penultimate features where a model has none that are safe to use."""
        maps, uses_them = self.options.maps, self.options.uses_penultimate
        is_required = self._named is not None or any(each.uses_penultimate and not each.is_optional for each in maps)
        if choice is None and is_required and uses_them:
            raise no_layer_error(self.model)
        if choice is not None and (choice.pooling is not None or is_required):
            if choice.pooling is None and uses_them:
                warn(
                    f"The input of the layer {choice.layer!r} is averaged over its positions, padding included. Pad in "
                    "the same way when you predict, or use features='auto' without layer=, which does not depend on "
                    "the padding."
                )
            return choice
        if uses_them and layout is None and output.ndim == 2 and candidate_layers(self.model):
            self.notes[NO_LAYER] = None
        return None

    def _target(self, source: Source, columns: Columns) -> Tensor:
        """As the model's own loss would read it."""
        assert columns.target is not None
        target = with_usual_void(columns.target, void_label(self.options, self.signature), columns.output.numel())
        if not are_unshifted(target, columns.tokens, may_be_shifted=source.is_unpacked):
            return target
        self.notes[NEXT_TOKEN] = None
        return next_tokens(target)

    def _layout_for(self, output: Tensor, target: Tensor, is_convolved: bool | None) -> tuple[Layout | None, str]:
        return find_layout(
            output, target, is_convolved, self.options.task, lambda task: self.options.for_task(task).sets
        )

    # What is asked for

    def _find_layout(self, output: Tensor, batch: Batch, is_convolved: bool | None) -> tuple[Layout | None, str]:
        target = with_usual_void(batch.target, void_label(self.options, self.signature), output.numel())
        return self._layout_for(output, one_row_each(target, batch.size), is_convolved)

    def _layouts(self, source: Source, output: Tensor, batch: Batch) -> list[Layout | None]:
        if self.readout is not None:
            return [self.readout.layout]
        target = with_usual_void(batch.target, void_label(self.options, self.signature), output.numel())
        self.readout = self._first_readout(source, output, one_row_each(target, batch.size))
        return [self.readout.layout]

    def _with_groups(self, columns: Columns, first_input: Any, groups: Any) -> Columns:
        as_text = self.readout is not None and self.readout.numbers_as_text
        return columns._replace(supplied=read_supplied(self.options, as_text, first_input, groups, CPU))


def void_label(options: Options, signature: Signature) -> int:
    """The user's `ignore_index`, or else that of the model's own loss."""
    own = signature.family.void_label
    return own if own is not None and options.sets.ignore_index == IGNORE_INDEX else options.sets.ignore_index


def read_supplied(
    options: Options, numbers_as_text: bool, first_input: Any, groups: Any, device: torch.device
) -> tuple[Tensor | None, ...]:
    columns = [feature_map.read(first_input, groups, numbers_as_text) for feature_map in options.maps]
    return tuple([None if column is None else to_device(column, device) for column in columns])
