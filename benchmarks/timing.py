"""Timing, and the data that the solver benchmarks share."""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

QUANTILE = 0.9


class Row(NamedTuple):
    work: str
    ours: str
    beside: str
    ratio: str


def seconds(*works: Callable[[], object], repeats: int) -> list[float]:
    """The median time of each. They take turns, so that a drift in the machine's speed hits all alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(repeats):
        for work, taken in zip(works, times, strict=True):
            start = time.perf_counter()
            work()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken) for taken in times]


def duration(value: float) -> str:
    unit, factor = ("s", 1) if value >= 1 else ("ms", 1e3) if value >= 1e-3 else ("µs", 1e6)
    return f"{float(f'{value * factor:.3g}'):g} {unit}"


def speedup(work: str, ours: float, peer: str, theirs: float) -> Row:
    ratio = theirs / ours
    return Row(work, duration(ours), f"{peer} {duration(theirs)}", f"{ratio:,.{int(ratio < 100)}f}x")


def sample(n: int, d: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian features (d with the intercept), and positive scores whose centre and spread depend on them."""
    generator = np.random.default_rng(seed)
    features = generator.standard_normal((n, d - 1))
    trend = features @ np.full(d - 1, d**-0.5)
    return features, np.abs(5 + trend + generator.standard_normal(n) * np.exp(0.3 * features[:, 0]))
