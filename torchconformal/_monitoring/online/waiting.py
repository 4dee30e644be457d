"""The rows that have been served, and whose truth has not all come."""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
import torch

from ..._core.convert.identifiers import Keys
from ..._core.storage.storable import State
from .adapter import Kept
from .series import SeriesKey, series_of

MAX_ROWS = 1_000_000
MAX_BYTES = 2**31
# What Python takes for a row and its place in the queue, and for each array beside its numbers.
BYTES_PER_ROW, BYTES_PER_ARRAY = 300, 120
# An update may repeat the id of one of this many rows that have left, or of any in the update before it.
REMEMBERED_IDS = 1000
# NumPy holds Python's lock while it joins arrays, so a save joins this many at a time and lets other threads serve.
PACKED_AT_ONCE = 10_000


class Contents(NamedTuple):
    """A row's arrays. They are replaced and never written to, so a save can read them while updates go on."""

    is_open: np.ndarray  # which entries of its truth have yet to come
    tokens: np.ndarray  # a language model's input, by which unshifted labels show; otherwise empty
    given: np.ndarray  # some entries of the truth that has come, by which a corrected label shows; empty at first
    kept: Kept

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return *self[:3], *self.kept


@dataclass(slots=True, eq=False)
class Row:
    id: int | None
    series: SeriesKey
    contents: Contents
    is_unbounded: bool = False  # it was served an infinite threshold, in place of the one that it kept
    label_number: int = -1  # how many labels the tally had before this row's first, if that is known
    bytes: int = 0  # as counted when it began to wait

    @property
    def is_open(self) -> np.ndarray:
        return self.contents.is_open


@dataclass(eq=False)
class LastCall:
    rows: list[Row]
    has_update: bool = False


class Snapshot(NamedTuple):
    """The waiting rows at one moment. Taking it is quick, and the slow part needs no lock."""

    rows: list[Row]  # those with ids, and then the others of the last call
    contents: list[Contents]
    held: int
    latest: list[Row]
    gone: dict[int, Row | None]
    has_dropped: bool

    def to_state(self) -> State:
        place = {row: place for place, row in enumerate(self.rows)}
        answered = [row for row in self.gone.values() if row is not None]
        gone = {
            "ids": torch.tensor(list(self.gone), dtype=torch.int64, device="cpu"),
            "answered": [row.id for row in answered],
            "shapes": [row.is_open.shape for row in answered],
            "arrays": _packed([row.contents.arrays[1:3] for row in answered]),
        }
        return {
            "ids": [row.id for row in self.rows],
            "series": [row.series for row in self.rows],
            "unbounded": [row.is_unbounded for row in self.rows],
            "label_numbers": [row.label_number for row in self.rows],
            "arrays": _packed([each.arrays for each in self.contents]),
            "held": self.held,
            "latest": [place[row] for row in self.latest],
            "gone": gone,
            "has_dropped": self.has_dropped,
        }


class Waiting:
    """A row without an id can be answered only until its thread's next call, and is forgotten then."""

    def __init__(self) -> None:
        self._rows: OrderedDict[int, Row] = OrderedDict()
        self._gone: OrderedDict[int, Row | None] = OrderedDict()  # None for a row that left unanswered
        self._bytes, self._latest, self._has_dropped = 0, LastCall([]), False
        self._of_thread = threading.local()

    def __len__(self) -> int:
        return len(self._rows) + sum(row.id is None and bool(row.is_open.any()) for row in self._latest.rows)

    def __contains__(self, key: object) -> bool:
        return key in self._rows or key in self._gone

    def check_new(self, ids: Keys) -> None:
        outputs = set()
        for place, key in enumerate(ids.numbers):
            if key in outputs or key in self._rows:
                raise ValueError(
                    f"The sample id {ids.name(place)} is given twice, or its row is still waiting for its truth. Each "
                    "row needs an id of its own, also across series, such as the tuple (series, time)."
                )
            outputs.add(key)

    def add(self, rows: list[Row]) -> list[Row]:
        """Returns the oldest rows, if they had to make room. Those of this call never do."""
        self._latest = self._of_thread.call = LastCall(rows)
        self._hold(rows)
        dropped, own = [], sum(row.id is not None for row in rows)
        while len(self._rows) > own and (len(self._rows) > MAX_ROWS or self._bytes > MAX_BYTES):
            dropped.append(next(iter(self._rows.values())))
            self._release(dropped[-1], is_answered=False)
            self._has_dropped = True
        self._forget(keep=len(dropped))
        return dropped

    def drop_series(self, names: set[int]) -> None:
        for row in [row for row in self._rows.values() if series_of(row.series) in names]:
            self._release(row, is_answered=False)
        for row in self._latest.rows:
            if series_of(row.series) in names:
                row.contents = row.contents._replace(is_open=np.zeros_like(row.is_open))
        self._forget(keep=0)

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

    def find(self, ids: Keys) -> tuple[list[Row | None], list[int]]:
        """Each id's row, or None if it is gone; and the places of the ids that are not known at all.

        Those are an error, unless rows have been dropped: the user cannot know which, and their ids are not all kept.
        """
        unknown = [place for place, key in enumerate(ids.numbers) if key not in self]
        if unknown and not self._has_dropped:
            raise ValueError(
                f"The sample id {ids.name(unknown[0])} is unknown: no row was served with it, or that row was answered "
                "long ago. Pass the ids that were given to online(x, sample_ids=...)."
            )
        return [self._rows.get(key) or self._gone.get(key) for key in ids.numbers], unknown

    def tidy(self, rows: list[Row], ids: Keys | None) -> None:
        """After an update of these rows, let go of those that are fully answered."""
        for row in rows:
            if row.id is not None and self._rows.get(row.id) is row and not row.is_open.any():
                self._release(row, is_answered=True)
        for key in ids.numbers if ids else ():
            if key in self._gone:
                self._gone.move_to_end(key)
        self._forget(keep=len(ids.numbers if ids else rows))

    def snapshot(self) -> Snapshot:
        latest = self._latest.rows
        rows = [*self._rows.values(), *(row for row in latest if row.id is None or self._rows.get(row.id) is not row)]
        contents = [row.contents for row in rows]
        return Snapshot(rows, contents, len(self._rows), latest, dict(self._gone), self._has_dropped)

    @classmethod
    def from_state(cls, state: State) -> Self:
        columns = (state[name] for name in ("ids", "series", "unbounded", "label_numbers"))
        parts = zip(*columns, _unpacked(state["arrays"]), strict=True)
        rows = [
            Row(key, series, Contents(is_open, tokens, given, tuple(kept)), is_unbounded, label_number)
            for key, series, is_unbounded, label_number, (is_open, tokens, given, *kept) in parts
        ]
        waiting, gone = cls(), state["gone"]
        waiting._hold(rows[: state["held"]])
        waiting._latest = LastCall([rows[place] for place in state["latest"]])
        waiting._gone, waiting._has_dropped = OrderedDict.fromkeys(gone["ids"].tolist()), state["has_dropped"]
        for key, shape, arrays in zip(gone["answered"], gone["shapes"], _unpacked(gone["arrays"]), strict=True):
            waiting._gone[key] = _answered(key, shape, *arrays)
        return waiting

    def _hold(self, rows: list[Row]) -> None:
        for row in rows:
            if row.id is not None:
                self._rows[row.id] = row
                self._gone.pop(row.id, None)
                row.bytes = BYTES_PER_ROW + sum(
                    BYTES_PER_ARRAY + each.nbytes for each in row.contents.arrays if each.size
                )
                self._bytes += row.bytes

    def _release(self, row: Row, is_answered: bool) -> None:
        assert row.id is not None
        del self._rows[row.id]
        self._gone[row.id] = _answered(row.id, row.is_open.shape, *row.contents[1:3]) if is_answered else None
        self._bytes -= row.bytes

    def _forget(self, keep: int) -> None:
        while len(self._gone) > max(keep, REMEMBERED_IDS):
            self._gone.popitem(last=False)


def _answered(key: int, shape: tuple[int, ...], tokens: np.ndarray, given: np.ndarray) -> Row:
    """What is remembered of a row that has had all its truth: only enough to notice a correction."""
    return Row(key, None, Contents(_closed(shape), tokens, given, ()))


@lru_cache
def _closed(shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(False, shape)


def _packed(rows: Sequence[Sequence[np.ndarray]]) -> list[State]:
    """Each column of arrays as two tensors, which load far faster than one for each row."""
    columns = []
    for column in range(len(rows[0]) if rows else 0):
        values, shapes = [], []
        for start in range(0, len(rows), PACKED_AT_ONCE):
            arrays = [row[column] for row in rows[start : start + PACKED_AT_ONCE]]
            values.append(np.concatenate(arrays, axis=None))
            shapes.append(np.array([array.shape for array in arrays], dtype=np.int64))
        joined = (torch.from_numpy(np.concatenate(parts)) for parts in (values, shapes))
        columns.append(dict(zip(("values", "shapes"), joined, strict=True)))
    return columns


def _unpacked(columns: list[State]) -> list[tuple[np.ndarray, ...]]:
    """The arrays of each row."""
    unpacked = []
    for packed in columns:
        shapes = packed["shapes"].cpu().numpy()
        pieces = np.split(packed["values"].cpu().numpy(), shapes.prod(1).cumsum()[:-1])
        unpacked.append([piece.reshape(shape).copy() for piece, shape in zip(pieces, shapes.tolist(), strict=True)])
    return list(zip(*unpacked, strict=True))
