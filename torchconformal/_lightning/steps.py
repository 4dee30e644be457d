"""Record a validation or test step, to get the model's output without running it again."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import LightningModule
from torch import Tensor, nn

from .._calibration.reader import BatchReader
from .._calibration.records import Observation
from .._model.batches import Batch, Call
from .._model.copies import device_of, isolated_copy, uncompiled
from .._model.layers import LayerCalls
from .._randomness import preserved_random_state
from .recording import Eager, RecordedCall, Recording, snapshot

ALTERED_INPUTS = (
    "The step calls the model on something other than the batch's inputs. The predictor must be given what "
    "the model is given, and the calibration cannot be renewed outside validation. Move that preparation "
    "into forward, or repeat it in unpack=."
)


class StepRecorder:
    """Turns each step into rows. It runs the model itself only where the step does not show its output."""

    def __init__(self, module: LightningModule, model: nn.Module, reader: BatchReader) -> None:
        """`model` is the part of `module` that is served."""
        self.model, self.reader = uncompiled(model), reader
        self.alters_inputs = False
        self._precision = module.trainer.precision_plugin
        self._is_compiled = any(map(_is_compiled, module.modules()))
        self._is_in_eval_mode = not any(part.training for part in self.model.modules())
        # Steps often skip `forward` and call the child that it hands everything to. The first one shows which.
        self._children = _children(self.model) if model is module else []
        self._recorded_module, self._is_first_step = self.model, True
        self._step: tuple[Batch, Recording] | None = None
        self._copy: nn.Module | None = None

    def start(self, raw_batch: Any) -> None:
        """The batch is read now, since the step may pop its labels or overwrite its inputs."""
        batch = self.reader.split(raw_batch)
        if self._is_first_step:
            batch = batch._replace(call=snapshot(batch.call))
        others = self._children if self._is_first_step else []
        recording = Recording(self._recorded_module, others, self.reader.watch(self.model), self._is_first_step)
        self._step = batch, recording
        if self._is_compiled:
            recording.enter_context(Eager())

    def stop(self) -> tuple[Batch, Recording] | None:
        step, self._step = self._step, None
        if step is not None:
            step[1].close()
        return step

    def observe(self, batch: Batch, recording: Recording, index: int) -> tuple[Observation, Any]:
        """The observation of the step just recorded, and the model's first input."""
        if self._is_first_step and recording.calls and not recording.of(self.model):
            self._find_equivalent_child(recording, batch.call)
        self._is_first_step = False

        recorded = self._call_on(batch, recording.of(self._recorded_module))
        if recorded is not None and self.alters_inputs:
            batch = batch._replace(call=recorded.call)
        if (
            recorded is not None
            and recorded.module is recording.model
            and recorded.output is not None
            and self._is_in_eval_mode
        ):
            output, layer_calls = recorded.output, recorded.layer_calls
        else:
            output, layer_calls = self._run(batch.call)
        observation = self.reader.observe(self.model, batch, output, layer_calls, index)
        return observation, self.reader.signature.first_input(batch.call)

    def _call_on(self, batch: Batch, recorded: list[RecordedCall]) -> RecordedCall | None:
        for candidate in recorded:
            if _same_inputs(candidate.call, batch.call, unseen=(batch.target, batch.groups)):
                return candidate
        if len(recorded) > 1:
            raise ValueError(
                f"The step runs the model {len(recorded)} times, never on the batch's own inputs. Say which "
                "inputs count with unpack=, or move the preparation into forward."
            )
        self.alters_inputs |= bool(recorded)
        return recorded[0] if recorded else None

    def _find_equivalent_child(self, step: Recording, call: Call) -> None:
        """Run `forward` once. A child can stand in for it if it gets the very inputs and gives the very output.

        Equal values would not do: a clamp may change nothing in this batch, and much in the next.
        """
        first, copy = step.calls[0], self._own_copy()
        with Recording(copy, _children(copy), None, keeps_inputs=False) as probe:
            try:
                self._run(call)
            except Exception:  # the step may have reshaped the inputs
                probe.calls.clear()
                self._run(call := first.call)
        *inner, whole = probe.calls
        for child, copied in zip(self._children, _children(copy), strict=True):
            if step.of(child) and any(_is_handed_through(recorded, whole) for recorded in probe.of(copied)):
                self._recorded_module = child
                return
        if call is first.call or not any(_same_inputs(recorded.call, first.call) for recorded in inner):
            raise ValueError(
                "The step never calls forward, and gives the network other inputs than forward would. Name "
                "the network with submodule=, or repeat the step's preparation in unpack=."
            )

    def _run(self, call: Call) -> tuple[Any, LayerCalls]:
        with preserved_random_state(device_of(self.model)), self._precision.forward_context():
            return self.reader.run(self._own_copy(), call)

    def _own_copy(self) -> nn.Module:
        if self._copy is None:
            self._copy = isolated_copy(self.model)
        return self._copy


def _children(module: nn.Module) -> list[nn.Module]:
    return [uncompiled(child) for child in module.children()]


def _is_compiled(module: nn.Module) -> bool:
    marks = (getattr(module, name, None) for name in ("_compiled_call_impl", "_compiler_ctx"))
    is_wrapped = hasattr(getattr(module, "forward", None), "_torchdynamo_orig_callable")
    return is_wrapped or uncompiled(module) is not module or any(mark is not None for mark in marks)


def _is_handed_through(inner: RecordedCall, outer: RecordedCall) -> bool:
    if inner.output is None or outer.output is None or inner.returned is not outer.returned:
        return False
    inputs = [{id(leaf) for leaf in _leaves(recorded.call)} for recorded in (inner, outer)]
    return inputs[0] == inputs[1] and _same_value(inner.output, outer.output)


def _same_inputs(first: Call, second: Call, unseen: tuple[Any, ...] = ()) -> bool:
    """Whether two calls pass the same values, by position or by name, apart from the `unseen` ones."""
    ours, theirs = (
        [leaf for leaf in _leaves(call) if not any(_same_value(leaf, other) for other in unseen)]
        for call in (first, second)
    )
    return len(ours) == len(theirs) and all(any(_same_value(a, b) for b in theirs) for a in ours)


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, tuple | list):
        return [leaf for item in value for leaf in _leaves(item)]
    return [] if value is None else [value]


def _same_value(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return False
    is_alike = (first.shape, first.dtype, first.device) == (second.shape, second.dtype, second.device)
    return is_alike and bool(((first == second) | (first.isnan() & second.isnan())).all())
