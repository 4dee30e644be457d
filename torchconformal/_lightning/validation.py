"""Follow one run of Lightning's validation loop, and calibrate at its end if that is due."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

import torch
from lightning.pytorch import Trainer

from .._running.calibration_pass import check_setup
from .assumptions import monitors_of
from .schedule import PassSchedule
from .steps import StepRecorder


class ValidationLoop:
    def __init__(self, trainer: Trainer, schedule: PassSchedule) -> None:
        self.trainer, self.schedule = trainer, schedule
        self._pass = schedule.begin(trainer, schedule.state.model)
        self._recorder = StepRecorder(trainer.lightning_module, self._pass.reader, follows_step=True)
        self._calibrates = schedule.is_due(trainer) and not trainer.sanity_checking
        self._is_first_batch = True

    def start_batch(self, index: int, batch: Any) -> None:
        # Even for a pass of our own, we record steps until we know whether they prepare the inputs.
        records = (
            self._is_first_batch
            or self._recorder.passes_other_inputs
            or self.schedule.uses_validation_pass(self.trainer)
        )
        if records and index == self.schedule.index and self._pass.intake.error is None:
            with self._holding_errors():
                self._recorder.start(batch)

    def end_batch(self, index: int, number: int) -> None:
        if index != self.schedule.index:
            return
        has_own_data = self.schedule.dataloader is not None
        with self._pass.reader.in_lockstep(), self._holding_errors():
            if (step := self._recorder.stop()) is not None:
                observation = self._recorder.observe(*step, number)
                if has_own_data and self._is_first_batch:
                    self.schedule.data_use.first_validated = observation.origin.checksum
                if self.trainer.sanity_checking:
                    check_setup(self._pass.reader.options, observation)
                elif self._calibrates and not has_own_data:
                    self._pass.add(observation)
        # Only a batch hook is sure to see the weights that an EMA callback swaps in.
        if self._calibrates and self._is_first_batch:
            if has_own_data:
                self.schedule.run(self.trainer, self._pass)
            self._pass.note_weights()
            if (weights := self._pass.reader.fingerprint) is not None:
                self.schedule.state.note_fingerprint(weights, self.trainer.global_step)
        self._is_first_batch = False

    def abort(self) -> None:
        self._recorder.stop()

    def finish(self, log: Callable[[dict[str, float]], None]) -> None:
        trainer, schedule, state = self.trainer, self.schedule, self.schedule.state
        with self._pass.intake.deferring_errors():
            schedule.note_step(trainer, self._recorder)
        if trainer.sanity_checking:
            self._pass.intake.close([])  # raises any rank's error
        elif self._calibrates:
            with schedule.forgiving(trainer):
                log(schedule.finish(trainer, self._pass))
            if state.failure is not None:
                _fill_monitored(trainer, state.name)

    def _holding_errors(self) -> AbstractContextManager[None]:
        """With data of our own, a validation batch that cannot be read has no bearing on the result."""
        return self._pass.intake.deferring_errors() if self.schedule.dataloader is None else suppress(Exception)


def _fill_monitored(trainer: Trainer, prefix: str) -> None:
    """Give each monitored figure that a failure left out the worst finite value. NaN would end the training.

    No logger sees it. A figure that has been logged before keeps its last value, which is no improvement either.
    """
    for key, owner in monitors_of(trainer):
        if key.startswith(f"{prefix}/"):
            worst = getattr(owner, "divergence_threshold", None)
            if worst is None:
                limits = torch.finfo(torch.float32)
                worst = limits.min if getattr(owner, "mode", None) == "max" else limits.max
            value = torch.tensor(worst, dtype=torch.float32, device=trainer.strategy.root_device)
            trainer.callback_metrics.setdefault(key, value)
