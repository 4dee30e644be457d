"""Messages between ranks in the middle of a pass, where a collective could hang.

Ranks reach any point of a pass at different batches, or never, and a step may call collectives of its own in between.
So these messages go through the process group's key-value store, where nobody has to wait for them.
"""

import pickle
import uuid
from collections.abc import Generator
from typing import Any

from ..._core.torch_private import key_value_store
from .ranks import Ranks

# The store refuses values of more than 8 MiB.
CHUNK_BYTES = 2**22


class Mailbox:
    """Opening one is a collective."""

    def __init__(self, ranks: Ranks) -> None:
        self.rank = ranks.rank
        self._addresses = ranks.share(f"torchconformal/{uuid.uuid4().hex}")
        self._store = key_value_store()
        self._alarm = f"{self._addresses[0]}/alarm"
        self._written: list[str] = []

    @property
    def timeout(self) -> float:
        """The process group's, in seconds."""
        return float(self._store.timeout.total_seconds())

    def to_first(self, topic: str, value: Any) -> Generator[None, None, list[Any]]:
        """Rank 0 gets every rank's value, and yields for as long as one is missing. The others get nothing."""
        if self.rank != 0:
            self._post(topic, value)
            return []
        values = [value]
        for address in self._addresses[1:]:
            values.append((yield from self._receive(f"{address}/{topic}")))
        return values

    def from_first(self, topic: str, value: Any) -> Generator[None, None, Any]:
        """Every rank gets rank 0's value, and yields until it has come."""
        if self.rank != 0:
            return (yield from self._receive(f"{self._addresses[0]}/{topic}"))
        self._post(topic, value)
        return value

    def raise_alarm(self) -> None:
        self._write(self._alarm, b"1")

    def has_alarm(self) -> bool:
        return bool(self._store.check([self._alarm]))

    def clear(self) -> None:
        """Call this after a collective, so that no rank is still reading."""
        while self._written:
            self._store.delete_key(self._written.pop())

    def _post(self, topic: str, value: Any) -> None:
        key, data = f"{self._addresses[self.rank]}/{topic}", pickle.dumps(value)
        starts = range(0, len(data), CHUNK_BYTES)
        for number, start in enumerate(starts):
            self._write(f"{key}/{number}", data[start : start + CHUNK_BYTES])
        self._write(key, str(len(starts)).encode())  # last, since it says that the message is whole

    def _receive(self, key: str) -> Generator[None, None, Any]:
        while not self._store.check([key]):
            yield
        chunks = [self._store.get(f"{key}/{number}") for number in range(int(self._store.get(key)))]
        return pickle.loads(b"".join(chunks))

    def _write(self, key: str, data: bytes) -> None:
        self._store.set(key, data)
        self._written.append(key)
