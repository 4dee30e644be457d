"""Capture a layer's input on every call of a served model.

The model keeps one hook for good. A module-level function and a thread-local, unlike a closure or a temporary
hook, survive export, compile and calls from several threads.
"""

import threading
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from .layers import first_argument, pool

_captured = threading.local()


def start_capture(layer: nn.Module) -> None:
    layer.register_forward_pre_hook(_capture, with_kwargs=True)


def stop_capture(model: nn.Module) -> None:
    remove_pre_hook(model, _capture)


def take_captured() -> Tensor | None:
    """The input of the layer's last call in this thread, once."""
    features: Tensor | None = getattr(_captured, "features", None)
    _captured.features = None
    return features


def remove_pre_hook(model: nn.Module, function: Callable[..., Any]) -> None:
    for module in model.modules():
        for key in [key for key, hook in module._forward_pre_hooks.items() if hook is function]:
            del module._forward_pre_hooks[key], module._forward_pre_hooks_with_kwargs[key]


def _capture(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    _captured.features = pool(layer, first_argument(args, kwargs)).clone()
