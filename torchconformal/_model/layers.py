"""Find the model's last layer, whose input is the penultimate features."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .copies import TemporaryHook, plain_name, uncompiled

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
LISTED_CANDIDATES = 8
# Auxiliary heads may run after the real one. Anything earlier than this is deep inside the model.
MAX_HEADS = 4


class _LayerCall(NamedTuple):
    features: Tensor  # pooled
    is_per_sample: bool  # nothing had to be pooled
    width: int  # of the layer's output
    runs: int


LayerCalls = dict[str, _LayerCall]
"""Each layer's last call, in the order in which they ran."""


class LayerWatch:
    """Records the inputs of one layer, or of all candidates, until `close`."""

    def __init__(self, model: nn.Module, layer: str | None) -> None:
        self._watched = candidate_layers(model) if layer is None else {layer: find_layer(model, layer)}
        self.calls: LayerCalls = {}
        self._handles = [
            module.register_forward_pre_hook(TemporaryHook(partial(self._record, name)), with_kwargs=True)
            for name, module in self._watched.items()
        ]

    def close(self) -> None:
        for handle in self._handles:
            handle.remove()

    def take(self) -> LayerCalls:
        calls, self.calls = self.calls, {}
        return calls

    def restart(self, model: nn.Module) -> None:
        """Forget all before this call of `model`. If it is itself a watched layer, its hook has just fired."""
        self.calls = {name: call._replace(runs=1) for name, call in self.calls.items() if self._watched[name] is model}

    def _record(self, name: str, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        value = first_argument(args, kwargs)
        if isinstance(value, Tensor) and not value.is_nested:
            # The model may go on to overwrite its input in place.
            features = pool(module, value.detach()).clone()
            width = getattr(module, "out_features", getattr(module, "out_channels", 0))
            runs = self.calls.pop(name).runs + 1 if name in self.calls else 1
            self.calls[name] = _LayerCall(features, features.numel() == value.numel(), width, runs)


def choose_layer(calls: LayerCalls, output: Tensor) -> str | None:
    """Among the last candidates that ran once on this batch, the likeliest to have made `output`."""
    usable = [name for name, call in calls.items() if call.runs == 1 and len(call.features) == len(output)]

    def merit(name: str) -> tuple[bool, bool]:
        return calls[name].width == output[0].numel(), calls[name].is_per_sample

    best = max(reversed(usable[-MAX_HEADS:]), key=merit, default=None)
    return best if best is not None and any(merit(best)) else None


def no_layer_error(model: nn.Module) -> ValueError:
    names = list(candidate_layers(model)) or [plain_name(name) for name, _ in model.named_modules() if name]
    return ValueError(
        "Cannot tell which layer's input holds the penultimate features. Name it with layer=; the last "
        f"candidates are {names[-LISTED_CANDIDATES:]}. Or use features that need none, such as Confidence()."
    )


def candidate_layers(model: nn.Module) -> dict[str, nn.Module]:
    return {
        plain_name(name): module
        for name, module in model.named_modules()
        if isinstance(module, nn.Linear) or (isinstance(module, CONVOLUTIONS) and set(module.kernel_size) == {1})
    }


def find_layer(model: nn.Module, name: str) -> nn.Module:
    layer = uncompiled(model)
    for part in name.split(".") if name else []:
        child = dict(layer._modules.items()).get(part)
        if child is None:
            candidates = list(candidate_layers(model))[-LISTED_CANDIDATES:]
            raise ValueError(f"The model has no layer {name!r}. The last candidates for layer= are {candidates}.")
        layer = uncompiled(child)
    return layer


def layer_name(model: nn.Module, layer: str | nn.Module) -> str:
    if isinstance(layer, str):
        find_layer(model, plain_name(layer))
        return plain_name(layer)
    for name, module in model.named_modules():
        if module is layer:
            return plain_name(name)
    raise ValueError("layer= must be one of the model's own modules, or the name of one.")


def pool(layer: nn.Module, value: Tensor) -> Tensor:
    """B x F, averaged over positions. Channels come last for a Linear or a sequence, and otherwise first."""
    if value.ndim <= 2:
        return value if value.ndim == 2 else value.reshape(-1, getattr(layer, "in_features", 1))
    value = value.to(torch.promote_types(value.dtype, torch.float32))
    if isinstance(layer, nn.Linear) or (value.ndim == 3 and not isinstance(layer, CONVOLUTIONS)):
        return value.flatten(1, -2).mean(1)
    return value.flatten(2).mean(2)


def first_argument(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return next(iter((*args, *kwargs.values())), None)
