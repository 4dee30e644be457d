"""Replay a stream of samples whose truth is already known, as if it came late."""

from collections import defaultdict
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from ..._core.checks import check_count
from ..._core.convert.arrays import as_tensor
from ..._core.convert.identifiers import Keys
from .adapter import OnlineBatch
from .state import OnlineState
from .waiting import Row

# The first rows of a backtest are enough to tell, and so are this many numbers.
MAX_ROWS, MAX_NUMBERS = 2000, 2**20
# An overlap counts only if it differs from the one before, and this many must. Constant data matches anyhow.
MIN_DISTINCT = 8


class Windows:
    def __init__(self) -> None:
        self._by_series: defaultdict[int | None, list[tuple[int, np.ndarray]]] = defaultdict(list)
        self._rows = 0

    def add(self, series: int | None, truth: np.ndarray) -> None:
        if truth.size > 1 and self._rows < min(MAX_ROWS, MAX_NUMBERS // truth.size):
            self._by_series[series].append((self._rows, truth))
        self._rows += 1

    def warning(self, delays: np.ndarray | int) -> str | None:
        """If the windows overlap, and some step's truth would be handed in before its time."""
        pairs = [pair for rows in self._by_series.values() for pair in pairwise(rows)]
        if len(pairs) < MIN_DISTINCT:
            return None
        earlier, later = (np.stack([pair[place][1] for pair in pairs]) for place in (0, 1))
        gap, shape = int(np.median([second[0] - first[0] for first, second in pairs])), earlier.shape[1:]
        for axis, steps in enumerate(shape):
            first, second = (np.moveaxis(each, axis + 1, 1) for each in (earlier, later))
            stride = next((stride for stride in range(1, steps) if _match(first[:, stride:], second[:, :-stride])), 0)
            trailing = len(shape) - axis - 1
            needed = gap * (1 + np.arange(steps) // max(1, stride)).reshape(-1, *[1] * trailing)
            if stride and (delays < needed).any():
                code = f"1 + torch.arange({steps})" + f"[:{', None' * trailing}]" * bool(trailing)
                code += f" // {stride}" * (stride > 1)
                return (
                    "The targets are overlapping windows, so with this delay the backtest learns from the future, and "
                    f"its intervals are too narrow. Pass delay={code if gap == 1 else f'{gap} * ({code})'}."
                )
        return None


def _match(first: np.ndarray, second: np.ndarray) -> bool:
    """Nearly all must match. A few do not where one series ends and the next begins."""
    is_match = ((first == second) | np.isnan(first) | np.isnan(second)).reshape(len(first), -1).all(1)
    varies = np.nan_to_num(first[1:]) != np.nan_to_num(first[:-1])
    is_telling = varies.reshape(len(varies), -1).any(1)
    return bool(is_telling.sum() >= MIN_DISTINCT and is_match[1:][is_telling].mean() > 0.9)


class Backtest:
    """Row `t` is served knowing the truth of the rows up to `t - t % every - delay`."""

    def __init__(self, state: OnlineState, delay: Any, every: int) -> None:
        self._delay, self._every = _checked(delay), check_count("every", every)
        self._state, self._time, self._windows = state.for_backtest(), 0, Windows()
        self._shape: tuple[int, ...] = ()  # of one row's truth
        self._due: defaultdict[int, list[tuple[Row, np.ndarray]]] = defaultdict(list)

    def serve(self, batch: OnlineBatch, targets: Tensor, series: Keys | None) -> Any:
        state, samples = self._state, len(batch.calibrated)
        self._shape, names = batch.shape, state.names_for(series, samples)
        truths, delays = state.truths(targets, samples, batch.shape, batch.tokens), self._delays(batch.shape)
        for sample, truth in enumerate(truths):
            for row, arrived in self._due.pop(self._time, ()):
                state.learn(row, arrived)
            self._schedule(state.serve_row(batch, sample, names[sample]), truth, delays)
            self._time += 1
            if not (state.adapter.pools_entries or state.adapter.task.has_lists):
                self._windows.add(names[sample], truth)
        return state.adapter.finish(batch)

    def warning(self) -> str | None:
        return self._windows.warning(self._delays(self._shape))

    def _schedule(self, row: Row, truth: np.ndarray, delays: np.ndarray | int) -> None:
        arrival = -(-(self._time + delays) // self._every) * self._every
        if isinstance(arrival, int):
            self._due[arrival].append((row, truth))
            return
        for time in np.unique(arrival).tolist():
            self._due[time].append((row, np.where(arrival == time, truth, np.nan)))

    def _delays(self, shape: tuple[int, ...]) -> np.ndarray | int:
        if self._delay.size == 1:
            return int(self._delay.item())
        try:
            return np.broadcast_to(self._delay, shape)
        except ValueError:
            raise ValueError(
                f"delay has shape {self._delay.shape}, which does not broadcast to one row of targets, {shape}."
            ) from None


def _checked(delay: Any) -> np.ndarray:
    values = as_tensor("delay", delay).cpu().double().numpy()
    if not (np.isfinite(values) & (values >= 1) & (values == values.round())).all():
        raise ValueError(
            f"delay must be whole numbers of rows, at least 1, got {delay!r}. With 0, a row would know its own truth."
        )
    return values.astype(np.int64)
