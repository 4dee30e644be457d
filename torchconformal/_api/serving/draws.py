"""The random draws behind the randomised scores of one call."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.randomness import fresh_uniform


class ChunkDraws(NamedTuple):
    signal: Tensor  # a number for each row, by which the same inputs are recognised
    uniform: Tensor


class CallDraws:
    """Gives each chunk of logits its uniform draws, B x 1.

    Sets and p-values of the same inputs, asked for one right after the other, share their draws so that they agree.
    """

    def __init__(self, stream: np.random.Generator, for_p_values: bool, last: "CallDraws | None") -> None:
        self._stream, self._for_p_values, self._chunks = stream, for_p_values, 0
        self._made: dict[int, ChunkDraws] = {}  # by the chunk's number
        self._shared = last._made if last is not None and last._for_p_values != for_p_values else {}

    def __call__(self, logits: Tensor) -> Tensor:
        number, self._chunks = self._chunks, self._chunks + 1
        signal, shared = logits.topk(2).values.diff()[:, 0], self._shared.get(number)
        if shared is not None and torch.equal(shared.signal.cpu(), signal.cpu()):
            return shared.uniform.to(signal.device)
        uniform = fresh_uniform(self._stream, signal)[:, None]
        self._made[number] = ChunkDraws(signal, uniform)
        return uniform


def draw_in_graph(logits: Tensor) -> Tensor:
    """A compiled or exported graph can only draw from its runtime's generator."""
    return torch.rand_like(logits[:, :1], dtype=torch.float32).to(logits.dtype)
