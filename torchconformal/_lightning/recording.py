"""Record the calls of a live module for the length of one step, and leave it as it was.

Several callbacks may record at once, and Lightning ends them in the order in which they began. So whatever
they share is counted, not stacked.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from .._model.batches import Call
from .._model.copies import TemporaryHook
from .._model.layers import LayerCalls, LayerWatch
from .._model.outputs import output_tensor


class RecordedCall(NamedTuple):
    """One call of a module."""

    module: nn.Module
    call: Call
    returned: Any
    output: Tensor | None  # a copy of that; None if it is of no form that we read
    layer_calls: LayerCalls


class Recording(ExitStack):
    """The calls of `model` and of the given children, until it is closed."""

    def __init__(
        self, model: nn.Module, children: list[nn.Module], layers: LayerWatch | None, keeps_inputs: bool
    ) -> None:
        """With `keeps_inputs`, each call's inputs are copied as they were when it began."""
        super().__init__()
        self.model, self.layers, self.keeps_inputs = model, layers, keeps_inputs
        self.calls: list[RecordedCall] = []
        self._last_arguments: list[int] = []
        if layers is not None:
            self.callback(layers.close)
        for module in (model, *children):
            if not isinstance(module, torch.jit.ScriptModule):
                self.enter_context(_Forward.reporting_to(self, module))
                if module._forward_hooks:
                    self.callback(module.register_forward_hook(TemporaryHook(self._amend)).remove)

    def of(self, module: nn.Module) -> list[RecordedCall]:
        return [recorded for recorded in self.calls if recorded.module is module]

    def begin_call(self, module: nn.Module) -> None:
        if self.layers and module is self.model:
            self.layers.restart(module)

    def end_call(self, module: nn.Module, call: Call, args: tuple[Any, ...], output: Any) -> None:
        layer_calls = self.layers.take() if self.layers and module is self.model else {}
        self.calls.append(RecordedCall(module, call, output, _copy_of(output), layer_calls))
        self._last_arguments = list(map(id, args))

    def _amend(self, module: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        """The user's own hooks may have changed the output. (DDP also sends the whole step through here.)"""
        last = self.calls[-1] if self.calls else None
        if last and last.module is module and self._last_arguments == list(map(id, args)):
            self.calls[-1] = last._replace(returned=output, output=_copy_of(output))


class _Forward(TemporaryHook):
    """Takes the place of a module's `forward`, since a step that calls `self.forward(x)` passes by all hooks."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__(module.forward)
        self.module, self.replaces_attribute = module, "forward" in vars(module)
        self.recordings: list[Recording] = []

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        call = Call(args, kwargs)
        if any(recording.keeps_inputs for recording in self.recordings):
            call = snapshot(call)
        for recording in self.recordings:
            recording.begin_call(self.module)
        output = self.__wrapped__(*args, **kwargs)
        for recording in self.recordings:
            recording.end_call(self.module, call, args, output)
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
    """Compiled code would skip our hooks without a word, so a recorded step runs uncompiled."""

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


def snapshot(call: Call) -> Call:
    copied: Call = tree_map_only(Tensor, Tensor.clone, call)
    return copied


def _copy_of(output: Any) -> Tensor | None:
    """The step may go on to change the output in place."""
    try:
        return output_tensor(output).detach().clone()
    except TypeError:
        return None
