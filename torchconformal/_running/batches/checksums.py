"""A number for each sample that does not depend on its batch. They reveal copies, and reused calibration data."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.convert.arrays import plain
from ..._core.convert.targets import is_known
from ..._core.devices import CPU
from ..._core.randomness import GOLDEN_STEP, scrambled
from ..._core.torch_private import tree_leaves
from .split import Batch

# Of a larger sample, such as an image, about this many values are read.
MAX_VALUES = 4096
# With up to this many values of 16 bits, independent samples are often equal.
MAX_COARSE_VALUES = 2


def checksums_of(batch: Batch) -> Tensor | None:
    """The target alone would make all samples of a class look equal."""
    if batch.target is None:
        return None
    count, target, arguments = len(batch.target), batch.target.cpu(), (*batch.call.args, *batch.call.kwargs.values())
    whole = [each for each in arguments if not _is_by_sample(each, count, batch.is_by_image)]
    of_inputs = _checksums(tree_leaves(whole), count)
    for items in (each for each in arguments if _is_by_sample(each, count, batch.is_by_image)):
        of_items = torch.tensor(list(map(_checksum_of, items)), device=CPU)
        of_inputs = of_items if of_inputs is None else of_inputs + of_items
    of_target = _checksums([target.masked_fill(~is_known(target), 0)], count)
    return None if of_inputs is None or of_target is None else of_inputs + 3 * of_target


def are_coarse(batch: Batch) -> bool:
    """Whether each sample's inputs are a score or two in half precision, or small whole numbers."""
    inputs = [each for each in tree_leaves(batch.call) if isinstance(each, Tensor)]
    if len(inputs) != 1 or inputs[0].is_nested or inputs[0].shape[1:].numel() > MAX_COARSE_VALUES:
        return False
    values = plain(inputs[0]).detach().cpu().to_dense().float().nan_to_num(0, 0, 0)
    return any(torch.equal(values.to(half).float(), values) for half in (torch.float16, torch.bfloat16))


def _is_by_sample(value: Any, samples: int, is_by_image: bool) -> bool:
    """Whether it is a sequence with a text or a tensor for each sample. One may be as long as the batch by chance."""
    if not isinstance(value, list | tuple) or len(value) != samples:
        return False
    are_tensors = all(isinstance(each, Tensor) and not each.is_nested for each in value)
    return (
        is_by_image
        or all(isinstance(each, str) for each in value)
        or (are_tensors and any(each.shape[:1] != (samples,) for each in value))
    )


def _checksum_of(sample: Any) -> int:
    if isinstance(sample, str):
        return int.from_bytes(hashlib.sha256(sample.encode(errors="surrogatepass")).digest()[:8], signed=True)
    checksums = _checksums([each[None] for each in tree_leaves(sample) if isinstance(each, Tensor)], 1)
    return 0 if checksums is None else int(checksums)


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
