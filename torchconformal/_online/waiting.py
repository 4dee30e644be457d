"""The rows that have been served, and whose truth has not all come."""

import threading
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from .._inputs.identifiers import Keys
from .._storable import State
from .adapter import Kept

MAX_ROWS = 1_000_000
MAX_BYTES = 2**31
# An update may repeat the id of one of this many rows that have left, or of any in the update before it.
REMEMBERED_IDS = 1000


@dataclass(slots=True, eq=False)
class Row:
    id: int | None
    series: int | None
    is_open: np.ndarray  # which entries of its truth have yet to come
    tokens: np.ndarray  # a language model's input, by which unshifted labels show; otherwise empty
    kept: Kept

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.is_open, self.tokens, *self.kept

    @property
    def bytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)


@dataclass(eq=False)
class LastCall:
    rows: list[Row]
    has_update: bool = False


class Waiting:
    """A row without an id can be answered only until its thread's next call, and is forgotten then."""

    def __init__(self) -> None:
        self._rows: OrderedDict[int, Row] = OrderedDict()
        self._gone: OrderedDict[int, None] = OrderedDict()
        self._bytes, self._latest = 0, LastCall([])
        self._of_thread = threading.local()

    def __len__(self) -> int:
        return len(self._rows) + sum(row.id is None and bool(row.is_open.any()) for row in self._latest.rows)

    def check_new(self, ids: Keys) -> None:
        seen = set()
        for place, key in enumerate(ids.numbers):
            if key in seen or key in self._rows:
                raise ValueError(
                    f"The sample id {ids.name(place)} is given twice, or its row is still waiting for its truth. Each "
                    "row needs an id of its own, also across series, such as f'{series} {time}'."
                )
            seen.add(key)

    def add(self, rows: list[Row]) -> list[Row]:
        """Returns the oldest rows, if they had to make room. Those of this call never do."""
        self._latest = self._of_thread.call = LastCall(rows)
        self._hold(rows)
        dropped, own = [], sum(row.id is not None for row in rows)
        while len(self._rows) > own and (len(self._rows) > MAX_ROWS or self._bytes > MAX_BYTES):
            dropped.append(next(iter(self._rows.values())))
            self._release(dropped[-1])
        self._forget(keep=len(dropped))
        return dropped

    def last_call(self) -> LastCall:
        """The latest; but a thread that has yet to answer its own call means that one."""
        own: LastCall = getattr(self._of_thread, "call", self._latest)
        if own is not self._latest and own.has_update and any(row.is_open.any() for row in own.rows):
            raise ValueError(
                "This update could be for the rest of this thread's last call, or for another thread's later one. Pass "
                "sample_ids to both the call and the update."
            )
        call = self._latest if own.has_update else own
        if not call.rows:
            raise ValueError("No rows have been served, so there is nothing to update. Call online(x) first.")
        return call

    def find(self, ids: Keys) -> list[Row | None]:
        """None stands for a row that has left."""
        for place, key in enumerate(ids.numbers):
            if key not in self._rows and key not in self._gone:
                raise ValueError(
                    f"The sample id {ids.name(place)} is unknown: no row was served with it, or that row was answered "
                    "or dropped long ago. Pass the ids that were given to online(x, sample_ids=...)."
                )
        return list(map(self._rows.get, ids.numbers))

    def tidy(self, rows: list[Row], ids: Keys | None) -> None:
        """After an update of these rows, let go of those that are fully answered."""
        for row in rows:
            if row.id is not None and self._rows.get(row.id) is row and not row.is_open.any():
                self._release(row)
        for key in ids.numbers if ids else ():
            if key in self._gone:
                self._gone.move_to_end(key)
        self._forget(keep=len(ids.numbers if ids else rows))

    def to_state(self) -> State:
        rows = list(dict.fromkeys([*self._rows.values(), *self._latest.rows]))
        place = {row: place for place, row in enumerate(rows)}
        return {
            "ids": [row.id for row in rows],
            "series": [row.series for row in rows],
            "arrays": [_packed(arrays) for arrays in zip(*(row.arrays for row in rows), strict=True)],
            "held": len(self._rows),
            "latest": [place[row] for row in self._latest.rows],
            "gone": torch.tensor(list(self._gone), dtype=torch.int64, device="cpu"),
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        parts = zip(state["ids"], state["series"], *map(_unpacked, state["arrays"]), strict=True)
        rows = [Row(key, series, is_open, tokens, tuple(kept)) for key, series, is_open, tokens, *kept in parts]
        waiting = cls()
        waiting._hold(rows[: state["held"]])
        waiting._latest = LastCall([rows[place] for place in state["latest"]])
        waiting._gone = OrderedDict.fromkeys(state["gone"].tolist())
        return waiting

    def _hold(self, rows: list[Row]) -> None:
        for row in rows:
            if row.id is not None:
                self._rows[row.id] = row
                self._gone.pop(row.id, None)
                self._bytes += row.bytes

    def _release(self, row: Row) -> None:
        assert row.id is not None
        del self._rows[row.id]
        self._gone[row.id] = None
        self._bytes -= row.bytes

    def _forget(self, keep: int) -> None:
        while len(self._gone) > max(keep, REMEMBERED_IDS):
            self._gone.popitem(last=False)


def _packed(arrays: Any) -> State:
    """As two tensors, which load far faster than one for each row."""
    values, shapes = np.concatenate([array.ravel() for array in arrays]), np.array([array.shape for array in arrays])
    return {"values": torch.from_numpy(values), "shapes": torch.from_numpy(shapes)}


def _unpacked(packed: State) -> list[np.ndarray]:
    shapes = packed["shapes"].cpu().numpy()
    pieces = np.split(packed["values"].cpu().numpy(), shapes.prod(1).cumsum()[:-1])
    return [piece.reshape(shape).copy() for piece, shape in zip(pieces, shapes.tolist(), strict=True)]
