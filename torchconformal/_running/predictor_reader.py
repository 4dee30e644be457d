"""Read a loader, or stored `Outputs`, for one predictor."""

from collections.abc import Generator, Iterable
from contextlib import closing, nullcontext
from typing import Any

from torch import Tensor, nn

from .._calibration.observation import Observation, RowOutputs
from .._calibration.observer import RowPlan, observe, plan_rows, with_layer
from .._calibration.settings.options import Options
from .._core.convert.arrays import one_row_each
from .._core.devices import CPU
from .._core.outputs.outputs import Outputs
from .._core.outputs.records import Readout, Source, layout_key
from .._core.randomness import preserved_random_state
from .._core.thinning import SeedsByContent
from .batch_columns import read_supplied
from .batches.calls import Call
from .batches.compare_calls import snapshot
from .batches.signatures import Signature, own_class_names
from .batches.split import Batch, TargetUse
from .inspection import Inspection, Request, output_for
from .model.copies import isolated_copy
from .model.layers import LayerCalls
from .model.moves import device_of
from .model.weights import fingerprint
from .reader import Context, Inputs, ModelReader
from .stored_outputs import check_stored
from .witness import has_changed

Observations = Generator[Observation, None, None]
OutputStream = Generator[tuple[Outputs, Inputs | None], None, None]


class PredictorReader(ModelReader):
    """A `ModelReader` that keeps only what the predictor's options need, and makes rows of it."""

    def __init__(
        self,
        model: nn.Module,
        options: Options,
        known: Readout | str | None,
        context: Context = nullcontext,
        *,
        wants_layer: bool = False,
        targets: TargetUse = "needed",
        fingerprint: str | None = None,
    ) -> None:
        """`known` is a calibration's readout, or the name of a layer. The model runs in `context`, such as autocast.

        With `wants_layer`, penultimate features are recorded if they can be found, even if no map uses them.
        """
        readout, layer = (known, known.layer) if isinstance(known, Readout) else (None, known)
        names = (readout or options).class_names or own_class_names(model, options.selectors.output)
        seeks_layer = options.uses_penultimate or wants_layer if readout is None else wants_layer and layer is None
        self.options = options = options.named_by(names)
        request = Request(Signature.of(model), options.selectors, layer, names, targets, options, readout, seeks_layer)
        super().__init__(model, request, context)
        self.plan: RowPlan | None = None
        self.seeds = SeedsByContent(options.threshold.seed)
        self.notes: dict[str, None] = {}  # sentences for the guarantee on how the data was read, in order
        self.fingerprint = fingerprint  # of the model's weights, if the caller has it, or once it has been needed
        self.keeps_witness = False
        self._first_call: tuple[Call, Any] | None = None  # with what the model returned

    @property
    def readout(self) -> Readout | None:
        """What a new calibration stores, once all has been read. The first data frame may have come in any batch."""
        if self.plan is None or self.source is None:
            return None
        columns = dict(self.source.readout.columns or {})
        if not self.options.takes_groups:
            columns.pop("groups", None)
        return self.plan.readout._replace(columns=columns or None, pads_lists=self.options.has_lists)

    def outputs_from(self, data: Iterable[Any] | Outputs, description: str) -> OutputStream:
        """A batch at a time. For stored outputs the model is not run."""
        if not isinstance(data, Outputs):
            yield from self.stream(data, description)
            return
        self.fingerprint = self.fingerprint or fingerprint(self.model)
        check_stored(data, self.options, self.request, self.fingerprint)
        source = data.source._replace(named_layer=self.request.layer or data.source.named_layer)
        self.source, self.precision = source, source.precision
        for columns in data.batches:
            plan = self.plan = self.plan or self._plan_for(source, columns.output, columns.target)
            self.seeds.next_batch()
            supplied = read_supplied(self.options.maps, plan.readout.numbers_as_text, None, columns.groups, CPU)
            yield Outputs(source, [columns._replace(supplied=supplied)]), None

    def observations(self, stream: OutputStream) -> Observations:
        with closing(stream):
            for index, (outputs, _) in enumerate(stream):
                yield self.observation_of(outputs, index)

    def observe(self, batch: Batch, returned: Any, calls: LayerCalls, index: int) -> Observation:
        """For a call of the model that has been made already, as in a step of Lightning's."""
        return self.observation_of(self.outputs_of(batch, returned, calls), index)

    def observation_of(self, outputs: Outputs, index: int) -> Observation:
        assert self.plan is not None
        observation, notes = observe(self.plan, outputs, index, self.seeds)
        self.notes |= dict.fromkeys(notes)
        return observation

    def row_outputs(self, outputs: Outputs) -> RowOutputs:
        """Of one batch that it has read, with a row for each sample."""
        assert self.plan is not None
        return self.plan.row_outputs(outputs.batches[0])

    def split(self, raw: Any) -> Batch:
        self.seeds.next_batch()
        return super().split(raw)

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

        def output_of(returned: Any) -> Tensor:
            return output_for(self.request, source, Batch(call, None, None), returned)

        with preserved_random_state(device_of(model)):
            return has_changed(output_of(returned), lambda: output_of(self.run(model, snapshot(call))[0]))

    def _inspect(self, batch: Batch, returned: Any, calls: LayerCalls) -> Inspection:
        """Of the layers that were found, only the plan's is recorded from now on."""
        found = super()._inspect(batch, returned, calls)
        target = None if batch.target is None else one_row_each(batch.target, batch.size)
        plan = self.plan = self._plan_for(found.source, output_for(self.request, found.source, batch, returned), target)
        layers = {} if plan.layer is None else {layout_key(plan.readout.layout): plan.layer}
        return found._replace(source=found.source._replace(layers=layers))

    def _plan_for(self, source: Source, output: Tensor, target: Tensor | None) -> RowPlan:
        if (known := self.request.known) is None:
            assert target is not None
            self.options = self.options.with_scale() if source.readout.has_scale else self.options
            plan = plan_rows(self.options, source, output, target)
        else:
            assert self.options.task is not None
            plan = RowPlan(self.options, self.options.task, known)
        return with_layer(plan, source, output) if self.request.seeks_layer else plan
