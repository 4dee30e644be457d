"""A number for each sample that does not depend on its batch. They reveal copies, and reused calibration data."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.batches import Batch
from .._randomness import GOLDEN_STEP, scrambled
from .._torch import tree_leaves
from .._values.targets import is_known
from .._values.tensors import plain

# Of a larger sample, such as an image, about this many values are read.
MAX_VALUES = 4096


def checksums_of(batch: Batch) -> Tensor | None:
    """The target alone would make all samples of a class look equal."""
    if batch.target is None or any(
        _is_by_sample(each, len(batch.target)) for each in (*batch.call.args, *batch.call.kwargs.values())
    ):
        return None
    count, target = len(batch.target), batch.target.cpu()
    of_inputs = _checksums(tree_leaves(batch.call), count)
    of_target = _checksums([target.masked_fill(~is_known(target), 0)], count)
    return None if of_inputs is None or of_target is None else of_inputs + 3 * of_target


def _is_by_sample(value: Any, samples: int) -> bool:
    """Whether it is a list with a tensor for each sample. One of those may be as long as the batch by chance."""
    is_candidate = isinstance(value, list) and len(value) == samples and all(isinstance(each, Tensor) for each in value)
    return is_candidate and any(each.shape[:1] != (samples,) for each in value)


def _checksums(tensors: list[Any], samples: int) -> Tensor | None:
    """Over those of `tensors` that have a row for each sample, in any order. Padding with 0 changes nothing."""
    dense = [
        each for each in tensors if isinstance(each, Tensor) and not each.is_nested and each.layout == torch.strided
    ]
    parts = [each for each in dense if each.ndim and len(each) == samples and not each.is_complex()]
    total = np.zeros(samples, dtype=np.uint64)
    for part in parts:
        rows = plain(part).detach()[..., None].flatten(1)
        values = rows[:, :: rows.shape[1] // MAX_VALUES | 1].cpu().float().nan_to_num(0)
        factors = scrambled(np.arange(1, values.shape[1] + 1, dtype=np.uint64) * GOLDEN_STEP)
        total += scrambled(np.einsum("ij,j->i", values.contiguous().numpy().view(np.uint32), factors))
    return torch.from_numpy(total.view(np.int64)) if parts else None
