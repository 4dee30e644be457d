"""The trackers of all series. Copies share them until one changes, so a backtest or a save costs little."""

import copy
from collections.abc import Callable
from dataclasses import fields
from typing import Any, Self

import numpy as np
import torch

from ..._core.storage.storable import State
from .scales import Scale

SeriesKey = int | tuple[int | None, int] | None
"""A series' id. A selector's group or class, or a group too rare in calibration, has its own: (series, group)."""


class AllSeries:
    def __init__(self, new_trackers: Callable[[], list[Any]]) -> None:
        self._new_trackers, self._untrained = new_trackers, new_trackers()
        self._trackers: dict[SeriesKey, list[Any]] = {}
        self._unshared: set[SeriesKey] = set()

    def __contains__(self, key: object) -> bool:
        return key in self._trackers

    def to_read(self, key: SeriesKey) -> list[Any]:
        return self._trackers.get(key, self._untrained)

    def to_change(self, key: SeriesKey) -> list[Any]:
        if key not in self._unshared:
            self._trackers[key] = [tracker.copy() for tracker in self.to_read(key)]
            self._unshared.add(key)
        return self._trackers[key]

    def copy(self) -> Self:
        other = copy.copy(self)
        other._trackers, other._unshared, self._unshared = dict(self._trackers), set(), set()
        return other

    def forget(self, names: set[int]) -> None:
        for key in [key for key in self._trackers if series_of(key) in names]:
            del self._trackers[key]
            self._unshared.discard(key)

    def to_state(self) -> State:
        trackers = [tracker for each in self._trackers.values() for tracker in each]
        names = [field.name for field in fields(trackers[0])] if trackers else []
        columns = {name: torch.from_numpy(np.array([getattr(each, name) for each in trackers])) for name in names}
        return {"series": list(self._trackers), "trackers": columns}

    def restore(self, state: State) -> None:
        self._trackers = {key: self._new_trackers() for key in state["series"]}
        trackers = [tracker for each in self._trackers.values() for tracker in each]
        for field in fields(trackers[0]) if trackers else ():
            for tracker, value in zip(trackers, state["trackers"][field.name].tolist(), strict=True):
                setattr(tracker, field.name, list(map(Scale._make, value)) if field.name == "scales" else value)


def series_of(key: SeriesKey) -> int | None:
    return key[0] if isinstance(key, tuple) else key
