"""One pass over held-out or test data, whether Lightning drives it or we do."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Trainer
from torch import nn

from .._calibration.accumulator import check_setup, empty_loader_error
from .._calibration.fitting import FitResult
from .._calibration.options import Options
from .._calibration.ranks import Ranks
from .._calibration.reader import BatchReader, with_progress
from .._calibration.records import Observation
from .._calibration.shards import CalibrationShard, Shard
from .._checks import warn
from .._evaluation.collection import Judged, judge_observation
from .._model.copies import isolated_copy
from .._model.weights import fingerprint
from .._predictors.predictor import Predictor, server_of
from .._records import concatenate
from .loaders import flatten, own_batches
from .steps import StepRecorder


def ranks_of(trainer: Trainer) -> Ranks:
    return Ranks(trainer.global_rank, trainer.world_size)


@contextmanager
def deferring_errors(shard: Shard[Any] | None) -> Iterator[None]:
    """A rank that raised in the middle of a pass would end the training, or leave the others waiting.

    Without a shard, the error has no bearing on the result and is dropped.
    """
    try:
        yield
    except Exception as error:
        if shard is not None:
            shard.error = shard.error or error


class CalibrationPass:
    def __init__(self, trainer: Trainer, model: nn.Module, options: Options, layer: str | None) -> None:
        self.trainer, self.model = trainer, model
        self.reader = BatchReader(model, options, layer)
        self.shard = CalibrationShard(ranks_of(trainer), options)
        self.weights: str | None = None
        self.is_own = False

    def add(self, observation: Observation, first_input: Any) -> None:
        # Taken now: by the end of the epoch, an EMA callback may have swapped its weights out again.
        self.weights = self.weights or fingerprint(self.model)
        self.shard.add(observation, observation, first_input)

    def run(self, loader: Any, index: int, limit: int | None) -> None:
        """A pass of our own."""
        copy = isolated_copy(self.model)
        is_quiet = not self.trainer.is_global_zero or self.trainer.progress_bar_callback is None
        with own_batches(self.trainer, loader, index, limit) as batches:
            for number, raw in enumerate(with_progress(batches, "Calibrating", is_quiet)):
                batch = self.reader.split(raw)
                with self.trainer.precision_plugin.forward_context():
                    output, layer_calls = self.reader.run(copy, batch.call)
                observation = self.reader.observe(copy, batch, output, layer_calls, number)
                self.add(observation, self.reader.signature.first_input(batch.call))

    def try_one_batch(self, loader: Any, index: int, is_own_pass: bool) -> None:
        """Raise what a real pass would, as far as one batch can tell."""
        if any(map(nn.parameter.is_lazy, self.model.parameters())):
            return  # running it would draw its initial weights
        copy = isolated_copy(self.model)
        with own_batches(self.trainer, loader, index, limit=1) as batches:
            first = [self.reader.split(raw) for raw in batches]
            if not first and self.trainer.world_size == 1:
                raise empty_loader_error()
            for batch in first:
                try:
                    with self.trainer.precision_plugin.forward_context():
                        output, layer_calls = self.reader.run(copy, batch.call)
                except Exception:
                    if is_own_pass:
                        raise
                    return  # the validation step may prepare the inputs first
                check_setup(self.reader.options, self.reader.observe(copy, batch, output, layer_calls, 0))

    def finish(self, loader: Any) -> FitResult:
        return self.shard.calibrate(loader, self.reader.readout, self.weights)


class CoveragePass:
    """Coverage and set size on each test loader, with every sample counted once."""

    def __init__(self, trainer: Trainer, model: nn.Module, predictor: Predictor, follows_step: bool) -> None:
        """`follows_step` says that the calibration was made on inputs as a step prepared them."""
        self.server, self.ranks, self.follows_step = server_of(predictor), ranks_of(trainer), follows_step
        reader = BatchReader(model, self.server.calibration.encoder.options, self.server.calibration.readout)
        self.loaders = flatten(trainer.test_dataloaders)
        self.recorders = [StepRecorder(trainer.lightning_module, model, reader, follows_step) for _ in self.loaders]
        self.shards: list[Shard[Judged]] = [Shard(self.ranks) for _ in self.loaders]

    def start_batch(self, index: int, batch: Any) -> None:
        if self.shards[index].error is None:
            with deferring_errors(self.shards[index]):
                self.recorders[index].start(batch)

    def end_batch(self, index: int, number: int) -> None:
        step = self.recorders[index].stop()
        if step is not None:
            with deferring_errors(self.shards[index]):
                observation, first_input = self.recorders[index].observe(*step, number)
                self.shards[index].add(judge_observation(self.server, observation)[0], observation, first_input)

    def figures(self) -> dict[str, float]:
        if not self.follows_step and any(recorder.alters_inputs for recorder in self.recorders):
            warn(
                "The test step calls the model on something other than the batch's inputs, but the calibration is "
                "for inputs as they come. So are the test figures, if the model can run on those. Move the step's "
                "preparation into forward, or repeat it in unpack=."
            )
        figures = {}
        for index, loader in enumerate(self.loaders):
            suffix = f"/dataloader_idx_{index}" if len(self.loaders) > 1 else ""
            try:
                own = self.shards[index].own_rows(loader)
            except Exception as error:  # such as a test set without labels
                warn(f"No test coverage for loader {index}: {error}")
                continue
            parts = [part for part in self.ranks.share(own) if part]
            if any(len(part.origin.position) for part in parts):
                judged = concatenate(parts)
                figures[f"test_coverage{suffix}"] = judged.mean(judged.outcomes.covered)
                figures[f"test_set_size{suffix}"] = judged.mean(judged.outcomes.sizes.size)
        return figures
