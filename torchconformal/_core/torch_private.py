"""The private parts of torch that we rely on, for want of public ones. A test fails if one changes.

`_running/model` also reads the private attributes of every tensor and module, such as `_version` and `_parameters`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode  # the only way to see every operator
from torch.utils._pytree import _register_namedtuple, tree_leaves, tree_map  # they know other libraries' containers

__all__ = ["TorchDispatchMode", "tree_leaves", "tree_map"]

Function = TypeVar("Function", bound=Callable[..., Any])

# The attributes that hold a module's compiled code, which would run the original and not a copy.
COMPILED = ("_compiled_call_impl", "_compiler_ctx")


def uncompiled(module: nn.Module) -> nn.Module:
    original = dict(module._modules.items()).get("_orig_mod")
    return module if original is None else original


def plain_name(name: str) -> str:
    """A module's or weight's name, without what `torch.compile` adds."""
    return ".".join(part for part in name.split(".") if part != "_orig_mod")


def is_compiled(module: nn.Module) -> bool:
    has_code = any(getattr(module, name, None) is not None for name in COMPILED)
    return has_code or uncompiled(module) is not module or is_compiled_function(getattr(module, "forward", None))


def is_compiled_function(function: object) -> bool:
    return hasattr(function, "_torchdynamo_orig_callable")


def run_while_compiling(function: Function) -> Function:
    """The compiler will run it, not trace it. `torch.compiler.assume_constant_result` takes seconds to import."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def is_tracing() -> bool:
    """`torch.jit.is_tracing` is this, but untyped."""
    return torch._C._is_tracing()


def is_faking() -> bool:
    """Whether tensors are fake, and have shapes but no values."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


@contextmanager
def unvalidated_distributions() -> Iterator[None]:
    """A distribution checks the values of its arguments, which a graph cannot do."""
    before = torch.distributions.Distribution._validate_args
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.distributions.Distribution.set_default_validate_args(before)


def register_for_export(result: type[Any]) -> None:
    """An exported program can be saved only if its named tuples are known by name."""
    _register_namedtuple(result, serialized_type_name=f"{result.__module__}.{result.__name__}")


def written_by(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
    """The tensors that an operator writes to."""
    written = [
        args[index] if index < len(args) else kwargs.get(argument.name)
        for index, argument in enumerate(operator._schema.arguments)
        if argument.alias_info is not None and argument.alias_info.is_write
    ]
    return tree_leaves(written)


def holds_weights_in_graph(module: torch.jit.ScriptModule) -> bool:
    """Freezing puts them there, and removes the attribute `training`. Quantised ones are opaque objects in it."""
    has_forward = module._c._has_method("forward")
    return not module._c.hasattr("training") or (has_forward and "__torch__.torch.classes." in str(module.graph))


def key_value_store() -> Any:
    """That of the default process group."""
    return dist.distributed_c10d._get_default_store()


def is_sharding_root(unit: Any) -> bool:
    return bool(unit._get_fsdp_state()._is_root)
