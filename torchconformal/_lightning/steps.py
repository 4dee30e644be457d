"""Take the model's output from a validation or test step, where a check shows it to be the predictor's.

The predictor runs `forward` in eval mode on the batch without its label. That is the definition, and the step's
own call only saves running it again.
"""

from typing import Any

from torch import nn

from .._calibration.observation import Observation
from .._core.columns import columns_of
from .._core.randomness import preserved_random_state
from .._core.torch_private import is_compiled, uncompiled
from .._running.batches.calls import Call
from .._running.batches.compare_calls import inputs_of, same_values, snapshot, without_label
from .._running.batches.signatures import Signature
from .._running.batches.split import Batch
from .._running.model.copies import isolated_copy
from .._running.model.layers import LayerCalls
from .._running.model.moves import device_of
from .._running.predictor_reader import PredictorReader
from .._running.witness import are_close
from .recording import Eager, RecordedCall, Recording

# Two runs of a model differ by rounding at most. This is a share of the range of the values compared.
TOLERANCE = 1e-5


class StepRecorder:
    """Turns each step of one pass over one loader into an observation."""

    def __init__(self, module: nn.Module, reader: PredictorReader, follows_step: bool) -> None:
        """`module` runs the steps. The reader's model is the part of it that is served.

        Where the step prepares the inputs, `follows_step` observes the prepared ones, and not the batch's.
        """
        self.model, self.reader, self.follows_step = uncompiled(reader.model), reader, follows_step
        self.alters_inputs: bool | None = None  # None until a step has been observed
        self.passes_other_inputs = False  # than the batch's, so every batch must be compared
        self._device = getattr(module, "device", None) or device_of(module)
        self._is_compiled = any(map(is_compiled, module.modules()))
        # Steps often skip `forward` and call the child that does its work. The first step shows which.
        self._recorded = [self.model, *(_children(self.model) if reader.model is module else [])]
        # DataParallel's replicas would share whatever we put on its modules, so only the wrapper itself is recorded.
        self._parallel = [part for part in module.modules() if isinstance(part, nn.DataParallel)]
        self._recorded[0] = next((part for part in self._parallel if self.model in part.module.modules()), self.model)
        # The check's result for each way of calling the model, told apart by the numbers of calls and of arguments.
        self._agrees: dict[tuple[int, int], bool] = {}
        self._step: tuple[Batch, Recording] | None = None
        self._copy: nn.Module | None = None

    def start(self, raw_batch: Any) -> None:
        """The batch is copied now, since the step may pop its labels or overwrite its inputs."""
        batch = snapshot(self.reader.split(raw_batch))
        recording = Recording(self._recorded, None if self._parallel else self.reader.watch(self.model))
        self._step = batch, recording
        if self._is_compiled:
            recording.enter_context(Eager())

    def stop(self) -> tuple[Batch, Recording] | None:
        step, self._step = self._step, None
        if step is not None:
            step[1].close()
        return step

    def observe(self, batch: Batch, recording: Recording, index: int) -> Observation:
        """The observation of the step just recorded."""
        served = None
        if len(self._recorded) > 1 and recording.calls and not recording.of(self.model):
            served = self._find_child(batch, recording, index)
        del self._recorded[1:]
        calls = recording.of(self._recorded[0])
        inputs = inputs_of(batch.call, self.reader.signature)
        # The call, if there is one, that got the batch's inputs and at most the label besides.
        own = next((call for call in calls if same_values(self._unlabelled_inputs(call, batch), inputs)), None)

        if not calls:
            observation, is_altered = served or self._serve(batch, index), False
        elif own is None and self.alters_inputs and self.follows_step:
            observation, is_altered = None, True
        else:
            observation, is_altered = self._on_batch_inputs(batch, own, calls, index, served)
        if observation is None or (is_altered and self.follows_step):
            if own is None and len(calls) > 1:
                raise ValueError(
                    f"The step runs the model {len(calls)} times, never on the batch's own inputs. Say which "
                    "inputs count with unpack=, or move the preparation into forward."
                )
            batch = batch._replace(call=without_label((own or calls[0]).call, batch, inputs))
            observation = self._checked(batch, own or calls[0], len(calls), index)
        self.alters_inputs = self.alters_inputs or is_altered
        return observation

    def _on_batch_inputs(
        self, batch: Batch, own: RecordedCall | None, calls: list[RecordedCall], index: int, served: Observation | None
    ) -> tuple[Observation | None, bool]:
        """The observation of the batch as it came, and whether the step's other inputs give another result."""
        try:
            observation = self._checked(batch, own, len(calls), index, served)
        except Exception:  # the model may need the inputs as the step prepared them
            return None, True
        if own is not None:
            return observation, False
        self.passes_other_inputs = True
        return observation, not any(self._matches(observation, batch, call) for call in calls)

    def _checked(
        self, batch: Batch, recorded: RecordedCall | None, count: int, index: int, served: Observation | None = None
    ) -> Observation:
        """What the predictor computes for `batch`. The step made `count` calls, and `recorded` got this batch."""
        if recorded is None or not recorded.is_repeatable:
            return served or self._serve(batch, index)
        way = count, len(inputs_of(recorded.call, self.reader.signature))
        if self._agrees.get(way):
            return self.reader.observe(batch, recorded.output, recorded.layer_calls, index)
        served = served or self._serve(batch, index)
        if way not in self._agrees:
            self._agrees[way] = self._matches(served, batch, recorded)
        return served

    def _matches(self, served: Observation, batch: Batch, recorded: RecordedCall) -> bool:
        try:
            step = self.reader.observe(batch, recorded.output, recorded.layer_calls, 0)
        except Exception:  # the step asked for another kind of output
            return False
        outputs = step.outputs
        if not self.reader.has_features_in(recorded.layer_calls):
            outputs = outputs._replace(penultimate=served.outputs.penultimate)
        ours, theirs = columns_of(served.outputs), columns_of(outputs)
        return len(ours) == len(theirs) and all(are_close(*pair, TOLERANCE) for pair in zip(ours, theirs, strict=True))

    def _find_child(self, batch: Batch, step: Recording, index: int) -> Observation | None:
        """Run `forward`, and from now on record the child that gets its very inputs and gives its very output.

        Equal values would not do: a clamp may change nothing in this batch, and much in the next.
        """
        first, copies, served = step.calls[0], _children(self._own_copy()), None
        with Recording(copies, None) as probe:
            try:
                output, layer_calls = self._run(call := snapshot(batch.call))
                served = self.reader.observe(batch, output, layer_calls, index)
            except Exception:  # the step may have reshaped the inputs
                probe.calls.clear()
                output, _ = self._run(call := without_label(first.call, batch, []))
        given = list(map(id, inputs_of(call, self.reader.signature)))
        for child, copied in zip(self._recorded[1:], copies, strict=True):
            for passed, returned in (inner.originals for inner in probe.of(copied) if step.of(child)):
                if returned is output and list(map(id, inputs_of(passed, Signature.of(child)))) == given:
                    self._recorded = [child]
                    return served
        inputs = self._unlabelled_inputs(first, batch)
        if served is None or not any(same_values(self._unlabelled_inputs(c, batch), inputs) for c in probe.calls):
            raise ValueError(
                "The step never calls forward, and gives the network other inputs than forward would. Name "
                "the network with submodule=, or repeat the step's preparation in unpack=."
            )
        return served

    def _unlabelled_inputs(self, recorded: RecordedCall, batch: Batch) -> list[Any]:
        call = without_label(recorded.call, batch, inputs_of(batch.call, self.reader.signature))
        return inputs_of(call, Signature.of(recorded.module))

    def _serve(self, batch: Batch, index: int) -> Observation:
        return self.reader.observe(batch, *self._run(snapshot(batch.call)), index)

    def _run(self, call: Call) -> tuple[Any, LayerCalls]:
        with preserved_random_state(self._device):
            return self.reader.run(self._own_copy(), call)

    def _own_copy(self) -> nn.Module:
        if self._copy is None:
            self._copy = isolated_copy(self.model)
        return self._copy


def _children(module: nn.Module) -> list[nn.Module]:
    return [uncompiled(child) for child in module.children()]
