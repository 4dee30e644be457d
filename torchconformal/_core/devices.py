"""Where, and in which precision, models run and thresholds are computed."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Literal

import torch
from torch import Tensor

from .torch_private import is_tracing

CPU = torch.device("cpu")
WITHOUT_FLOAT64 = {"mps", "xla"}

Precision = Literal["float64", "float32", "tf32", "float16", "bfloat16"]

# From the finest to the coarsest, each with its rounding error over that of bfloat16. Ties get a slack that already
# allows for float32's.
ROUNDING: dict[Precision, float] = {"float64": 0.0, "float32": 0.0, "tf32": 1 / 8, "float16": 1 / 8, "bfloat16": 1.0}
OF_DTYPE: dict[torch.dtype, Precision] = {
    torch.float32: "float32",
    torch.float16: "float16",
    torch.bfloat16: "bfloat16",
}
HALF_DTYPES: dict[Precision, torch.dtype] = {"bfloat16": torch.bfloat16, "float16": torch.float16}
WITH_AUTOCAST = ("cpu", "cuda", "mps", "xpu")


class _ThreadSettings(threading.local):
    """Compiled code can read these, and could not read a context variable."""

    lacks_float64 = False


_thread = _ThreadSettings()


def precision_of(device: torch.device, dtypes: Sequence[torch.dtype]) -> Precision:
    """The coarsest of these types, and of any autocast that is now on for the device."""
    if device.type in WITH_AUTOCAST and torch.is_autocast_enabled(device.type):
        dtypes = [*dtypes, torch.get_autocast_dtype(device.type)]
    precision = coarsest([OF_DTYPE.get(dtype, "float64") for dtype in dtypes])
    # cuDNN works in TF32 unless it is told not to, and many training scripts allow that for all products.
    return "tf32" if precision == "float32" and device.type == "cuda" else precision


def coarsest(precisions: Sequence[Precision]) -> Precision:
    used: list[Precision] = [precision for precision in ROUNDING if precision in precisions]
    return used[-1] if used else "float64"


def working_dtype(device: torch.device) -> torch.dtype:
    kind = "cpu" if device == CPU else device.type  # reading `type` is slow
    lacks_float64 = _thread.lacks_float64 or kind in WITHOUT_FLOAT64
    return torch.float32 if lacks_float64 else torch.float64


@contextmanager
def without_float64() -> Iterator[None]:
    """In this thread, work on every device as on those that have none."""
    before, _thread.lacks_float64 = _thread.lacks_float64, True
    try:
        yield
    finally:
        _thread.lacks_float64 = before


def widen(tensor: Tensor) -> Tensor:
    if tensor.dtype == torch.float64:
        return tensor
    return tensor.double() if working_dtype(tensor.device) == torch.float64 else tensor.float()


def place(tensor: Tensor, device: torch.device) -> Tensor:
    """The cast comes first, since some devices cannot even receive float64."""
    return tensor.to(working_dtype(device) if tensor.is_floating_point() else tensor.dtype).to(device)


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """In its own type, unless that is float64 and the device has none."""
    return place(tensor, device) if tensor.dtype == torch.float64 else tensor.to(device)


def summing_device(device: torch.device) -> torch.device:
    """Where to add values into bins. MPS has no deterministic kernel for that, and refuses if one is demanded."""
    return CPU if device != CPU and device.type == "mps" and torch.are_deterministic_algorithms_enabled() else device


def destination(convert: Callable[[Tensor], Tensor], device: torch.device) -> torch.device:
    """Where the function that `.to()` or `.half()` hands to `_apply` sends a tensor on `device`."""
    return convert(torch.empty(0, dtype=torch.float32, device=device)).device


def as_current_device(device: torch.device) -> AbstractContextManager[object]:
    """NCCL sends objects through the current CUDA device, which is the first on every rank unless it has been set."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def cpu_by_default() -> AbstractContextManager[object]:
    """Undo `torch.set_default_device`. The context slows every operation, so it is entered only if needed."""
    return nullcontext() if torch.get_default_device() == CPU else CPU


@contextmanager
def solving() -> Iterator[None]:
    """Solvers run many small operations, a third faster in inference mode. Clone any result that users get."""
    with cpu_by_default(), torch.inference_mode():
        yield


def without_grad() -> AbstractContextManager[object]:
    """`torch.no_grad`, unless gradients are off already."""
    return torch.no_grad() if torch.is_grad_enabled() else nullcontext()


@contextmanager
def exact_float32() -> Iterator[None]:
    """Training scripts often turn on autocast, or matrix products of lower precision. Neither may reach a fit."""
    products = torch.backends.mkldnn
    was_enabled, products.enabled = products.enabled, False  # type: ignore[assignment]
    try:
        with torch.autocast("cpu", enabled=False), torch.no_grad():
            yield
    finally:
        products.enabled = was_enabled


def is_building_graph() -> bool:
    """Whether this call is being compiled, exported or traced."""
    return torch.compiler.is_compiling() or is_tracing()


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Autocast leaves float64 alone, but would round the float32 that other devices work in."""
    is_exposed = working_dtype(device) != torch.float64 and torch.amp.is_autocast_available(device.type)
    return torch.autocast(device.type, enabled=False) if is_exposed else nullcontext()
