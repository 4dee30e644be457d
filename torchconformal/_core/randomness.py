"""Random draws that leave the global generators alone."""

import pickle
import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

# How far a draw moves for each unit of its signal: far enough to spread any usual signal evenly over [0, 1), and
# little enough that the signal's rounding error hardly moves it.
SHIFT_PER_UNIT = 31.4
# SplitMix64 scrambles the multiples of this number, which is 2^64 over the golden ratio.
GOLDEN_STEP = np.uint64(0x9E3779B97F4A7C15)
# Devices without a generator of their own.
HOSTS = ("cpu", "meta")


class Stream(IntEnum):
    """Each use of a seed draws from a stream of its own, so that no two are correlated."""

    HOLDOUT = 1
    CALIBRATION_SCORES = 2
    SERVED_SCORES = 3
    DUAL_LEVELS = 4
    PROJECTION = 5
    PCA = 6
    AUDIT = 7
    SLAB = 8
    FOLDS = 9
    DIFFICULTY = 10
    POSITIONS = 11
    TARGETS = 12
    ROUNDING = 13
    PROBE = 14
    SPLIT = 15
    SELECTION = 16
    TEMPERATURE = 17
    SHIFT = 18
    MONITOR = 19
    RISKS = 20
    PLANNING = 21


def generator(seed: int, stream: Stream) -> np.random.Generator:
    return np.random.default_rng([seed, stream])


def permutation(draws: np.random.Generator, count: int) -> Tensor:
    """As int64, which `one_hot` and `gather` need. NumPy 1 gives int32 on Windows."""
    return torch.from_numpy(draws.permutation(count)).long()


def gaussian(rows: int, columns: int, seed: int, stream: Stream) -> Tensor:
    return torch.from_numpy(generator(seed, stream).standard_normal((rows, columns)))


def fresh_uniform(stream: np.random.Generator, signal: Tensor) -> Tensor:
    """One draw for each entry of `signal`, a number of order 1 that varies from input to input.

    A process that loads a predictor to serve one input always gets the stream's first draw, and a constant
    draw would undercover. So a multiple of the signal is added to the draw, modulo 1. The result is still
    uniform and repeatable, and it differs between inputs.
    """
    draws = torch.from_numpy(stream.random(len(signal))).to(signal.dtype).to(signal.device)
    return (draws + SHIFT_PER_UNIT * signal.nan_to_num(0, 0, 0)).remainder(1)


def uniform_at(position: Tensor, seed: int, stream: Stream) -> Tensor:
    """The stream's draws at these positions: a row's draw does not depend on batching or sharding."""
    first, last = int(position.min()), int(position.max())
    bits = np.random.PCG64([seed, stream]).advance(first)
    return torch.from_numpy(np.random.Generator(bits).random(last - first + 1))[position - first]


def is_held_out(identity: Tensor, seed: int) -> Tensor:
    """A coin for each position or cluster id, whichever batch or process it turns up in.

    The coins are independent. Halves of consecutive pairs would be more even, but of sorted data they are near copies.
    """
    start = generator(seed, Stream.HOLDOUT).integers(2**63, dtype=np.uint64)
    return torch.from_numpy(scrambled(identity.numpy().astype(np.uint64) * GOLDEN_STEP + start) >= 2**63)


def random_keys(sample: Tensor, position: Tensor | None, seed: int, stream: Stream) -> Tensor:
    """A random int64 for each sample, or for each of its positions, whichever batch or process it turns up in."""
    bits = scrambled(
        sample.numpy().astype(np.uint64) * GOLDEN_STEP + generator(seed, stream).integers(2**63, dtype=np.uint64)
    )
    if position is not None:
        bits = scrambled(position.numpy().astype(np.uint64) * GOLDEN_STEP + bits)
    return torch.from_numpy(bits.view(np.int64))


def scrambled(bits: np.ndarray) -> np.ndarray:
    """Unsigned 64-bit numbers that look random, by the mixing steps of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits


def state_of_generators(devices: Iterable[torch.device]) -> object:
    """Of the global generators on the host and on these devices. It changes with any draw, and waits for no device."""
    states = [torch.get_rng_state()]
    states += [torch.get_device_module(each).get_rng_state(each) for each in devices if each.type not in HOSTS]
    return random.getstate(), pickle.dumps(np.random.get_state()), [state.numpy().tobytes() for state in states]


@contextmanager
def preserved_random_state(device: torch.device) -> Iterator[None]:
    """Iterating a DataLoader draws from the global generators, which would change later training."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    is_host = device.type in HOSTS
    try:
        with torch.random.fork_rng([] if is_host else [device], device_type="cpu" if is_host else device.type):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
