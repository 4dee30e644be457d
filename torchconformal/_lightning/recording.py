"""Record the calls of a live module for the length of one step, and leave it as it was.

Several callbacks may record at once, and Lightning ends them in the order in which they began, not in reverse.
So whatever they share is removed only when its last user has finished.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from .._core.randomness import state_of_generators
from .._core.torch_private import tree_leaves
from .._running.batches.calls import Call
from .._running.batches.compare_calls import snapshot
from .._running.model.copies import TemporaryHook
from .._running.model.layers import LayerCalls, LayerWatch
from .._running.model.moves import device_of


class RecordedCall(NamedTuple):
    module: nn.Module
    call: Call  # a copy, since the step may go on to change it in place
    output: Any  # a copy too
    layer_calls: LayerCalls
    originals: tuple[Call, Any]  # the very objects that went in and came out
    # Whether one batch tells of the next: the call ran in eval mode, drew no random number, and had no output hook.
    is_repeatable: bool


class Recording(ExitStack):
    """The calls of these modules until it is closed, apart from those that they make of each other."""

    def __init__(self, modules: list[nn.Module], layers: LayerWatch | None) -> None:
        super().__init__()
        self.layers, self.is_inside_call = layers, False
        self.calls: list[RecordedCall] = []
        if layers is not None:
            self.callback(layers.close)
        for module in modules:
            if not isinstance(module, torch.jit.ScriptModule):
                self.enter_context(_Forward.reporting_to(self, module))

    def of(self, module: nn.Module) -> list[RecordedCall]:
        return [recorded for recorded in self.calls if recorded.module is module]


class _Forward(TemporaryHook):
    """Takes the place of a module's `forward`, since a step that calls `self.forward(x)` skips all hooks."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__(module.forward)
        self.module, self.replaces_attribute = module, "forward" in vars(module)
        self.recordings: list[Recording] = []

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        recordings = [recording for recording in self.recordings if not recording.is_inside_call]
        if not recordings:
            return self.__wrapped__(*args, **kwargs)
        module, call = self.module, Call(args, kwargs)
        devices = {device_of(module), *(leaf.device for leaf in tree_leaves(call) if isinstance(leaf, Tensor))}
        inputs, random_state = snapshot(call), state_of_generators(devices)
        is_training = any(part.training for part in module.modules())
        with ExitStack() as stack:
            for recording in recordings:
                recording.is_inside_call = True
                stack.callback(setattr, recording, "is_inside_call", False)
                if recording.layers:
                    recording.layers.restart(module)
            output = self.__wrapped__(*args, **kwargs)
        is_repeatable = not (is_training or module._forward_hooks) and state_of_generators(devices) == random_state
        for recording in recordings:
            layers = recording.layers.take() if recording.layers else {}
            recording.calls.append(
                RecordedCall(module, inputs, snapshot(output), layers, (call, output), is_repeatable)
            )
        return output

    @classmethod
    @contextmanager
    def reporting_to(cls, recording: Recording, module: nn.Module) -> Iterator[None]:
        current: Callable[..., Any] = module.forward
        forward = vars(module)["forward"] = current if isinstance(current, cls) else cls(module)
        forward.recordings.append(recording)
        try:
            yield
        finally:
            forward.recordings.remove(recording)
            if not forward.recordings:
                del vars(module)["forward"]
                if forward.replaces_attribute:
                    vars(module)["forward"] = forward.__wrapped__


class Eager:
    """Compiled code would silently skip our hooks, so a recorded step runs uncompiled."""

    _users: ClassVar[int] = 0
    _stance: ClassVar[ExitStack] = ExitStack()

    def __enter__(self) -> None:
        if Eager._users == 0:
            Eager._stance.enter_context(torch.compiler.set_stance("force_eager"))
        Eager._users += 1

    def __exit__(self, *exception: object) -> None:
        Eager._users -= 1
        if Eager._users == 0:
            Eager._stance.close()
