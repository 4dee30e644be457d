"""One pass over held-out data, in one process or several. `calibrate` and the callback both make theirs here."""

from collections.abc import Generator, Iterator
from functools import reduce
from typing import Any

from .._model.batches import Batch
from .._model.weights import HIDDEN_WEIGHTS, fingerprint, has_hidden_weights
from .._precision import coarsest
from .._storage.format import StoredCalibration
from .accumulator import RowAccumulator
from .finished import FinishedCalibration
from .fitting import FitResult, fit_calibration
from .lockstep import LockstepReader
from .records import Block, Observation

REGROUPED = (
    "Only the end of the pass showed which ranks read the same samples, so held-out ones may have had a say in the "
    "features. A DistributedSampler avoids that."
)


class RanksDisagreeError(RuntimeError):
    """Their rows come from different weights or buffers, and so cannot be pooled."""


class CalibrationPass:
    """All ranks must make one together, and finish it together."""

    def __init__(self, reader: LockstepReader, loader: Any, weights: str | None = None) -> None:
        """`weights` is the model's fingerprint, if the caller has it."""
        self.reader, self.loader = reader, loader
        self.rows = RowAccumulator(reader.ranks, loader, reader.options)
        self.weights = weights

    def run(self, observations: Iterator[tuple[Observation, Batch]]) -> None:
        """Take in all that this rank reads with `reader`, or stop as soon as any rank has failed."""
        with self.reader.keeping_step(meanwhile=self.rows.help_others), self.rows.deferring_errors():
            for observation, batch in observations:
                self.rows.add(observation, self.reader.signature.first_input(batch.call))
                if self.rows.has_failed():
                    break
        if isinstance(observations, Generator):
            observations.close()  # so that it restores the random state now, even if a traceback keeps it alive
        self.note_weights()

    def note_weights(self) -> None:
        """Call this while the model holds the weights that made the rows. If it is sharded, this is a collective."""
        with self.rows.deferring_errors():
            self.weights = self.weights or fingerprint(self.reader.model)

    def finish(self) -> FitResult:
        """Rank 0 fits, and every rank gets its result."""
        ranks, (order, blocks) = self.reader.ranks, self.rows.finish()
        reports = ranks.share((self.reader.readout, self.weights))
        readouts, weights = ({each for each in column if each is not None} for column in zip(*reports, strict=True))
        if len(readouts) > 1 or len(weights) > 1:
            raise RanksDisagreeError(
                "The ranks hold different weights, or their models' outputs differ in form. Load the same weights on "
                "every rank, or calibrate on one device."
            )
        assert self.rows.agreement is not None
        encoder, early_order, probe = self.rows.agreement
        precision = coarsest([each for each in ranks.share(self.reader.precision) if each is not None])
        caveats = [HIDDEN_WEIGHTS] if has_hidden_weights(self.reader.model) else []

        def fit_blocks(blocks: list[Block]) -> FitResult:
            assert probe is not None
            result = fit_calibration(encoder, blocks, probe, readouts.pop(), weights.pop(), precision)
            return result._replace(calibration=reduce(FinishedCalibration.with_caveat, caveats, result.calibration))

        if ranks.size == 1:
            return fit_blocks(blocks)

        def fit(by_rank: list[list[Block]]) -> tuple[StoredCalibration, float, str | None]:
            every_block = [block for own in by_rank for block in own]
            calibration, coverage, doubt = fit_blocks(every_block)
            if order.turns != early_order.turns and any(each.is_learned for each in calibration.encoder.extractors):
                calibration = calibration.with_caveat(REGROUPED)
            return calibration.to_state(), coverage, doubt  # as stored, since the options' functions may not pickle

        state, coverage, doubt = ranks.combine(blocks, fit)
        return FitResult(FinishedCalibration.from_state(state, self.reader.options), coverage, doubt)
