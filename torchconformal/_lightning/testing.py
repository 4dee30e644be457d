"""Measure a calibration on the steps of a test loop, with every sample counted once."""

from collections.abc import Callable
from typing import Any

from torch import nn

from .._api.fresh_data import judge_observation
from .._api.serving.server import Server
from .._core.checks import warn
from .._core.columns import concatenate
from .._core.devices import cpu_by_default
from .._monitoring.audit.judged import Judged
from .._monitoring.promises import PROMISES
from .._running.predictor_reader import PredictorReader
from .processes import intake_for
from .steps import StepRecorder


class TestLoop:
    """Coverage and set size on each of several loaders."""

    def __init__(
        self, server: Server, module: nn.Module, reader: PredictorReader, loaders: list[Any], follows_step: bool
    ) -> None:
        """`follows_step` says that the calibration was made on inputs as a step prepared them."""
        self.server, self.reader, self.follows_step = server, reader, follows_step
        self.recorders = [StepRecorder(module, reader, follows_step) for _ in loaders]
        self.intakes = [intake_for(reader, loader) for loader in loaders]
        self.parts: list[list[Judged]] = [[] for _ in loaders]

    def start_batch(self, index: int, batch: Any) -> None:
        if self.intakes[index].error is None:
            with self.intakes[index].deferring_errors():
                self.recorders[index].start(batch)

    def end_batch(self, index: int, number: int) -> None:
        recorder, intake = self.recorders[index], self.intakes[index]
        with self.reader.in_lockstep(), intake.deferring_errors():
            observed = (step := recorder.stop()) and recorder.observe(*step, number)
            with cpu_by_default():
                if observed and (observation := intake.admit(observed)):
                    self.parts[index].append(judge_observation(self.server, observation)[0])

    def abort(self) -> None:
        for recorder in self.recorders:
            recorder.stop()

    def finish(self, log: Callable[[dict[str, float]], None]) -> None:
        if not self.follows_step and any(recorder.alters_inputs for recorder in self.recorders):
            warn(
                "The test step calls the model on something other than the batch's inputs, but the calibration is "
                "for inputs as they come. So are the test figures, if the model can run on those. Move the step's "
                "preparation into forward, or repeat it in unpack=."
            )
        figures: dict[str, float] = {}
        for index, intake in enumerate(self.intakes):
            suffix = f"/dataloader_idx_{index}" if len(self.intakes) > 1 else ""
            try:
                parts = intake.close(self.parts[index])
            except Exception as error:  # such as a test set without labels
                warn(f"No test coverage for loader {index}: {error}")
                continue
            if any(part.origin.size for part in parts):
                with cpu_by_default():
                    judged = concatenate(parts)
                    measured = PROMISES[self.server.conformalizer.scorer.task.promise].figures(judged)
                    figures |= {f"test_{name}{suffix}": value for name, value in measured.items()}
        log(figures)
