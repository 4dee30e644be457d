"""Reduce rows as they arrive, so that only the first few thousand are ever held whole."""

import torch

from .._checks import NonFiniteError
from .._devices import cpu_by_default
from .encoder import Encoder, Reduced
from .observer import Rows, concatenate, select
from .options import Options

# The encoder is prepared on the first rows: this many, or fewer if they are very wide.
PILOT_ROWS = 4096
MIN_PILOT_ROWS = 256
PILOT_ELEMENTS = 2**25
# Rows are reduced in blocks of about this size, which spreads the overhead of small batches.
BLOCK_ELEMENTS = 2**19


class Collector:
    def __init__(self, options: Options) -> None:
        self.options = options
        self._encoder: Encoder | None = None
        self._waiting: list[Rows] = []
        self._reduced: list[Reduced] = []
        self._seen = self._done = 0

    def add(self, rows: Rows) -> None:
        count = len(rows["batch"])
        with cpu_by_default():
            self._waiting.append({**rows, "position": torch.arange(self._seen, self._seen + count)})
            self._seen += count
            enough = pilot_rows(rows) if self._encoder is None else block_rows(rows)
            if self._seen - self._done >= enough:
                self._flush()
            elif self._seen == count:
                check_setup(self.options, rows)

    def finish(self) -> tuple[Encoder, list[Reduced]]:
        if self._waiting:
            with cpu_by_default():
                self._flush()
        if self._encoder is None:
            raise empty_loader_error()
        return self._encoder, self._reduced

    def _flush(self) -> None:
        rows = concatenate(self._waiting)
        self._waiting, self._done = [], self._seen
        if self._encoder is None:
            self._encoder = Encoder.prepare(self.options, pilot_of(rows))
        self._reduced += reduce_in_blocks(self._encoder, rows)


def check_setup(options: Options, rows: Rows) -> None:
    """Raise now what would otherwise come up after thousands of rows."""
    rows = {**rows, "position": torch.arange(len(rows["batch"]))}
    rows = select(rows, rows["position"][:MIN_PILOT_ROWS])
    try:
        Encoder.prepare(options, rows).reduce(rows)
    except NonFiniteError:
        return  # reported at the end, with the full count


def reduce_in_blocks(encoder: Encoder, rows: Rows) -> list[Reduced]:
    size = block_rows(rows)
    starts = range(0, len(rows["batch"]), size)
    return [encoder.reduce({name: column[start : start + size] for name, column in rows.items()}) for start in starts]


def pilot_of(rows: Rows) -> Rows:
    return select(rows, rows["position"] < pilot_rows(rows))


def pilot_rows(rows: Rows) -> int:
    return max(MIN_PILOT_ROWS, min(PILOT_ROWS, PILOT_ELEMENTS // _width(rows)))


def block_rows(rows: Rows) -> int:
    return max(1, BLOCK_ELEMENTS // _width(rows))


def empty_loader_error() -> ValueError:
    return ValueError(
        "There are no calibration samples: the loader is empty or used up, or every label is -100. Pass "
        "held-out batches of (inputs, target)."
    )


def _width(rows: Rows) -> int:
    return sum(column.shape[1:].numel() for name, column in rows.items() if name != "position")
