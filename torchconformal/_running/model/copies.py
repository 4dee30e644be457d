"""Copies of a model that share its weights, so that we can set their mode and add hooks without touching it."""

import copy
import inspect
import operator
import weakref
from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain, zip_longest
from types import CellType, FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.utils.hooks import RemovableHandle

from ..._core.torch_private import COMPILED, is_compiled_function, plain_name, uncompiled
from ..batches.refusals import check_model
from .modes import SHARED, in_eval_mode
from .scripted import copy_scripted
from .sharding import is_sharded, link_to_original
from .snapshots import is_dense, parts_of

# The names of the buffers that are not persistent. They are shared if the buffers are.
CACHES = "_non_persistent_buffers_set"


class TemporaryHook:
    """A hook or `forward` that we put on a model for a moment. A copy made meanwhile goes without it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)


def eval_copy(model: nn.Module) -> nn.Module:
    """New module objects around the same weights. The copy is in eval mode, and is not compiled."""
    check_model(model)
    return in_eval_mode(lambda: _linked_copy(model))


def isolated_copy(model: nn.Module, weights: Mapping[str, Any] | None = None) -> nn.Module:
    """A copy whose buffers are its own, and which runs on the tensors of a state dict where that has them.

    A sharded model's copy always runs on the live parameters, since it is there that FSDP puts what it gathers.
    """
    containers = ("_buffers",) if is_sharded(model) else SHARED
    replacements = {plain_name(name): value for name, value in (weights or {}).items() if isinstance(value, Tensor)}

    def make_copy() -> nn.Module:
        copied = _linked_copy(model)
        for prefix, module in copied.named_modules():
            _isolate(module, f"{prefix}." if prefix else "", replacements, containers)
        return copied

    return in_eval_mode(make_copy)


def holds_live_weights(state: Mapping[str, Any], model: nn.Module) -> bool:
    """Whether a state dict has the model's own tensors, and not such as an average of them."""
    saved = {plain_name(name): value for name, value in state.items() if isinstance(value, Tensor)}
    live = chain(model.named_parameters(remove_duplicate=False), model.named_buffers(remove_duplicate=False))
    tensors = {plain_name(name): tensor for name, tensor in live}
    is_renamed = any(name.endswith("_orig") and name not in saved for name in tensors)  # see `_fold_pruning`
    return not is_renamed and all(_is_same_weight(saved.get(name, each), each) for name, each in tensors.items())


def renewed_copy(model: nn.Module, old_copy: nn.Module) -> nn.Module:
    """A new `eval_copy`. Only the old one's LightningModules know where the weights were last moved or cast."""
    copied, old_modules = eval_copy(model), dict(old_copy.named_modules())
    for name, module in copied.named_modules():
        old = vars(old_modules.get(name, module))
        vars(module).update({key: old[key] for key in ("_device", "_dtype") if key in old})
    return copied


def unwrapped(model: nn.Module) -> nn.Module:
    is_parallel = isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel)
    return model.get_submodule("module") if is_parallel else model


def inside_fabric(model: nn.Module) -> nn.Module | None:
    """The user's own module, if this is what `fabric.setup` made of it."""
    return dict(model._modules.items()).get("_original_module")


def picklable_copy(model: nn.Module) -> nn.Module:
    """A copy that refers to nothing of ours. `eval_copy` makes it fit for serving again."""
    copied = eval_copy(model)
    for module in copied.modules():
        if vars(module).get("log") is _log_nothing:
            del vars(module)["log"]
    return copied


def _linked_copy(model: nn.Module) -> nn.Module:
    """New module objects around the same weights, in the same mode."""
    model = unwrapped(model)
    copies = {id(module): _blank(module) for module in model.modules()}
    for module in model.modules():
        copies[id(module)] = copies[id(uncompiled(module))]
    for module in model.modules():
        if module is uncompiled(module) and not isinstance(module, torch.jit.ScriptModule):
            attributes = {
                name: value if name in (*SHARED, CACHES) else None if name in COMPILED else _redirect(value, copies)
                for name, value in vars(module).items()
            }
            if "_trainer" in attributes:  # a LightningModule's forward may log, which only a step is allowed to
                attributes["log"] = _log_nothing
            if isinstance(module, nn.DataParallel):  # its replicas would run our hooks in other threads
                attributes["device_ids"] = module.device_ids[:1]
            _redirect_handles(vars(module), attributes)
            vars(copies[id(module)]).update(attributes)
            link_to_original(copies[id(module)], module)
    return copies[id(model)]


def _isolate(module: nn.Module, prefix: str, replacements: Mapping[str, Tensor], containers: tuple[str, ...]) -> None:
    if not isinstance(module, torch.jit.ScriptModule):  # whose containers are the copy's own already
        vars(module).update({container: copy.copy(vars(module)[container]) for container in (*containers, CACHES)})
        if containers == SHARED:
            _fold_pruning(module, prefix, replacements)
    for container in containers:
        tensors = getattr(module, container)
        for name, tensor in list(tensors.items()):
            if tensor is not None and not nn.parameter.is_lazy(tensor):
                source = replacements.get(prefix + name, tensor)
                # Quantised layers need their parameter's own class, which a copy would lose.
                if container == "_buffers" or not _is_same_weight(source, tensor):
                    tensors[name] = source.detach().to(tensor, copy=container == "_buffers")


def _is_same_weight(first: Tensor, second: Tensor) -> bool:
    """Whether they share their memory, as a state dict's tensors do with the model's."""
    if first is second:
        return True
    parts = list(zip_longest(parts_of(first).values(), parts_of(second).values()))
    return all(
        a is not None and b is not None and is_dense(a) and (a.data_ptr(), a.nbytes) == (b.data_ptr(), b.nbytes)
        for a, b in parts
    )


def _fold_pruning(module: nn.Module, prefix: str, replacements: Mapping[str, Tensor]) -> None:
    """`ModelPruning` saves one `weight`, where the live module holds `weight_orig` and `weight_mask`."""
    for key, hook in list(module._forward_pre_hooks.items()):
        if isinstance(hook, BasePruningMethod) and prefix + (name := hook._tensor_name) in replacements:
            del module._forward_pre_hooks[key], module._buffers[f"{name}_mask"], vars(module)[name]
            module._parameters[name] = module._parameters.pop(f"{name}_orig")


def _redirect_handles(original: dict[str, Any], copied: dict[str, Any]) -> None:
    """A lazy layer removes its own hook on its first call. The copy must remove its own, not the original's."""
    for name, handle in original.items():
        if isinstance(handle, RemovableHandle):
            hooks = {id(value): copied[key] for key, value in original.items() if key.startswith("_") and "hook" in key}
            if id(handle.hooks_dict_ref()) in hooks:
                own = copied[name] = copy.copy(handle)
                own.hooks_dict_ref = weakref.ref(hooks[id(handle.hooks_dict_ref())])
                extras = [id(extra()) for extra in handle.extra_dict_ref]
                own.extra_dict_ref = tuple(weakref.ref(hooks[extra]) for extra in extras if extra in hooks)


def _blank(module: nn.Module) -> nn.Module:
    return copy_scripted(module) if isinstance(module, torch.jit.ScriptModule) else object.__new__(type(module))


def _log_nothing(*args: Any, **kwargs: Any) -> None:
    pass


def _redirect(value: Any, copies: Mapping[int, nn.Module]) -> Any:
    """An attribute of the copy: containers of its own, and references that lead to the copied modules."""
    if isinstance(value, nn.Module):
        return copies.get(id(value), value)
    if isinstance(value, TemporaryHook):
        value = value.__wrapped__
    if inspect.isfunction(value) and is_compiled_function(value):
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
