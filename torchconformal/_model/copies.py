"""Copies of a model that share its weights, so that we can set their mode and add hooks without touching it."""

import copy
import inspect
import operator
from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain
from types import CellType, FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn

from .._devices import CPU

# Sharing the containers, not only the tensors, keeps both models whole when either is cast or moved.
SHARED = ("_parameters", "_buffers")
# Compiled code would run the original modules.
COMPILED = ("_compiled_call_impl", "_compiler_ctx")


class TemporaryHook:
    """A hook or `forward` that we put on a model for a moment. A copy made meanwhile goes without it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)


def eval_copy(model: nn.Module) -> nn.Module:
    """New module objects around the same weights. The copy is in eval mode, and is not compiled."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}.")
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        model = model.module
    copies = {id(module): _blank(module) for module in model.modules()}
    for module in model.modules():
        copies[id(module)] = copies[id(uncompiled(module))]
    for module in model.modules():
        if module is uncompiled(module) and not isinstance(module, torch.jit.ScriptModule):
            attributes = {
                name: value if name in SHARED else None if name in COMPILED else _redirect(value, copies)
                for name, value in vars(module).items()
            }
            if "_trainer" in attributes:  # a LightningModule's forward may log, which only a step is allowed to
                attributes["log"] = _log_nothing
            vars(copies[id(module)]).update(attributes, training=False)
    return copies[id(model)]


def isolated_copy(model: nn.Module, weights: Mapping[str, Any] | None = None) -> nn.Module:
    """A copy whose buffers are its own, and which runs on the tensors of a state dict where that has them."""
    copied = eval_copy(model)
    replacements = {plain_name(name): value for name, value in (weights or {}).items() if isinstance(value, Tensor)}
    for prefix, module in copied.named_modules():
        for container in SHARED:
            tensors = getattr(module, container)
            if isinstance(tensors, dict):  # TorchScript's are the copy's own already
                tensors = vars(module)[container] = dict(tensors)
            for name, tensor in list(tensors.items()):
                if tensor is not None and not nn.parameter.is_lazy(tensor):
                    source = replacements.get(f"{prefix}.{name}".removeprefix("."), tensor)
                    tensors[name] = source.detach().to(tensor, copy=container == "_buffers")
    return copied


def picklable_copy(model: nn.Module) -> nn.Module:
    """A copy that refers to nothing of ours. `eval_copy` makes it fit for serving again."""
    copied = eval_copy(model)
    for module in copied.modules():
        if vars(module).get("log") is _log_nothing:
            del vars(module)["log"]
    return copied


def follow_conversion(model: nn.Module, convert: Callable[[Tensor], Tensor]) -> None:
    """A LightningModule's `device` and `dtype` follow only its own `.to()`, not that of a parent."""
    for module in model.modules():
        device, dtype = vars(module).get("_device"), vars(module).get("_dtype")
        if isinstance(device, torch.device) and isinstance(dtype, torch.dtype):
            converted = convert(torch.empty(0, device=device, dtype=dtype))
            vars(module).update(_device=converted.device, _dtype=converted.dtype)


def uncompiled(module: nn.Module) -> nn.Module:
    original = dict(module._modules.items()).get("_orig_mod")
    return module if original is None else original


def plain_name(name: str) -> str:
    """A module's or weight's name, without what `torch.compile` adds."""
    return ".".join(part for part in name.split(".") if part != "_orig_mod")


def device_of(model: nn.Module) -> torch.device:
    return next((tensor.device for tensor in chain(model.parameters(), model.buffers())), CPU)


def _blank(module: nn.Module) -> nn.Module:
    if not isinstance(module, torch.jit.ScriptModule):
        return object.__new__(type(module))
    copied = copy.deepcopy(module).eval()  # the only way to a TorchScript module with a mode of its own
    for part, original in zip(copied.modules(), module.modules(), strict=True):
        for name, tensor in (*original.named_parameters(recurse=False), *original.named_buffers(recurse=False)):
            setattr(part, name, tensor)
    return copied


def _log_nothing(*args: Any, **kwargs: Any) -> None:
    pass


def _redirect(value: Any, copies: Mapping[int, nn.Module]) -> Any:
    """An attribute of the copy: containers of its own, and references that lead to the copied modules."""
    if isinstance(value, nn.Module):
        return copies.get(id(value), value)
    if isinstance(value, TemporaryHook):
        value = value.__wrapped__
    if inspect.isfunction(value) and hasattr(value, "_torchdynamo_orig_callable"):
        value = inspect.unwrap(value, stop=inspect.ismethod)
    if isinstance(value, MethodType) and id(value.__self__) in copies:
        return MethodType(value.__func__, copies[id(value.__self__)])
    if type(value) is partial:
        return partial(
            _redirect(value.func, copies), *_redirect(value.args, copies), **_redirect(value.keywords, copies)
        )
    if inspect.isfunction(value):
        return _redirect_closure(value, copies)
    if type(value) in (list, tuple, set):
        return type(value)(_redirect(item, copies) for item in value)
    if isinstance(value, dict):
        redirected = copy.copy(value)
        for key, item in value.items():
            if isinstance(item, TemporaryHook):
                del redirected[key]
            elif isinstance(item, nn.Module | MethodType):
                redirected[key] = _redirect(item, copies)
        return redirected
    return value


def _redirect_closure(function: FunctionType, copies: Mapping[int, nn.Module]) -> FunctionType:
    """`self.embed = lambda x: self.net(x)` would otherwise run the original, in whatever mode that is."""

    def redirect(cell: CellType) -> CellType:
        content = None if cell == CellType() else cell.cell_contents
        leads_to_module = id(content.__self__ if isinstance(content, MethodType) else content) in copies
        return CellType(_redirect(content, copies)) if leads_to_module else cell

    cells = tuple(map(redirect, function.__closure__ or ()))
    if all(map(operator.is_, cells, function.__closure__ or ())):
        return function
    redirected = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, cells)
    redirected.__kwdefaults__ = function.__kwdefaults__
    return redirected
