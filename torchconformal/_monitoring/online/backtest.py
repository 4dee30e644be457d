"""Serve rows whose truth is at hand as if it came late."""

from collections import defaultdict
from typing import Any

import numpy as np
from torch import Tensor

from ..._core.checks import check_count
from ..._core.convert.arrays import as_tensor
from ..._core.convert.identifiers import Keys
from ..._tasks.results.types import Sets
from .adapter import OnlineBatch
from .overlap import Windows
from .state import OnlineState
from .waiting import Row


class Backtest:
    """Row `t` is served knowing the truth of the rows up to `t - t % every - delay`."""

    def __init__(self, state: OnlineState, delay: Any, every: int) -> None:
        self._delay, self._every = _checked(delay), check_count("every", every)
        self._state, self._time, self._windows = state.for_backtest(), 0, Windows()
        self._shape: tuple[int, ...] = ()  # of one row's truth
        self._due: defaultdict[int, list[tuple[Row, np.ndarray]]] = defaultdict(list)

    def serve(self, batch: OnlineBatch, targets: Tensor, series: Keys | None) -> Sets:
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
