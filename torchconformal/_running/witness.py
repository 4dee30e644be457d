"""Whether a model still gives what it gave for the same batch."""

from collections.abc import Callable

import torch
from torch import Tensor

# Outputs have changed if they differ by more than this share of their range.
TOLERANCE = 1e-3


def has_changed(before: Tensor, run_again: Callable[[], Tensor]) -> bool:
    """A model that gives something else at every call, as with dropout left on, has not changed."""
    now = run_again()
    return not are_close(before, now, TOLERANCE) and are_close(now, run_again(), TOLERANCE)


def are_close(first: Tensor, second: Tensor, tolerance: float) -> bool:
    """`tolerance` is a share of the range of the values."""
    if first.shape != second.shape or first.numel() == 0:
        return first.shape == second.shape
    first, second = first.cpu().double(), second.cpu().double()
    finite = first.nan_to_num(0, 0, 0)
    return torch.allclose(first, second, rtol=0, atol=tolerance * float(finite.max() - finite.min()), equal_nan=True)
