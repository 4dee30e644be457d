"""Reduce observations as they arrive, so that only the first few thousand are ever held whole."""

from itertools import groupby

from .._checks import NonFiniteError
from .._devices import cpu_by_default
from .._records import columns_of, concatenate, select
from .encoder import RowEncoder
from .options import Options
from .records import Block, Observation

# The encoder is prepared on the pilot: the first this many rows, or fewer if they are very wide.
PILOT_ROWS = 4096
MIN_PILOT_ROWS = 16
PILOT_ELEMENTS = 2**25
# The first batch is tried on this many rows.
TRIAL_ROWS = 256
# Rows are reduced in blocks of about this size, which spreads the overhead of small batches.
BLOCK_ELEMENTS = 2**19


class RowAccumulator:
    def __init__(self, options: Options) -> None:
        self.options = options
        self._encoder: RowEncoder | None = None
        self._waiting: list[Observation] = []
        self._blocks: list[Block] = []
        self._samples = self._waiting_rows = 0

    def add(self, observation: Observation) -> None:
        with cpu_by_default():
            is_first = self._samples == 0
            self._waiting.append(observation.at(observation.origin.position + self._samples))
            self._samples += observation.samples
            self._waiting_rows += observation.size
            enough = pilot_rows(observation) if self._encoder is None else block_rows(observation)
            if self._waiting_rows >= enough:
                self._reduce_waiting()
            elif is_first:
                check_setup(self.options, observation)

    def finish(self) -> tuple[RowEncoder, list[Block]]:
        if self._waiting:
            with cpu_by_default():
                self._reduce_waiting()
        if self._encoder is None:
            raise empty_loader_error()
        return self._encoder, self._blocks

    def _reduce_waiting(self) -> None:
        runs = joined_runs(self._waiting)
        self._waiting, self._waiting_rows = [], 0
        if self._encoder is None:
            self._encoder = RowEncoder.prepare(self.options, pilot_of(runs[0]))
        for observation in runs:
            self._blocks += reduce_in_blocks(self._encoder, observation)


def check_setup(options: Options, first: Observation) -> None:
    """Raise now what would otherwise come up after thousands of rows."""
    first = select(first, slice(TRIAL_ROWS))
    try:
        RowEncoder.prepare(options, first).reduce(first)
    except NonFiniteError:
        return  # reported at the end, with the full count


def joined_runs(observations: list[Observation]) -> list[Observation]:
    """Join the neighbours whose outputs have one shape. Masks may change their size from batch to batch."""
    return [concatenate(list(run)) for _, run in groupby(observations, lambda each: each.seen.output.shape[1:])]


def reduce_in_blocks(encoder: RowEncoder, observation: Observation) -> list[Block]:
    size = block_rows(observation)
    return [
        encoder.reduce(select(observation, slice(start, start + size))) for start in range(0, observation.size, size)
    ]


def pilot_of(observation: Observation) -> Observation:
    return select(observation, slice(pilot_rows(observation)))


def pilot_rows(observation: Observation) -> int:
    return max(MIN_PILOT_ROWS, min(PILOT_ROWS, PILOT_ELEMENTS // _width(observation)))


def block_rows(observation: Observation) -> int:
    return max(1, BLOCK_ELEMENTS // _width(observation))


def empty_loader_error() -> ValueError:
    return ValueError(
        "There are no calibration samples: the loader is empty or used up, or every label is -100, every "
        "target NaN or every weight zero. Pass held-out batches of (inputs, target)."
    )


def _width(observation: Observation) -> int:
    return sum(column.shape[1:].numel() for column in columns_of(observation))
