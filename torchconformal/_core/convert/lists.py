"""Lists of candidates of different lengths, as padded tensors."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import as_tensor
from .targets import is_binary, is_known, is_whole


class Vectors(list[Any]):
    """What `output=` gets for a list of vectors, so that `-out` turns distances into scores as it does for a tensor."""

    def __neg__(self) -> list[Tensor]:
        return [-as_tensor("A list of scores", each) for each in self]


def are_vectors(value: Any) -> bool:
    """Whether it is a list or a tuple with a vector of numbers for each query."""
    return type(value) in (list, tuple) and len(value) > 0 and all(map(_is_vector, value))


def padded_scores(vectors: Sequence[Any]) -> Tensor:
    """B x K, with minus infinity after the end of each list."""
    rows = [as_tensor("A list of scores", each) for each in vectors]
    return _padded([row if row.is_floating_point() else row.float() for row in rows], -math.inf)


def is_ragged(target: Any) -> bool:
    return are_vectors(target) and len(set(map(len, target))) > 1


def padded_marks(vectors: Sequence[Any]) -> Tensor:
    rows = [as_tensor("The targets", each) for each in vectors]
    if not all(map(is_binary, rows)):
        raise ValueError(
            "The targets are lists of different lengths. For a ranker, give each query a 0 or 1 for each of its "
            "candidates. Otherwise pad them to one length, labels with -100 and numbers with NaN."
        )
    return _padded([row.bool() for row in rows], False)


def is_padding(scores: Tensor) -> Tensor:
    return scores <= (torch.finfo(scores.dtype).min if scores.is_floating_point() else -math.inf)


def as_marks(target: Any, shape: Sequence[int], is_flat: bool = False) -> Tensor:
    """B x K: True for the right candidates. `target` has marks, or an index that is negative if none is right.

    `is_flat` says that a target of B x 1 was given as a vector, and so has indices even if K is 1.
    """
    values = padded_marks(target) if is_ragged(target) else torch.atleast_1d(as_tensor("The targets", target))
    queries, width = shape
    if len(values) != queries or values.ndim > 2:
        raise ValueError(
            f"Expected an index for each of {queries} queries, or {queries} x {width} marks, got {tuple(values.shape)}."
        )
    if values.isnan().any():
        raise ValueError("A target is NaN. Give a query with no right candidate the index -1, or no mark.")
    is_column = values.shape[1:] == (1,) and values.dtype != torch.bool and (width > 1 or bool((values < 0).any()))
    if is_flat or values.ndim == 1 or is_column:
        return _of_indices(values.reshape(-1, 1), width)
    if not is_binary(values[is_known(values)]):
        raise ValueError("Marks must be 0 or 1. For graded relevance, say which grades are right, as in y >= 2.")
    marks = values == 1
    if marks[:, width:].any():
        raise ValueError(f"A candidate beyond the {width} that were scored is marked. Cut the marks as the lists are.")
    return torch.cat([marks, marks.new_zeros(queries, max(0, width - marks.shape[1]))], dim=1)[:, :width]


def _of_indices(index: Tensor, width: int) -> Tensor:
    if index.dtype == torch.bool or not is_whole(index) or (index.long() >= width).any():
        raise ValueError(
            f"A target must be the index of a candidate, from 0 to {width - 1}, or a row of marks. If the right answer "
            "is not among a query's candidates, give it the index -1."
        )
    return torch.arange(width, device=index.device) == index.long()


def _is_vector(value: Any) -> bool:
    if isinstance(value, list):
        return all(isinstance(each, Real | np.bool_) for each in value[:1])
    return getattr(value, "ndim", None) == 1


def _padded(rows: list[Tensor], value: float) -> Tensor:
    longest = max(rows, key=len)
    # An empty list may have any type. The extra row makes the result at least one candidate wide.
    rows = [*(row.to(longest) for row in rows), longest.new_zeros(1)]
    return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=value)[:-1]
