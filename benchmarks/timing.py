"""Timing, and the data that the solver benchmarks share."""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch

QUANTILE = 0.9


class Row(NamedTuple):
    work: str
    ours: str
    beside: str
    ours_is: str


def seconds(*works: Callable[[], object], repeats: int) -> list[float]:
    """The median time of each. They take turns, so that a drift in the machine's speed hits all alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(repeats):
        for work, taken in zip(works, times, strict=True):
            start = time.perf_counter()
            work()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken) for taken in times]


@contextmanager
def one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            yield
    finally:
        torch.set_num_threads(threads)


def on_all_and_one(work: Callable[[], object], repeats: int) -> list[float]:
    """Our time on all threads, and on one, which is what the peers use."""
    (on_all,) = seconds(work, repeats=repeats)
    with one_thread():
        return [on_all, *seconds(work, repeats=repeats)]


def duration(value: float) -> str:
    unit, factor = ("s", 1) if value >= 1 else ("ms", 1e3) if value >= 1e-3 else ("µs", 1e6)
    return f"{float(f'{value * factor:.3g}'):g} {unit}"


def relative(ours: float, theirs: float, more: str = "slower", less: str = "faster") -> str:
    """A ratio that says its direction."""
    ratio = max(ours / theirs, theirs / ours)
    return f"{ratio:,.{int(ratio < 100)}f}x {more if ours > theirs else less}"


def timed(work: str, ours: float, beside: str, theirs: float) -> Row:
    return Row(work, duration(ours), f"{beside} {duration(theirs)}", relative(ours, theirs))


def sized(work: str, megabytes: float, beside: str, theirs: float) -> Row:
    ratio = relative(megabytes, theirs, "larger", "smaller")
    return Row(work, f"{megabytes:,.0f} MB", f"{beside} {theirs:,.0f} MB", ratio)


def speedup(work: str, ours: list[float], peer: str, theirs: float) -> Row:
    ratios = [relative(each, theirs) for each in ours]
    return Row(work, " / ".join(map(duration, ours)), f"{peer} {duration(theirs)}", " / ".join(ratios))


def sample(n: int, d: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian features (d with the intercept), and positive scores whose centre and spread depend on them."""
    generator = np.random.default_rng(seed)
    features = generator.standard_normal((n, d - 1))
    trend = features @ np.full(d - 1, d**-0.5)
    return features, np.abs(5 + trend + generator.standard_normal(n) * np.exp(0.3 * features[:, 0]))
