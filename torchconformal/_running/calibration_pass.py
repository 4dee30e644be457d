"""One pass over the calibration data: reduce observations to rows as they arrive, and fit once all are in.

Observations wait until the pilot, the first few thousand rows, is full, since the scorer is prepared on it. After
that they wait only until they fill a block.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from .._calibration.collected import Collected, FitResult
from .._calibration.observation import Observation
from .._calibration.observer import with_path
from .._calibration.overview import REFERENCE_SAMPLES, overview_rows
from .._calibration.probe import ClusterProbe, Probe
from .._calibration.repeats import rests_on_repeats
from .._calibration.scorer import Block, Scorer, broken_rows_error
from .._calibration.settings.options import Options
from .._core.checks import NonFiniteError, warn
from .._core.columns import concatenate, select
from .._core.convert.tokens import NEXT_TOKEN
from .._core.devices import Precision, cpu_by_default
from .._core.outputs.outputs import Outputs
from .._core.outputs.records import Readout
from .._monitoring.promises import PROMISES
from .._tasks import TASKS
from .._tasks.interface import AnyTask, Rows
from .batches.samplers import is_resampled
from .fold_reader import with_doubts_on_folds
from .model.copies import inside_fabric
from .model.weights import UNREADABLE, fingerprint, has_unreadable_weights
from .predictor_reader import Observations, PredictorReader

# The pilot has this many rows. Of very wide ones it has as many as hold that many numbers, but at least the minimum.
PILOT_ROWS = 4096
MIN_PILOT_ROWS = 16
PILOT_ELEMENTS = 2**25
# The first batch is tried on this many rows.
TRIAL_ROWS = 256
# Rows are reduced in blocks of about this size, which spreads the overhead of small batches.
BLOCK_ELEMENTS = 2**19
# What is kept of this many blocks is joined. Many small results would pin the memory between the large temporaries.
JOINED_BLOCKS = 32


def run_pass(reader: PredictorReader, loader: Iterable[Any] | Outputs) -> FitResult:
    one_pass = Pass(reader, Intake(loader))
    with closing(reader.observations(reader.outputs_from(loader, "Calibrating"))) as observations:
        for observation in observations:
            one_pass.add(observation)
    return one_pass.finish()


class Pass:
    def __init__(self, reader: PredictorReader, intake: "Intake") -> None:
        self.reader, self.intake = reader, intake
        self._scorer: Scorer | None = None
        self._probe = Probe(reader.options.threshold.seed)
        self._overviews = ClusterProbe(reader.options.threshold.seed, REFERENCE_SAMPLES)
        self._waiting: list[Observation] = []
        self._waiting_cost = self._waiting_elements = 0
        self._blocks: list[Block] = []
        self._joined = 0  # how many of those, from the first, have been joined from others
        self.batches = 0
        self.checksums: Tensor | None = None  # of all rows, once they have been fitted

    def add(self, observation: Observation) -> None:
        with cpu_by_default():
            is_first, self.batches = self.intake.samples == 0, self.batches + 1
            if self.intake.has_failed() or (admitted := self.intake.admit(observation)) is None:
                return
            self._waiting.append(admitted)
            self._waiting_cost += admitted.size * row_cost(admitted)
            self._waiting_elements += admitted.size * admitted.row_width
            if self._scorer is None and self._waiting_cost >= PILOT_ELEMENTS:
                self._prepare_scorer()
            elif is_first:
                check_setup(self.reader.options, admitted)
            if self._waiting_elements >= BLOCK_ELEMENTS:
                self._reduce_waiting()

    def add_all(self, observations: Observations) -> None:
        """For Lightning and for several ranks: an error ends the reading, and is raised by `finish`."""
        with self.intake.deferring_errors(), closing(observations):
            for observation in observations:
                self.add(observation)
                if self.intake.has_failed():
                    break

    def note_weights(self) -> None:
        """Call this while the model holds the weights that made the rows."""
        with self.intake.deferring_errors():
            self.reader.fingerprint = self.reader.fingerprint or fingerprint(self.reader.model)

    def finish(self) -> FitResult:
        self.note_weights()
        self.intake.close([])  # raises an error that was held back
        with cpu_by_default():
            if self._scorer is None and self._waiting:
                self._prepare_scorer()
            self._reduce_waiting()
        blocks, self._blocks = self._blocks, []
        return self._fit(blocks, self.reader.readout, self.reader.precision)

    def _prepare_scorer(self) -> None:
        count = int((row_costs(self._waiting).cumsum(0) <= PILOT_ELEMENTS).sum())
        waiting = [for_pilot(each, self.reader.options) for each in self._waiting]
        self._prepare_on(concatenate(first_rows(waiting, count, waiting[0].output_shape)))

    def _prepare_on(self, pilot: Observation) -> Scorer:
        self._scorer = Scorer.prepare(self.reader.options, pilot)
        return self._scorer

    def _reduce_waiting(self) -> None:
        if (scorer := self._scorer) is None:
            return
        waiting, self._waiting, self._waiting_cost, self._waiting_elements = self._waiting, [], 0, 0
        for _, run in groupby(waiting, lambda each: each.output_shape):  # masks may change their size
            joined = concatenate(list(run))
            self._overviews.add(*overview_rows(joined))
            joined = joined._replace(overview=None)
            self._probe.add(joined, ~scorer.is_skipped(joined))
            size = max(1, BLOCK_ELEMENTS // joined.row_width)
            self._blocks += [scorer.reduce(select(joined, slice(at, at + size))) for at in range(0, joined.size, size)]
        if len(self._blocks) - self._joined >= JOINED_BLOCKS:
            self._blocks[self._joined :] = [_join(self._blocks[self._joined :])]
            self._joined += 1

    def _fit(self, blocks: list[Block], readout: Readout | None, precision: Precision | None) -> FitResult:
        """It empties `blocks`, so that their memory is free for the fit."""
        weights, scorer, model = self.reader.fingerprint, self._scorer, self.reader.model
        if not (scorer and readout and precision and weights):
            raise empty_loader_error()
        names = scorer.task.fitting_names(readout.class_names)
        readout = readout._replace(class_names=names, shifts_labels=NEXT_TOKEN in self.reader.notes)
        inner = inside_fabric(model)  # so that the calibration also loads on the model without Fabric's wrapper
        fingerprints = (weights,) if inner is None else (weights, fingerprint(inner))
        with cpu_by_default():
            rows, ignored = _all_rows(blocks, scorer.task)
            blocks.clear()
            probes, (overviews, *_) = self._probe.by_shape(), self._overviews.by_shape()
            collected = Collected(scorer, rows, ignored, probes, overviews, readout, fingerprints, precision)
            conformalizer, figures, sanity_warning = PROMISES[scorer.task.promise].fit(collected)
            conformalizer = with_doubts_on_folds(conformalizer, self.reader, rows.origin)
            has_repeats = self.intake.is_resampled or rests_on_repeats(conformalizer.scorer, rows)
        self.checksums = rows.origin.checksum
        caveats = *self.reader.notes, *([UNREADABLE] if has_unreadable_weights(model) else [])
        conformalizer = conformalizer.with_caveats(*caveats)
        conformalizer = conformalizer.doubting("repeats") if has_repeats else conformalizer
        return FitResult(conformalizer, figures, self._worded(sanity_warning))

    def _worded(self, sanity_warning: str | None) -> str | None:
        """Adapt any `output=` that the warning suggests to what this model returns."""
        if sanity_warning is None or "lambda out" not in sanity_warning:
            return sanity_warning
        if callable(self.reader.options.selectors.output):
            return f"{sanity_warning} Here, out is the result of your own output= function."
        return with_path(sanity_warning, self.reader.source.path if self.reader.source else "")


class Intake:
    """Numbers the samples of one pass, and holds back its first error. `Shard` extends it to several ranks."""

    def __init__(self, loader: Any) -> None:
        self.samples, self.is_resampled = 0, is_resampled(loader)
        self.error: Exception | None = None

    def admit(self, observation: Observation) -> Observation | None:
        """The observation at its place among the samples so far, or None if nothing of it counts."""
        if observation.size == 0:
            return None
        admitted = observation.at(observation.origin.sample + self.samples)
        self.samples = int(admitted.origin.sample[-1]) + 1
        return admitted

    @contextmanager
    def deferring_errors(self) -> Iterator[None]:
        """An error in the middle of a pass would end the training, or leave other ranks waiting."""
        try:
            yield
        except Exception as error:
            self.fail(error)

    def fail(self, error: Exception) -> None:
        self.error = self.error or error

    def has_failed(self) -> bool:
        return self.error is not None

    def close(self, parts: list[Any]) -> list[Any]:
        """Raise the error, if there was one. Otherwise return what was kept of the whole data: here, these `parts`."""
        if self.error is not None:
            raise self.error
        return parts


def check_setup(options: Options, first: Observation) -> None:
    """Raise now what would otherwise come up after thousands of rows."""
    first = select(first, slice(TRIAL_ROWS))
    if first.size:
        with suppress(NonFiniteError):  # which is reported at the end, with the full count
            Scorer.prepare(options, first).reduce(first)


def row_cost(observation: Observation) -> int:
    """How much of `PILOT_ELEMENTS` each of its rows takes up."""
    return min(max(observation.row_width, PILOT_ELEMENTS // PILOT_ROWS), PILOT_ELEMENTS // MIN_PILOT_ROWS)


def row_costs(observations: list[Observation]) -> Tensor:
    return torch.cat([torch.full((each.size,), row_cost(each)) for each in observations])


def for_pilot(observation: Observation, options: Options) -> Observation:
    output, target = observation.outputs.output, observation.target
    output, target = (output, target) if options.task is None else TASKS[options.task].for_pilot(output, target)
    return observation._replace(outputs=observation.outputs._replace(output=output), target=target, overview=None)


def first_rows(observations: list[Observation], count: int, shape: torch.Size) -> list[Observation]:
    """Among the first `count` rows, those whose output has this shape."""
    parts = []
    for observation in observations:
        if count > 0 and observation.output_shape == shape:
            parts.append(select(observation, slice(count)))
        count -= observation.size
    return parts


def empty_loader_error() -> ValueError:
    return ValueError(
        "There are no calibration samples: the loader is empty or used up, or every label is -100, every "
        "target NaN or every weight zero. Pass held-out batches of (inputs, target)."
    )


def _join(blocks: list[Block]) -> Block:
    rows, broken_batches, ignored = zip(*blocks, strict=True)
    return Block(concatenate(rows), torch.cat(broken_batches), sum(ignored))


def _all_rows(blocks: list[Block], task: AnyTask) -> tuple[Rows, int]:
    """In the order of the data. Also returns how many more had no target."""
    rows, broken_batches, ignored = _join(blocks)
    if len(broken_batches):
        raise broken_rows_error(broken_batches)
    if len(sample := rows.origin.sample) == 0:
        raise empty_loader_error()
    if ignored and not task.form.has_positions and task.ignored_rows:
        warn(f"{ignored} calibration rows have {task.ignored_rows} and are left out.")
    return rows if (sample.diff() >= 0).all() else select(rows, sample.argsort(stable=True)), ignored
