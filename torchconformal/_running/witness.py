"""One call of a model, kept to see later whether the model still gives the same."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .batches.calls import Call
from .batches.compare_calls import snapshot

# Outputs have changed if they differ by more than this share of their range.
TOLERANCE = 1e-3


class Witness(NamedTuple):
    call: Call
    output: Tensor

    def has_changed(self, run: Callable[[Call], Tensor]) -> bool:
        """A model that gives something else at every call, as with dropout left on, has not changed."""
        now = run(snapshot(self.call))
        return not are_close(self.output, now, TOLERANCE) and are_close(now, run(snapshot(self.call)), TOLERANCE)


def are_close(first: Tensor, second: Tensor, tolerance: float) -> bool:
    """`tolerance` is a share of the range of the values."""
    if first.shape != second.shape or first.numel() == 0:
        return first.shape == second.shape
    first, second = first.cpu().double(), second.cpu().double()
    finite = first.nan_to_num(0, 0, 0)
    return torch.allclose(first, second, rtol=0, atol=tolerance * float(finite.max() - finite.min()), equal_nan=True)
