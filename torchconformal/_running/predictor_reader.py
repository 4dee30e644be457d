"""Read a loader, or stored `Outputs`, for one predictor."""

from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from .._calibration.observation import Observation
from .._calibration.observer import Observer, void_label
from .._calibration.settings.options import Options
from .._core.convert.arrays import one_row_each
from .._core.convert.targets import with_usual_void
from .._core.devices import CPU, to_device
from .._core.outputs.outputs import Outputs
from .._core.outputs.records import Columns, LayerChoice, Readout, Source, layout_key
from .._core.positions import Layout
from .._core.randomness import preserved_random_state
from .batches.calls import Call
from .batches.compare_calls import snapshot
from .batches.split import Batch
from .model.copies import isolated_copy
from .model.layers import LayerCalls
from .model.moves import device_of
from .model.weights import fingerprint
from .reader import Inputs, ModelReader
from .stored_outputs import check_stored
from .witness import Witness

Observations = Generator[Observation, None, None]


class BatchReader(ModelReader):
    """A `ModelReader` that keeps only what the predictor's options need, and has an `Observer` make rows of it."""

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
        names = known.class_names if isinstance(known, Readout) else options.sets.class_names
        super().__init__(model, options.selectors, named, context, names)
        options = options.named_by(self.class_names)
        self.options, self.takes_groups, self.expects_lists = options, options.takes_groups, options.has_lists
        self._seeks_layer = options.uses_penultimate or wants_layer
        if (readout := known if isinstance(known, Readout) else None) is not None:
            self.source = self._described(Source(readout, _layers_of(readout)))
            self._takes_frames, self._columns, self._purpose = not readout.converts_arrays, readout.columns, "test"
            self._seeks_layer = wants_layer and named is None
        self.observer = Observer(options, readout, chooses_layer=self._seeks_layer)
        self.fingerprint = fingerprint  # of the model's weights, if the caller has it, or once it has been needed
        self.keeps_witness = False
        self._first_call: tuple[Call, Any] | None = None  # with what the model returned

    def outputs_from(
        self, data: Iterable[Any] | Outputs, description: str
    ) -> Generator[tuple[Outputs, Inputs | None], None, None]:
        """A batch at a time. For stored outputs the model is not run."""
        if not isinstance(data, Outputs):
            yield from self.stream(data, description)
            return
        self.fingerprint = self.fingerprint or fingerprint(self.model)
        check_stored(data, self.options, self.observer.readout, self._named, self.fingerprint, self.needs_targets)
        source = data.source._replace(named_layer=self._named or data.source.named_layer)
        self.source, self.precision = source, source.precision
        for columns in data.batches:
            self.observer.seeds.next_batch()
            yield Outputs(source, [self._with_groups(columns, None, columns.groups)]), None

    def run(self, model: nn.Module, call: Call) -> tuple[Any, LayerCalls]:
        inputs = snapshot(call) if self.keeps_witness and self._first_call is None else None
        returned, calls = super().run(model, call)
        if inputs is not None:
            self._first_call = inputs, snapshot(returned)
        return returned, calls

    def outputs_have_changed(self) -> bool:
        """Whether the model now gives something else for the first batch that it ran on. It needs `keeps_witness`."""
        if self._first_call is None or (source := self.source) is None:
            return False
        (call, returned), model = self._first_call, isolated_copy(self.model)

        def output_of(call: Call, returned: Any) -> Tensor:
            return self._output(source, Batch(call, None, None), returned)

        with preserved_random_state(device_of(model)):
            witness = Witness(call, output_of(call, returned))
            return witness.has_changed(lambda call: output_of(call, self.run(model, call)[0]))

    def observations(self, stream: Generator[tuple[Outputs, Inputs | None], None, None]) -> Observations:
        with closing(stream):
            for index, (outputs, _) in enumerate(stream):
                yield self.observation_of(outputs, index)

    def observe(self, batch: Batch, returned: Any, calls: LayerCalls, index: int) -> Observation:
        """For a call of the model that has been made already, as in a step of Lightning's."""
        return self.observation_of(self.outputs_of(batch, returned, calls), index)

    def observation_of(self, outputs: Outputs, index: int) -> Observation:
        was_choosing = self.observer.chooses_layer
        observation = self.observer.observe(outputs, index)
        if was_choosing and self.observer.readout is not None:  # stop recording a layer that the observer turned down
            self.source = outputs.source._replace(layers=_layers_of(self.observer.readout))
        return observation

    def split(self, raw: Any) -> Batch:
        self.observer.seeds.next_batch()
        return super().split(raw)

    # What is asked for

    def _find_layout(self, output: Tensor, batch: Batch, is_convolved: bool | None) -> tuple[Layout | None, str]:
        return self.observer.find_layout(output, self._target(batch, output), is_convolved)

    def _layouts(self, source: Source, output: Tensor, batch: Batch) -> list[Layout | None]:
        return [self.observer.settle_layout(source, output, self._target(batch, output)).layout]

    def _with_groups(self, columns: Columns, first_input: Any, groups: Any) -> Columns:
        as_text = self.observer.readout is not None and self.observer.readout.numbers_as_text
        return columns._replace(supplied=read_supplied(self.options, as_text, first_input, groups, CPU))

    def _target(self, batch: Batch, output: Tensor) -> Tensor:
        void = void_label(self.options, self.signature.family.void_label)
        return one_row_each(with_usual_void(batch.target, void, output.numel()), batch.size)


def _layers_of(readout: Readout) -> dict[str, LayerChoice]:
    return {} if readout.layer is None else {layout_key(readout.layout): LayerChoice(readout.layer, readout.pooling)}


def read_supplied(
    options: Options, numbers_as_text: bool, first_input: Any, groups: Any, device: torch.device
) -> tuple[Tensor | None, ...]:
    columns = [feature_map.read(first_input, groups, numbers_as_text) for feature_map in options.maps]
    return tuple([None if column is None else to_device(column, device) for column in columns])
