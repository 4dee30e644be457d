"""Capture a layer's call whenever a served model runs.

The model keeps its hooks for good. A module-level function and a thread-local, unlike a closure or a temporary
hook, survive export, compile and calls from several threads.
"""

import threading
from collections.abc import Callable
from typing import Any

from torch import nn

from ..._core.convert.arrays import plain
from ..._core.outputs.records import Pooling
from .copies import eval_copy
from .layers import LayerCall, first_argument, with_output

_captured = threading.local()


def start_capture(layer: nn.Module, pooling: Pooling) -> None:
    layer.register_forward_pre_hook(_capture_input, with_kwargs=True)
    if pooling == "selected":
        layer.register_forward_hook(_capture_output)


def stop_capture(model: nn.Module) -> None:
    remove_pre_hook(model, lambda hook: hook is _capture_input)
    for module in model.modules():
        for key in [key for key, hook in module._forward_hooks.items() if hook is _capture_output]:
            del module._forward_hooks[key]


def without_capture(model: nn.Module) -> nn.Module:
    stop_capture(copied := eval_copy(model))
    return copied


def take_captured() -> LayerCall | None:
    """The layer's last call in this thread, once."""
    call: LayerCall | None = getattr(_captured, "call", None)
    _captured.call = None
    return call


def remove_pre_hook(model: nn.Module, is_meant: Callable[[object], bool]) -> None:
    for module in model.modules():
        for key in [key for key, hook in module._forward_pre_hooks.items() if is_meant(hook)]:
            del module._forward_pre_hooks[key], module._forward_pre_hooks_with_kwargs[key]


def _capture_input(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    _captured.call = LayerCall(layer, plain(first_argument(args, kwargs)).clone())


def _capture_output(layer: nn.Module, args: tuple[Any, ...], output: Any) -> None:
    _captured.call = with_output(_captured.call, output)
