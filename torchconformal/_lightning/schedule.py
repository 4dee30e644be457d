"""Decide which data to calibrate on, and turn passes over it into a kept calibration."""

import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import chain, compress
from typing import Any, Self

import torch
from lightning.pytorch import Trainer
from torch import nn

from .._calibration.settings.options import Options
from .._core.checks import ImplausibleModelWarning, warn
from .._core.storage.files import from_bytes, to_bytes
from .._core.storage.format import PickledCallback
from .._core.text_tables import printable
from .._fitting.guarantees.assumptions import FAILURES, Assumption
from .._fitting.guarantees.calibration import headline
from .._monitoring.promises import PROMISES
from .._running.calibration_pass import Pass
from .._running.distributed.ranks import RanksDisagreeError
from .._running.model.copies import holds_live_weights, isolated_copy
from .._running.model.layers import layer_name
from .._running.model.sharding import is_sharded
from .._running.model.weights import fingerprint
from .._running.predictor_reader import PredictorReader
from .assumptions import DataUse, has_late_hooks, is_cut_short
from .checkpoints import Handoff
from .loaders import altering_hooks, can_repeat, read_all, try_one_batch, validation_limit, validation_loaders
from .processes import pass_for, ranks_of, reader_for
from .refusals import check_validation, overrides
from .state import NEVER, CallbackState
from .steps import StepRecorder

Placement = AbstractContextManager[None]

NOT_HELD_OUT = "Validation data that also chose the checkpoint or the hyperparameters is not strictly held out."
UNSEEN_STEP = (
    "No validation step has run, so the model was calibrated on each batch's inputs as they are. If the step "
    "prepares them first, this calibration is wrong: run trainer.validate."
)
ALTERED_INPUTS = (
    "The validation step calls the model on something other than the batch's inputs, which the callback cannot "
    "repeat in a pass of its own. Move that preparation into forward, or repeat it in unpack=, as in "
    "unpack=lambda batch: ((batch[0], batch[2]), batch[1]) for a model that takes a mask."
)
NEEDS_STEP_INPUTS = "The coverage holds only if the predictor is given what the validation step gives the model."
NEEDS_HOOKS = (
    "Each batch was changed by {hooks}, which the predictor does not run. The coverage holds only for data that "
    "has been changed in the same way."
)


class PassSchedule:
    def __init__(
        self,
        state: CallbackState,
        dataloader: Iterable[Any] | None,
        index: int,
        layer: str | nn.Module | None,
        once: bool,
    ) -> None:
        self.state, self.dataloader, self.index, self.layer, self.once = state, dataloader, index, layer, once
        self.hooks: list[str] | None = None  # the transfer hooks that change batches; None until this run has looked
        self.siblings: list[PassSchedule] = [self]  # of all our callbacks in this Trainer
        self.last_reader: PredictorReader | None = None  # of the last calibration, for as long as its weights stay
        self.data_use = DataUse(index)
        self._sanity_warning: str | None = None
        self._figures: dict[str, float] = {}  # of the last calibration
        # Lightning forgets its validation loaders when `trainer.test` begins.
        self._loader_of: weakref.WeakKeyDictionary[Trainer, Any] = weakref.WeakKeyDictionary()

    def pickled(self) -> PickledCallback:
        state, handoff = self.state, self.state.handoff
        return {
            "options": state.options.describe(),
            "stored": to_bytes(state.stored()),
            "module": (state.module, state.class_name),
            "handoff": (handoff.owner, str(handoff.path), handoff.is_in_worker),
            "schedule": (self.dataloader, self.index, self.layer, self.once),
        }

    @classmethod
    def unpickled(cls, pickled: PickledCallback) -> Self:
        state = CallbackState(Options.from_state(pickled["options"]), Handoff(*pickled["handoff"]))
        state.restore(stored := from_bytes(pickled["stored"]))
        state.name, (state.module, state.class_name) = stored["name"], pickled["module"]
        return cls(state, *pickled["schedule"])

    def is_due(self, trainer: Trainer) -> bool:
        """Whether this run calibrates whenever it validates."""
        return not self.once or trainer.state.fn == "validate"

    def uses_validation_pass(self, trainer: Trainer) -> bool:
        """Whether the rows come from Lightning's own validation pass."""
        return self.dataloader is None and self.is_due(trainer)

    def has_data(self, trainer: Trainer) -> bool:
        return self.dataloader is not None or trainer in self._loader_of

    def loader(self, trainer: Trainer) -> Any:
        if self.dataloader is not None:
            return self.dataloader
        if trainer.state.fn in ("fit", "validate"):
            loaders = validation_loaders(trainer)
            check_validation(
                trainer, trainer.lightning_module, len(loaders), self.index, self.uses_validation_pass(trainer)
            )
            self._loader_of[trainer] = loaders[self.index]
        return self._loader_of[trainer]

    def note_step(self, trainer: Trainer, recorder: StepRecorder) -> None:
        """If the step alters the inputs, a pass of our own would calibrate on the wrong ones."""
        if recorder.alters_inputs is None:
            return
        if trainer.sanity_checking and recorder.passes_other_inputs and not recorder.alters_inputs:
            return  # a few batches on untrained weights do not show that the difference is harmless
        was_known, self.state.step_alters_inputs = self.state.step_alters_inputs, recorder.alters_inputs
        if not recorder.alters_inputs:
            return
        if not self.uses_validation_pass(trainer) and (trainer.sanity_checking or self.is_due(trainer)):
            raise ValueError(ALTERED_INPUTS)
        if not was_known:
            warn(f"{NEEDS_STEP_INPUTS} {ALTERED_INPUTS}")

    @contextmanager
    def forgiving(self, trainer: Trainer) -> Iterator[None]:
        """Inside `fit`, a failure is only a warning."""
        try:
            yield
        except Exception as error:
            if trainer.state.fn != "fit":
                raise
            self.state.note_failure(error)

    def begin(self, trainer: Trainer, model: nn.Module, fingerprint: str | None = None) -> Pass:
        loader = self.loader(trainer)
        reader = self._reader(trainer, model, loader)
        reader.fingerprint = fingerprint
        # The ranks of a sharded model would have to run it together.
        reader.keeps_witness = model is self.state.model and not is_sharded(model) and has_late_hooks(trainer)
        return pass_for(reader, loader)

    def try_one_batch(self, trainer: Trainer) -> None:
        if can_repeat(loader := self.loader(trainer)):
            reader = self._reader(trainer, self.state.model, loader)
            try_one_batch(trainer, reader, loader, self.index, not self.uses_validation_pass(trainer))

    def run(self, trainer: Trainer, own_pass: Pass) -> None:
        loader = self.loader(trainer)
        with own_pass.intake.deferring_errors():
            if self.dataloader is None and not can_repeat(loader):
                raise ValueError("The validation loader cannot be iterated again. Pass dataloader=.")
            own_pass.add_all(read_all(trainer, own_pass.reader, loader, self.index, self._limit(trainer, loader)))
            own_pass.note_weights()

    def finish(self, trainer: Trainer, finished: Pass) -> dict[str, float]:
        """Keep the calibration, and return figures to log. Every calibration that the callback makes ends here."""
        try:
            with torch.inference_mode(False):  # the head's tensors outlive trainer.validate
                conformalizer, self._figures, self._sanity_warning = finished.finish()
        except RanksDisagreeError:
            if finished.reader.model is not self.state.model:
                raise
            # DDP leaves buffers unsynchronised under manual optimization and gradient accumulation; FSDP always.
            copy = isolated_copy(self.state.model)
            ranks_of(trainer).copy_buffers_from_first(copy)
            return self._calibrate(trainer, copy)
        caveats = {
            NOT_HELD_OUT: self.dataloader is None,
            NEEDS_STEP_INPUTS: any(ranks_of(trainer).share(self.state.step_alters_inputs)),
            UNSEEN_STEP: self._is_step_unseen(trainer),
            self._hooks_caveat(): bool(self.hooks),
        }
        failed = dict.fromkeys(chain(*ranks_of(trainer).share(self._failed_assumptions(trainer, finished))))
        conformalizer = conformalizer.with_caveats(*compress(caveats, caveats.values())).doubting(*failed)
        self.state.keep(conformalizer.after(self.state.conformalizer).after(self.data_use.last_of_fit))
        if trainer.state.fn == "fit":
            self.data_use.last_of_fit = self.state.conformalizer
        self.last_reader = finished.reader if finished.reader.keeps_witness else None
        if trainer.state.fn != "fit":
            self.warn_of_poor_model()
        return {"n": conformalizer.summary.n, **self._figures}

    def start_afresh(self) -> None:
        """For a fit of another module, on whose weights no data has been spent."""
        self.state.keep(None)
        self.data_use = DataUse(self.index)

    def check_outputs(self, trainer: Trainer, placement: Placement | None = None) -> None:
        """A hook may have changed the model since it was calibrated, and left its weights alone. It is a collective."""
        state, reader, has_changed = self.state, self.last_reader, False
        if reader is None or state.conformalizer is None:
            return
        with placement or nullcontext(), suppress(Exception):  # the model may no longer run outside its loop
            has_changed = reader.outputs_have_changed() and state.serves(fingerprint(state.model))
        if any(ranks_of(trainer).share(has_changed)):
            state.keep(state.conformalizer.doubting("changed outputs"))
            self.last_reader = None
            warn(f"The calibration does not hold. {FAILURES['changed outputs'].explanation}")

    def closing_line(self) -> str:
        state = self.state
        if state.conformalizer is None or state.failure is not None:
            return f"{state.name}: {printable(state.failure or NEVER)}"
        line, promise = (
            f"{state.name}: {headline(state.conformalizer.summary)}",
            state.conformalizer.scorer.task.promise,
        )
        return f"{line} {PROMISES[promise].closing_words(self._figures)}" if self._figures else line

    def warn_of_poor_model(self) -> None:
        """Any model is poor in its first epochs, so a fit speaks only of its last calibration."""
        sanity_warning, self._sanity_warning = self._sanity_warning, None
        if sanity_warning is not None:
            warn(sanity_warning, ImplausibleModelWarning)

    def renew(self, trainer: Trainer, model: nn.Module, placement: Placement | None = None) -> str:
        """Calibrate `model` in a pass of our own, inside the context `placement`, unless it is calibrated.

        Returns its fingerprint, so that a large model is not hashed again.
        """
        ranks_of(trainer).copy_buffers_from_first(model)
        current = fingerprint(model)
        if not all(ranks_of(trainer).share(self.state.serves(current))):
            self._calibrate(trainer, model, placement, current)
        return current

    def is_up_to_date(self, trainer: Trainer, state_dict: Mapping[str, Any] | None = None) -> bool:
        """Whether the live weights, and any in `state_dict`, are those of the last validation. It is a collective."""
        is_live = state_dict is None or holds_live_weights(state_dict, trainer.lightning_module)
        return all(ranks_of(trainer).share(self.state.serves_live_weights(trainer.global_step) and is_live))

    def renews_for_checkpoints(self, trainer: Trainer) -> bool:
        return self.is_due(trainer) and not any(ranks_of(trainer).share(self._is_step_unseen(trainer)))

    def _calibrate(
        self, trainer: Trainer, model: nn.Module, placement: Placement | None = None, fingerprint: str | None = None
    ) -> dict[str, float]:
        if any(ranks_of(trainer).share(self.state.step_alters_inputs)):
            raise ValueError(ALTERED_INPUTS)
        if self._is_step_unseen(trainer):
            warn(UNSEEN_STEP)
        with placement or nullcontext():
            renewal = self.begin(trainer, model, fingerprint)
            self.run(trainer, renewal)
        return self.finish(trainer, renewal)

    def _reader(self, trainer: Trainer, model: nn.Module, loader: Any) -> PredictorReader:
        layer, path = self.layer, self.state.path
        if isinstance(layer, str):  # it may be named from the LightningModule, or from a DataParallel wrapper
            layer = layer.removeprefix(f"{path}.").removeprefix("module." if path.endswith(".module") else "")
        name = None if layer is None else layer_name(self.state.model, layer)
        reader = reader_for(trainer, model, self.state.options, name)
        if self.hooks is None:
            self.hooks = altering_hooks(trainer, reader, loader, self.index)
            if self.hooks:
                warn(f"{self._hooks_caveat()} To serve raw inputs, move that work into forward.")
        return reader

    def _limit(self, trainer: Trainer, loader: Any) -> int | None:
        """How many batches a pass takes; None for all."""
        if self.dataloader is None:
            return validation_limit(trainer, loader)
        return int(vars(trainer).get("fast_dev_run", 0)) or None

    def _failed_assumptions(self, trainer: Trainer, finished: Pass) -> list[Assumption]:
        loader = self.loader(trainer)
        by_prefix = {each.state.name: each._loader_of.get(trainer, each.dataloader) for each in self.siblings}
        failed = self.data_use.failed_in(trainer, finished, loader, by_prefix)
        is_cut = is_cut_short(loader, self._limit(trainer, loader), finished.batches)
        return [*failed, "first batches"] if is_cut else failed

    def _hooks_caveat(self) -> str:
        return NEEDS_HOOKS.format(hooks=" and ".join(self.hooks or ()))

    def _is_step_unseen(self, trainer: Trainer) -> bool:
        has_step = overrides(trainer.lightning_module, "validation_step")
        return self.dataloader is None and has_step and self.state.step_alters_inputs is None
