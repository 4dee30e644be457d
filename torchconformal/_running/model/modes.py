"""Put a copy of a model in eval mode as its own `eval()` would, without writing to the weights that it shares.

Modules override `train()` to clear a cache, or to merge a low-rank update into a weight. A tensor that this changes
becomes a plain attribute of the copy, which hides the shared one. The fingerprint still reads the shared one.
"""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import torch
from torch import Tensor, nn

from ..._core.torch_private import TorchDispatchMode, written_by

# A copy shares these containers, not only their tensors, so both models stay whole when either is cast or moved.
SHARED = ("_parameters", "_buffers")
# The attribute that lists a module's tensors which `eval()` changed or added.
SET_BY_EVAL = "_set_by_eval"


def in_eval_mode(make_copy: Callable[[], nn.Module]) -> nn.Module:
    copied = make_copy()
    if overrides_mode(copied):
        try:
            _run_eval(copied, clones=False)
        except _SharedWriteError:  # cloning the weights is expensive, so it waits until it proves necessary
            _run_eval(copied := make_copy(), clones=True)
    for module in _python_modules(copied):
        module.training = False
    return copied


def overrides_mode(model: nn.Module) -> bool:
    kinds = {type(module) for module in _python_modules(model)}
    return any(kind.train is not nn.Module.train or kind.eval is not nn.Module.eval for kind in kinds)


def convert_set_by_eval(module: nn.Module, convert: Callable[[Tensor], Tensor]) -> None:
    for name in vars(module).get(SET_BY_EVAL, ()):
        _hide_shared(module, name, convert(vars(module)[name]))


def _run_eval(model: nn.Module, clones: bool) -> None:
    """`eval()` runs on stand-ins for the weights: clones, or new tensors on the same memory."""
    shared = [(module, name, vars(module)[name]) for module in _python_modules(model) for name in SHARED]
    originals = {id(tensor): tensor for *_, tensors in shared for tensor in tensors.values() if _address(tensor)}
    with torch.inference_mode(False), torch.no_grad():
        stand_ins = {key: _stand_in(tensor, clones) for key, tensor in originals.items()}
        for module, name, tensors in shared:
            vars(module)[name] = {key: stand_ins.get(id(tensor), tensor) for key, tensor in tensors.items()}
        guard = nullcontext() if clones else _RefuseWrites(set(map(_address, originals.values())))
        with guard, suppress(NotImplementedError):  # an exported module refuses, since its mode is fixed
            model.eval()
        for module, name, tensors in shared:
            after, vars(module)[name] = vars(module)[name], tensors
            for key, tensor in after.items():
                if tensor is not None and not _is_unchanged(tensor, tensors.get(key)):
                    _hide_shared(module, key, tensor)


def _hide_shared(module: nn.Module, name: str, tensor: Tensor) -> None:
    # Export would give a plain tensor the attribute's name, which the shared weight already has.
    vars(module)[name] = nn.Parameter(tensor.detach(), requires_grad=False)
    vars(module).setdefault(SET_BY_EVAL, set()).add(name)


class _SharedWriteError(BaseException):
    """Not an `Exception`, so that the user's `train()` does not catch it."""


class _RefuseWrites(TorchDispatchMode):
    """Stops any operation before it writes to the memory at these addresses, also through `.data`."""

    def __init__(self, addresses: set[int]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.addresses = addresses

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if any(_address(tensor) in self.addresses for tensor in written_by(func, args, kwargs)):
            raise _SharedWriteError
        return func(*args, **kwargs)


def _stand_in(tensor: Tensor, clones: bool) -> Tensor:
    data = tensor.detach().clone() if clones else tensor.detach()
    return nn.Parameter(data, requires_grad=False) if isinstance(tensor, nn.Parameter) else data


def _is_unchanged(after: Tensor, before: Tensor | None) -> bool:
    if before is None or after is before:
        return after is before
    return after.dtype == before.dtype and (after.is_set_to(before) or torch.equal(after, before))


def _address(value: Any) -> int:
    """Of a plain tensor's memory, or else 0."""
    is_plain = type(value) in (Tensor, nn.Parameter) and value.layout == torch.strided and not value.is_quantized
    return int(value.untyped_storage().data_ptr()) if is_plain else 0


def _python_modules(model: nn.Module) -> list[nn.Module]:
    return [module for module in model.modules() if not isinstance(module, torch.jit.ScriptModule)]
