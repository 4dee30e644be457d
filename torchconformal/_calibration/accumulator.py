"""Reduce observations as they arrive, so that only the first few thousand are ever held whole."""

from .._checks import NonFiniteError
from .._devices import cpu_by_default
from .._records import columns_of, concatenate, select
from .encoder import RowEncoder
from .options import Options
from .records import Block, Observation

# The encoder is prepared on the pilot: the first this many rows, or fewer if they are very wide.
PILOT_ROWS = 4096
MIN_PILOT_ROWS = 256
PILOT_ELEMENTS = 2**25
# Rows are reduced in blocks of about this size, which spreads the overhead of small batches.
BLOCK_ELEMENTS = 2**19


class RowAccumulator:
    def __init__(self, options: Options) -> None:
        self.options = options
        self._encoder: RowEncoder | None = None
        self._waiting: list[Observation] = []
        self._blocks: list[Block] = []
        self._added = self._reduced = 0

    def add(self, observation: Observation) -> None:
        with cpu_by_default():
            self._waiting.append(observation._replace(position=observation.position + self._added))
            self._added += observation.size
            enough = pilot_rows(observation) if self._encoder is None else block_rows(observation)
            if self._added - self._reduced >= enough:
                self._reduce_waiting()
            elif self._added == observation.size:
                check_setup(self.options, observation)

    def finish(self) -> tuple[RowEncoder, list[Block]]:
        if self._waiting:
            with cpu_by_default():
                self._reduce_waiting()
        if self._encoder is None:
            raise empty_loader_error()
        return self._encoder, self._blocks

    def _reduce_waiting(self) -> None:
        observation = concatenate(self._waiting)
        self._waiting, self._reduced = [], self._added
        if self._encoder is None:
            self._encoder = RowEncoder.prepare(self.options, pilot_of(observation))
        self._blocks += reduce_in_blocks(self._encoder, observation)


def check_setup(options: Options, first: Observation) -> None:
    """Raise now what would otherwise come up after thousands of rows."""
    first = select(first, slice(MIN_PILOT_ROWS))
    try:
        RowEncoder.prepare(options, first).reduce(first)
    except NonFiniteError:
        return  # reported at the end, with the full count


def reduce_in_blocks(encoder: RowEncoder, observation: Observation) -> list[Block]:
    size = block_rows(observation)
    return [
        encoder.reduce(select(observation, slice(start, start + size))) for start in range(0, observation.size, size)
    ]


def pilot_of(observation: Observation) -> Observation:
    return select(observation, observation.position < pilot_rows(observation))


def pilot_rows(observation: Observation) -> int:
    return max(MIN_PILOT_ROWS, min(PILOT_ROWS, PILOT_ELEMENTS // _width(observation)))


def block_rows(observation: Observation) -> int:
    return max(1, BLOCK_ELEMENTS // _width(observation))


def empty_loader_error() -> ValueError:
    return ValueError(
        "There are no calibration samples: the loader is empty or used up, or every label is -100. Pass "
        "held-out batches of (inputs, target)."
    )


def _width(observation: Observation) -> int:
    return sum(column.shape[1:].numel() for column in columns_of(observation))
