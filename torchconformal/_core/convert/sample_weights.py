"""How much each sample counts, as the user gives it."""

from typing import Any

import torch
from torch import Tensor

from .arrays import as_tensor, as_vector


def as_weights(values: Any, rows: int) -> Tensor:
    weights = as_vector("weights", torch.atleast_1d(as_tensor("weights", values))).double()
    if len(weights) != rows:
        raise ValueError(f"weights must have one value for each of the {rows} samples, got {len(weights)}.")
    is_bad = ~(weights.isfinite() & (weights >= 0))
    if is_bad.any():
        raise ValueError(
            f"weights must be finite and not negative, got {float(weights[is_bad][0])} in row "
            f"{int(is_bad.nonzero()[0])}. To leave a sample out, give it the weight 0."
        )
    return weights


def check_any_weight(weights: Tensor) -> None:
    if not weights.any():
        raise ValueError("The weights are all zero, so no sample counts. Give some a positive weight.")
