"""Tie a calibration to the weights that it was made for."""

import hashlib
import uuid
import weakref
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor, nn

from ..._core.torch_private import holds_weights_in_graph, is_faking, plain_name, run_while_compiling
from .moves import device_of
from .sharding import reshard, whole
from .snapshots import STRIPE_ELEMENTS, WeightSnapshot, any_of, bytes_of, is_dense, is_readable, parts_of

# Parameters that a compiled graph compares. Each adds to the time of compiling.
COMPILED_CHECKS = 8

STALE = (
    "The model's weights have changed since it was calibrated, so the coverage no longer holds. Calibrate "
    "again. To cast the model, cast the predictor (predictor.half()) and not the model inside it. If it updates "
    "buffers in eval mode, as quantisation observers do, freeze them first."
)
UNREADABLE = (
    "Some of this model's weights cannot be checked, since they are offloaded, packed, or frozen into its graph. The "
    "coverage holds only if it is the very model that was calibrated."
)
MOVED = "The model's buffers were moved or replaced since the predictor last ran. Call it once, then export it."


class StaleCalibrationError(RuntimeError):
    """There is no calibration for the weights that are about to be served."""


def fingerprint(model: nn.Module) -> str:
    """SHA-256 over the name, type, shape and bytes of each parameter and persistent buffer.

    A sharded model gets the fingerprint of the unsharded one. All ranks call this, and gather one tensor at a time.
    """
    reshard(model)
    return _digest(_named_weights(model))


def has_unreadable_weights(model: nn.Module) -> bool:
    """Whether `fingerprint` misses some: offloaded, packed in an opaque object, or frozen into a TorchScript graph."""
    state = _state_of(model).values()
    tensors = [value for value in state if isinstance(value, Tensor) and not nn.parameter.is_lazy(value)]
    if not all(is_readable(part) for tensor in tensors for part in parts_of(tensor).values()):
        return True
    scripted = [module for module in model.modules() if isinstance(module, torch.jit.ScriptModule)]
    return any(isinstance(value, torch.ScriptObject) for value in state) or any(map(holds_weights_in_graph, scripted))


class WeightGuard:
    """Notices that the weights have changed, at a cost that every forward pass can bear.

    It hashes them only when they no longer match a snapshot.
    """

    def __init__(self, model: nn.Module, accepted: Collection[str]) -> None:
        self.model, self.accepted = model, accepted
        self._key = uuid.uuid4().hex
        _guards[self._key] = self
        self._remember()

    def is_fresh(self, thorough: bool = False) -> bool:
        if is_faking() or (not thorough and self._snapshot.matches()):
            return True
        # On the meta device, as with fake tensors, only shapes are computed.
        if device_of(self.model).type != "meta" and fingerprint(self.model) not in self.accepted:
            return False
        self._remember()
        return True

    def check(self, thorough: bool = False) -> Tensor | None:
        """Raise if the weights have changed. Compiled code cannot, so it gets a flag that says whether they have.

        Nothing is ever asserted on a device: a failed assertion ends the CUDA context, with all that it holds.
        """
        if not torch.compiler.is_compiling():
            if not self.is_fresh(thorough):
                raise StaleCalibrationError(STALE)
        elif _is_exporting():
            _check_while_exporting(self._key)
        elif self._seen_by_graphs:
            return any_of([_stripe_of(now) != before.to(now.device) for now, before in self._seen_by_graphs])
        return None

    def _remember(self) -> None:
        weights = _named_weights(self.model)
        places = set(map(id, (*self.model.parameters(), *self.model.buffers())))
        # A move replaces each buffer, where a parameter only gets new memory.
        self.weights: dict[str, Callable[[], Tensor | None]] = {
            name: _reference(tensor, is_weak=id(tensor) in places and not isinstance(tensor, nn.Parameter))
            for name, tensor in weights.items()
        }
        self._snapshot, self.device = WeightSnapshot(self.model), device_of(self.model)

        dense = [tensor for tensor in weights.values() if id(tensor) in places and _is_comparable(tensor)]
        parameters = [tensor for tensor in dense if isinstance(tensor, nn.Parameter)]
        trained = [tensor for tensor in dense if tensor.requires_grad] or parameters or dense
        chosen = trained[:: -(len(trained) // COMPILED_CHECKS + 1)]
        self._seen_by_graphs = [(tensor, _stripe_of(tensor).clone()) for tensor in chosen]


# The compiler can pass only constants to a function that it runs, so a guard is looked up by its key.
_guards: weakref.WeakValueDictionary[str, WeightGuard] = weakref.WeakValueDictionary()


@run_while_compiling
def _is_exporting() -> bool:
    """Asked from outside the trace, since older compilers answer yes for `torch.compile` too."""
    return torch.compiler.is_exporting()


@run_while_compiling
def _check_while_exporting(key: str) -> None:
    """Tracing swaps fake tensors into the model. Its modes are per thread, so another can read the real ones."""
    guard = _guards[key]
    weights = {name: tensor for name, reference in guard.weights.items() if (tensor := reference()) is not None}
    if len(weights) < len(guard.weights):
        raise StaleCalibrationError(MOVED)
    with ThreadPoolExecutor(1) as pool:
        is_meta = any(tensor.is_meta for tensor in weights.values())
        if not is_meta and pool.submit(_digest, weights).result() not in guard.accepted:
            raise StaleCalibrationError(STALE)


def _reference(tensor: Tensor, is_weak: bool) -> Callable[[], Tensor | None]:
    return weakref.ref(tensor) if is_weak else lambda: tensor


def _is_comparable(tensor: Tensor) -> bool:
    return type(tensor) in (Tensor, nn.Parameter) and is_dense(tensor) and not tensor.is_meta


def _stripe_of(tensor: Tensor) -> Tensor:
    """A few elements from all over the tensor. Taking them in memory order makes this a view, also of channels-last."""
    by_stride = sorted(range(tensor.ndim), key=lambda dimension: -tensor.stride()[dimension])
    return tensor.detach().permute(by_stride).reshape(-1)[:: tensor.numel() // STRIPE_ELEMENTS | 1]


def _state_of(model: nn.Module) -> dict[str, Any]:
    """Module by module, since users override `state_dict` to leave out frozen weights."""
    state: dict[str, Any] = {}
    for name, module in model.named_modules(remove_duplicate=False):
        module._save_to_state_dict(state, f"{name}." if name else "", keep_vars=True)
    return state


def _named_weights(model: nn.Module) -> dict[str, Tensor]:
    return {
        plain_name(name) + (f".{index}" if index else ""): tensor
        for name, value in _state_of(model).items()
        for index, tensor in enumerate(value if isinstance(value, tuple) else [value])  # quantised layers pack two
        if isinstance(tensor, Tensor) and not nn.parameter.is_lazy(tensor) and not name.endswith("_extra_state")
    }


def _digest(weights: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(weights):
        for suffix, part in parts_of(whole(weights[name])).items():
            digest.update(
                f"{name}{suffix} {torch.float32 if part.is_quantized else part.dtype} {list(part.shape)}".encode()
            )
            if is_readable(part):
                digest.update(bytes_of(part.dequantize() if part.is_quantized else part.detach().to_dense()))
            del part  # a gathered one is freed before the next is gathered
    return digest.hexdigest()
