"""Listen in on a validation or test step, to get the model's output without running it again."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from .._predictors.batches import Batch, Call
from .._predictors.layers import LayerCalls
from .._predictors.observer import Observer, Rows, output_tensor
from .._predictors.shadow import device_of, shadow, uncompiled
from .._randomness import preserved_random_state
from .recording import Eager, Heard, Recording

ALTERED_INPUTS = (
    "The step calls the model on something other than the batch's inputs. The predictor must be given what "
    "the model is given, and the calibration cannot be renewed outside validation. Move that preparation "
    "into forward, or repeat it in unpack=."
)


class StepListener:
    """Turns each step into rows. It runs the model itself only where the step does not show its output."""

    def __init__(self, module: LightningModule, model: nn.Module, observer: Observer) -> None:
        """`model` is the part of `module` that is served."""
        self.model, self.observer = uncompiled(model), observer
        self.alters_inputs = False
        self._precision = module.trainer.precision_plugin
        self._is_compiled = any(map(_is_compiled, module.modules()))
        self._is_in_eval_mode = not any(part.training for part in self.model.modules())
        # Steps often skip `forward` and call a child that does the same. The first one shows which.
        self._stand_ins = [uncompiled(child) for child in self.model.children()] if model is module else []
        self._has_probed = False
        self._recording: Recording | None = None
        self._copy: nn.Module | None = None

    def start(self) -> None:
        self._recording = Recording(self.model, self._stand_ins, self.observer.watch(self.model))
        if self._is_compiled:
            self._recording.enter_context(Eager())

    def stop(self) -> Recording | None:
        recording, self._recording = self._recording, None
        if recording is not None:
            recording.close()
        return recording

    def rows(self, recording: Recording, raw_batch: Any, index: int) -> tuple[Rows, Any]:
        """The rows of the step just recorded, and the model's first input."""
        batch = self.observer.split(raw_batch)
        heard = recording.of(self.model)
        if heard:
            self._stand_ins = []
            chosen: Heard | None = self._call_on(batch, heard)
        else:
            if not self._has_probed:
                self._probe(recording, batch)
            chosen = self._stand_in_call(recording)

        if chosen is not None and self.alters_inputs:
            batch = batch._replace(call=chosen.call)
        if chosen is not None and chosen.output is not None and self._is_in_eval_mode:
            output, layer_calls = chosen.output, chosen.layer_calls
        else:
            output, layer_calls = self._run(batch.call)
        rows = self.observer.rows(self.model, batch, output, layer_calls, index)
        return rows, self.observer.signature.first_input(batch.call)

    def _call_on(self, batch: Batch, heard: list[Heard]) -> Heard:
        for candidate in heard:
            if _same_inputs(candidate.call, batch.call, unseen=(batch.target, batch.groups)):
                return candidate
        if len(heard) > 1:
            raise ValueError(
                f"The step runs the model {len(heard)} times, never on the batch's own inputs. Say which "
                "inputs count with unpack=, or move the preparation into forward."
            )
        self.alters_inputs = True
        return heard[0]

    def _stand_in_call(self, recording: Recording) -> Heard | None:
        heard = recording.of(self._stand_ins[0]) if self._stand_ins else []
        return heard[0]._replace(layer_calls=recording.take_layer_calls(self.model)) if len(heard) == 1 else None

    def _probe(self, recording: Recording, batch: Batch) -> None:
        """Run `forward` once, to find the child whose output is the same."""
        self._has_probed, self._stand_ins = True, []
        if not recording.heard:
            return
        first = recording.heard[0]
        attempts = [batch.call] if _same_inputs(first.call, batch.call, ()) else [batch.call, first.call]
        for call in attempts:
            with suppress(Exception):  # a failure of `forward` is reported by the run that follows
                output = output_tensor(self._run(call)[0])
                for heard in recording.heard:
                    if _same_output(heard.output, output) and len(recording.of(heard.module)) == 1:
                        self._stand_ins, self.alters_inputs = [heard.module], call is not batch.call
                        return
        if len(attempts) > 1 and not self._forward_prepares(first, batch.call):
            raise ValueError(
                "The step never calls forward, and gives the network other inputs than forward would. Name "
                "the network with submodule=, or repeat the step's preparation in unpack=."
            )

    def _forward_prepares(self, first: Heard, call: Call) -> bool:
        """Whether `forward` hands its first child what the step did."""
        copy = self._own_copy()
        with Recording(copy, list(copy.children()), None) as recording:
            self._run(call)
        return any(_same_inputs(heard.call, first.call, ()) for heard in recording.heard)

    def _run(self, call: Call) -> tuple[Any, LayerCalls]:
        with preserved_random_state(device_of(self.model)), self._precision.forward_context():
            return self.observer.run(self._own_copy(), call)

    def _own_copy(self) -> nn.Module:
        if self._copy is None:
            self._copy = shadow(self.model)
        return self._copy


def _is_compiled(module: nn.Module) -> bool:
    marks = (getattr(module, name, None) for name in ("_compiled_call_impl", "_compiler_ctx"))
    is_wrapped = hasattr(module.forward, "_torchdynamo_orig_callable") or uncompiled(module) is not module
    return is_wrapped or any(mark is not None for mark in marks)


def _same_output(first: Tensor | None, second: Tensor) -> bool:
    if first is None or first.shape != second.shape or first.dtype != second.dtype:
        return False
    return torch.allclose(first, second, rtol=1e-5, atol=1e-6 * float(second.nan_to_num(0, 0, 0).abs().max()))


def _same_inputs(first: Call, second: Call, unseen: tuple[Any, ...]) -> bool:
    """Whether two calls pass the same values, by position or by name, apart from the `unseen` ones."""
    ours, theirs = (
        [leaf for leaf in _leaves(call) if leaf is not None and not any(leaf is other for other in unseen)]
        for call in (first, second)
    )
    return len(ours) == len(theirs) and all(any(_same_value(a, b) for b in theirs) for a in ours)


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        value = list(value.values())
    return [leaf for item in value for leaf in _leaves(item)] if isinstance(value, tuple | list) else [value]


def _same_value(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return False
    is_alike = (first.shape, first.dtype, first.device) == (second.shape, second.dtype, second.device)
    return is_alike and bool(((first == second) | (first.isnan() & second.isnan())).all())
