"""The precision in which a model computes, which decides how far rounding moves its outputs."""

from collections.abc import Sequence
from typing import Literal

import torch

Precision = Literal["float64", "float32", "tf32", "float16", "bfloat16"]

# From the finest to the coarsest, each with its rounding error over that of bfloat16. Ties get a slack that already
# allows for float32's.
ROUNDING: dict[Precision, float] = {"float64": 0.0, "float32": 0.0, "tf32": 1 / 8, "float16": 1 / 8, "bfloat16": 1.0}
OF_DTYPE: dict[torch.dtype, Precision] = {
    torch.float32: "float32",
    torch.float16: "float16",
    torch.bfloat16: "bfloat16",
}
WITH_AUTOCAST = ("cpu", "cuda", "mps", "xpu")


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
