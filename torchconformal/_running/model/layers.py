"""Find the model's last layer, whose input is the penultimate features, and read those from its calls."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._core.convert.arrays import plain
from ..._core.outputs.records import Pooling
from ..._core.torch_private import plain_name, uncompiled
from .copies import TemporaryHook, unwrapped

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
LISTED_CANDIDATES = 8
# Under this name, an adapter such as LoRA holds the layer that it adapts.
ADAPTED = "base_layer"
# Auxiliary heads may run after the real one. Anything earlier than this is deep inside the model.
MAX_HEADS = 4
# While the layer is unknown, the inputs of only this many of the latest calls are kept.
KEPT_INPUTS = 16
# An input with more numbers than this is kept whole only until the next layer runs. Its shape is enough to choose by.
MAX_KEPT_NUMBERS = 2**20
# This many of a layer's outputs at a position are enough to tell whether the model returned that position.
MATCHED_OUTPUTS = 8


class LayerCall(NamedTuple):
    layer: nn.Module
    value: Tensor | None  # a copy of the input, which the model may go on to overwrite
    first_outputs: Tensor | None = None  # B x T x MATCHED_OUTPUTS, of a layer that ran on a sequence
    runs: int = 1
    is_whole: bool = True  # if not, `value` only repeats the input's first line, in the input's shape

    @property
    def width(self) -> int:
        return getattr(self.layer, "out_features", getattr(self.layer, "out_channels", 0))

    def to(self, device: torch.device) -> "LayerCall":
        """A model that is spread over several devices may return its output on another than its last layer's."""
        if self.first_outputs is None and (self.value is None or self.value.device == device):
            return self
        value, outputs = (None if each is None else each.to(device) for each in (self.value, self.first_outputs))
        return LayerCall(self.layer, value, outputs, self.runs, self.is_whole)

    def shrunk(self) -> "LayerCall":
        if self.value is None or self.value.numel() <= MAX_KEPT_NUMBERS or self.value.layout != torch.strided:
            return self
        return self._replace(value=_first_line(self.value).clone().expand_as(self.value), is_whole=False)

    def took(self, tensor: Tensor) -> bool:
        """Whether the input was equal to this tensor, as far as it was kept."""
        if self.value is None or self.value.shape != tensor.shape:
            return False
        ours, theirs = (each if self.is_whole else _first_line(each) for each in (self.value, tensor))
        return torch.equal(ours.to(theirs), theirs)

    def is_sequence(self) -> bool:
        return self.value is not None and self.value.ndim == 3 and not isinstance(self.layer, CONVOLUTIONS)

    def on_grid(self) -> Tensor:
        """B x positions x F. Channels come last for a Linear or a sequence, and otherwise first."""
        assert self.value is not None
        if self.value.ndim < 2:
            return self.value.reshape(-1, getattr(self.layer, "in_features", 1))
        return self.value if isinstance(self.layer, nn.Linear) or self.is_sequence() else self.value.movedim(1, -1)

    def pooled(self, pooling: Pooling, output: Tensor) -> Tensor:
        """B x F."""
        features = self.on_grid()
        if features.ndim == 2:
            return features
        if pooling == "selected":
            position = self.mismatch(output).argmin(1)
            return features.gather(1, position[:, None, None].expand(-1, 1, features.shape[2]))[:, 0]
        return features.to(torch.promote_types(features.dtype, torch.float32)).flatten(1, -2).mean(1)

    def mismatch(self, output: Tensor) -> Tensor:
        """B x T: how far the layer's output at each position is from the model's."""
        assert self.first_outputs is not None
        returned = output.reshape(self.first_outputs.shape[0], 1, -1)[..., :MATCHED_OUTPUTS]
        return (self.first_outputs.to(output.device) - returned).abs().sum(2).nan_to_num(torch.inf)


LayerCalls = dict[str, LayerCall]
"""Each layer's last call, in the order in which they ran."""


class LayerWatch(ExitStack):
    """Records the calls of some layers, or of all candidates, until it is closed."""

    def __init__(self, model: nn.Module, layers: Sequence[str] | None) -> None:
        super().__init__()
        self._watched = (
            candidate_layers(model, any_kernel=True)
            if layers is None
            else {name: find_layer(model, name) for name in layers}
        )
        self.calls: LayerCalls = {}
        self._is_searching = layers is None
        for name, module in self._watched.items():
            before, after = TemporaryHook(partial(self._begin, name)), TemporaryHook(partial(self._end, name))
            self.enter_context(module.register_forward_pre_hook(before, with_kwargs=True))
            self.enter_context(module.register_forward_hook(after))

    def take(self) -> LayerCalls:
        calls, self.calls = self.calls, {}
        return calls

    def restart(self, model: nn.Module) -> None:
        """Forget all before this call of `model`. If it is itself a watched layer, its hook has just fired."""
        self.calls = {name: call._replace(runs=1) for name, call in self.calls.items() if self._watched[name] is model}

    def _begin(self, name: str, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        value = first_argument(args, kwargs)
        if isinstance(value, Tensor) and not value.is_nested:
            runs = self.calls.pop(name).runs + 1 if name in self.calls else 1
            for previous in list(self.calls)[-1:] if self._is_searching else ():
                self.calls[previous] = self.calls[previous].shrunk()
            self.calls[name] = LayerCall(module, plain(value).detach().clone(), runs=runs)
            for older in list(self.calls)[-KEPT_INPUTS - 1 : -KEPT_INPUTS]:
                self.calls[older] = self.calls[older]._replace(value=None)

    def _end(self, name: str, module: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        if name in self.calls:
            self.calls[name] = with_output(self.calls[name], output)


def call_of(layer: str, calls: LayerCalls) -> LayerCall:
    if layer not in calls:
        raise ValueError(f"The layer {layer!r} did not run on a tensor. Name another with layer=.")
    return calls[layer]


def with_output(call: LayerCall, output: Any) -> LayerCall:
    if call.is_sequence() and isinstance(output, Tensor) and output.ndim == 3:
        first_outputs = plain(output).detach()[..., :MATCHED_OUTPUTS].clone()
        return LayerCall(call.layer, call.value, first_outputs, call.runs, call.is_whole)
    return call


def choose_layer(calls: LayerCalls, output: Tensor) -> str | None:
    """Among the last candidates that ran once on this batch, the likeliest to have made `output`."""
    usable = [name for name in _ran_once(calls, len(output)) if _is_pointwise(calls[name].layer)]

    def merit(name: str) -> tuple[bool, bool, bool]:
        call = calls[name]
        positions = call.on_grid().shape[1:-1].numel()
        return call.width == output[0].numel(), positions == 1, call.width * positions == output[0].numel()

    best = max(reversed(usable[-MAX_HEADS:]), key=merit, default=None)
    return best if best is not None and any(merit(best)) else None


def choose_pooling(call: LayerCall, output: Tensor) -> Pooling | None:
    """None for a sequence whose mean could include padding, and of which no single position is returned."""
    if not call.is_sequence() or call.on_grid().shape[1] == 1:
        return "mean" if call.first_outputs is None or call.width != output[0].numel() else "selected"
    if call.width * call.on_grid().shape[1] == output[0].numel():  # every position is returned, as in a forecast
        return "mean"
    is_comparable = call.first_outputs is not None and call.width == output[0].numel()
    is_finite = output.flatten(1)[:, :MATCHED_OUTPUTS].isfinite().all(1)
    return "selected" if is_comparable and not call.mismatch(output).amin(1)[is_finite].any() else None


def choose_layer_with_positions(calls: LayerCalls, rows: int, grid: Sequence[int], width: int) -> str | None:
    """The same for an output with `width` numbers at each position of `grid`."""
    usable = [name for name in _ran_once(calls, rows)[-MAX_HEADS:] if fits_grid(calls[name], grid)]
    return max(reversed(usable), key=lambda name: calls[name].width == width, default=None)


def fits_grid(call: LayerCall, grid: Sequence[int]) -> bool:
    """A map can be resized. A sequence cannot: its positions would shift with the padding."""
    own = tuple(call.on_grid().shape[1:-1])
    return own == tuple(grid) if call.is_sequence() else len(own) in (0, len(grid))


def last_layers(model: nn.Module) -> list[str]:
    """The names to suggest to a user who must choose a layer."""
    names = list(candidate_layers(model)) or [plain_name(name) for name, _ in uncompiled(model).named_modules() if name]
    return names[-LISTED_CANDIDATES:]


def candidate_layers(model: nn.Module, any_kernel: bool = False) -> dict[str, nn.Module]:
    """A classifier's head is pointwise. That of a network for pixels may be any convolution.

    An adapter's own layers see few features, and are gone once it is merged. The layer that it adapts stays.
    """
    modules, kinds = {plain_name(name): module for name, module in model.named_modules()}, (nn.Linear, *CONVOLUTIONS)
    adapted = tuple(f"{name}." for name, each in modules.items() if isinstance(getattr(each, ADAPTED, None), kinds))
    return {
        name: module
        for name, module in modules.items()
        if _is_pointwise(module) or (any_kernel and isinstance(module, CONVOLUTIONS))
        if name.endswith(ADAPTED) or not name.startswith(adapted)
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


def nearest_layer(model: nn.Module, name: str) -> str:
    """The layer that had this name under wrappers which are now gone, such as Fabric's or PEFT's."""

    def is_within(candidate: str) -> bool:
        parts = iter(name.split("."))
        return all(part in parts for part in candidate.split("."))

    names = [plain_name(each) for each, module in model.named_modules() if not list(module.children())]
    if name in map(plain_name, dict(model.named_modules())):
        return name
    if ".lora_" in name:
        raise ValueError(f"The calibration reads the adapter's layer {name!r}, which is gone. Calibrate again.")
    return max(filter(is_within, names), key=len, default=name)


def made_by_convolution(calls: LayerCalls, output: Tensor) -> bool | None:
    """Whether a convolution over a map made this output, or else a layer whose results it is. None if neither shows."""
    for call in reversed([call for call in calls.values() if call.value is not None][-MAX_HEADS:]):
        if isinstance(call.layer, nn.Conv2d | nn.Conv3d):
            return True
        is_cut = call.is_sequence() and output.ndim == 3 and call.width == output.shape[2]  # to the last steps
        if is_cut or call.width * call.on_grid().shape[:-1].numel() == output.numel():
            return False
    return None


def layer_name(model: nn.Module, layer: str | nn.Module) -> str:
    if unwrapped(model) is not model:
        return layer_name(unwrapped(model), layer.removeprefix("module.") if isinstance(layer, str) else layer)
    if isinstance(layer, str):
        find_layer(model, plain_name(layer))
        return plain_name(layer)
    for name, module in model.named_modules():
        if module is layer:
            return plain_name(name)
    raise ValueError("layer= must be one of the model's own modules, or the name of one.")


def first_argument(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    values = [*args, *kwargs.values()]
    return values[0] if values else None


def _first_line(tensor: Tensor) -> Tensor:
    return tensor[(0,) * (tensor.ndim - 1)]


def _is_pointwise(module: nn.Module) -> bool:
    return isinstance(module, nn.Linear) or (isinstance(module, CONVOLUTIONS) and set(module.kernel_size) == {1})


def _ran_once(calls: LayerCalls, rows: int) -> list[str]:
    return [
        name
        for name, call in calls.items()
        if call.runs == 1 and call.value is not None and len(call.on_grid()) == rows
    ]
