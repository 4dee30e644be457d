"""The one line that a Trainer needs."""

import hashlib
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, get_args

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn

from .._checks import CalibrationWarning, check_choice, check_count
from .._devices import State
from .._predictors.collector import check_setup
from .._predictors.fitted import Fitted
from .._predictors.layers import layer_name
from .._predictors.options import Features, Options, Task
from .._predictors.shadow import device_of, shadow, shadow_with_weights
from .._predictors.weights import fingerprint
from .._predictors.wrappers import ConformalClassifier, ConformalRegressor
from .._solvers.regression import Solver
from .._thresholds.options import Correction, ThresholdOptions
from ..scores import ClassificationScore, RegressionScore
from .checkpoints import CheckpointWriter
from .keeper import Keeper
from .loaders import can_repeat, flatten, validation_limit, validation_loaders
from .passes import CalibrationPass, CoveragePass, deferring_errors, ranks_of
from .refusals import check_strategy, check_validation, served_path
from .steps import ALTERED_INPUTS, StepListener

if TYPE_CHECKING:
    EitherCallback = Callback
else:
    # Each package's Trainer takes only its own class.
    from pytorch_lightning import Callback as StandaloneCallback

    class EitherCallback(Callback, StandaloneCallback):
        pass


When = Literal["validation", "fit_end"]

NOT_HELD_OUT = "validation data that also chose the checkpoint or the hyperparameters is not strictly held out"


class ConformalCallback(EitherCallback):
    """Calibrates the module as it trains. `predictor` then returns label sets or intervals.

    The options not listed here are those of `ConformalClassifier` and `ConformalRegressor`.

    Args:
        task: `"auto"` tells it from the score, or from the shapes and types of output and target.
        dataloader: Held-out data for a pass of the callback's own, in place of the validation data.
        dataloader_idx: Which validation loader to use.
        submodule: The name of the network inside the LightningModule, if that has no `forward`.
        when: `"validation"` calibrates at each validation, and for each checkpoint. `"fit_end"` does so once.
        score: By default `"nll"` for a classifier and `"absolute"` for a regressor.
        name: The prefix in logs, and the name in checkpoints. By default "conformal", "conformal_2", ...
    """

    def __init__(
        self,
        alpha: float = 0.1,
        *,
        task: Literal["auto", "classification", "regression"] = "auto",
        dataloader: Iterable[Any] | None = None,
        dataloader_idx: int = 0,
        submodule: str | None = None,
        when: When = "validation",
        score: str | ClassificationScore | RegressionScore | Callable[[Tensor], Tensor] | None = None,
        features: Features = "auto",
        layer: str | nn.Module | None = None,
        solver: Solver = "lp",
        correction: Correction = "auto",
        delta: float | None = None,
        by_class: bool = False,
        min_size: int = 0,
        unpack: Callable[[Any], tuple[Any, ...]] | None = None,
        seed: int = 0,
        name: str | None = None,
    ) -> None:
        check_choice("task", task, ("auto", *get_args(Task)))
        check_choice("when", when, get_args(When))
        if dataloader is not None and not can_repeat(dataloader):
            raise TypeError(
                "dataloader is used more than once, so it cannot be an iterator. Pass a DataLoader or a list."
            )
        if not isinstance(submodule, str | None):
            raise TypeError("submodule must be the network's attribute name, such as 'model'.")
        threshold = ThresholdOptions.parse(alpha, solver, correction, delta, seed)
        known_task = None if task == "auto" else task
        self._options = Options.parse(known_task, threshold, score, features, by_class, min_size, unpack)
        self._dataloader, self._index = dataloader, check_count("dataloader_idx", dataloader_idx, minimum=0)
        self._submodule, self._when, self._layer, self._name = submodule, when, layer, name

        self._keeper = Keeper(self._options)
        self._pass: CalibrationPass | None = None
        self._test: CoveragePass | None = None
        self._listener: StepListener | None = None
        self._step_alters_inputs = False
        self._was_sanity_checked = False

    @property
    def predictor(self) -> ConformalClassifier | ConformalRegressor:
        """The wrapped module. It raises `StaleCalibrationError` if the weights have moved on."""
        return self._keeper.predictor()

    # Checkpoints

    @property
    def state_key(self) -> str:
        """Callbacks with other options neither clash nor load each other's calibrations."""
        layer = self._layer if isinstance(self._layer, str) else None
        identity = (self._options.to_state(), self._name, self._index, self._submodule, self._when, layer)
        digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:8]
        return f"ConformalCallback(alpha={self._options.threshold.alpha:g}, {digest})"

    def state_dict(self) -> State:
        self._keeper.receive()
        return self._keeper.state()

    def load_state_dict(self, state_dict: State) -> None:
        self._keeper.restore(state_dict)

    def _state_for_checkpoint(self, trainer: Trainer, weights: Mapping[str, Any]) -> State:
        """The calibration of the checkpoint's own weights, made now if need be."""
        if self._keeper.module is None:
            return self.state_dict()
        copy = shadow_with_weights(self._keeper.module, weights).get_submodule(self._keeper.path)
        # A checkpoint that an exception or a termination asked for must not wait for a pass, or for other ranks.
        is_training = trainer.state.fn == "fit" and trainer.state.status == "running" and not trainer.received_sigterm
        if is_training and self._when == "validation" and self._pass is None:
            return self._keeper.state(self._renew(trainer, copy))
        return self._keeper.state(fingerprint(copy))

    # Start and end of a run

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        check_strategy(trainer)
        CheckpointWriter.install(trainer)
        self._keeper.receive()
        self._step_alters_inputs &= pl_module is self._keeper.module
        self._was_sanity_checked = False
        siblings = [other for other in vars(trainer)["callbacks"] if isinstance(other, ConformalCallback)]
        number = siblings.index(self) + 1
        self._keeper.name = self._name or ("conformal" if number == 1 else f"conformal_{number}")

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._attach(pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        def check() -> None:
            loader = self._loader(trainer)
            if can_repeat(loader) and not (self._was_sanity_checked and self._listens(trainer)):
                attempt = self._new_pass(trainer, shadow(self._keeper.model))
                attempt.try_one_batch(attempt.model, loader, self._index, not self._listens(trainer))

        ranks_of(trainer).gather(check)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Only this hook sees the final weights, whatever SWA or EMA did and in whichever order."""
        device = device_of(pl_module)  # Lightning has moved the module to the CPU by now
        self._renew(trainer, self._keeper.model, before_pass=lambda: pl_module.to(trainer.strategy.root_device))
        pl_module.to(device)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._keeper.send(trainer)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self._listener is not None:
            self._listener.stop()
        self._pass = self._test = self._listener = None

    # Validation

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._attach(pl_module)
        self._loader(trainer)
        self._pass = self._new_pass(trainer, self._keeper.model)

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._pass is None or self._pass.shard.error or dataloader_idx != self._index:
            return
        # A pass of our own listens to the first step too, to see whether it prepares the inputs.
        if self._listener is None:
            self._listener = StepListener(pl_module, self._keeper.model, self._pass.observer)
        elif not self._listens(trainer):
            return
        self._listener.start()

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        recording = self._listener.stop() if self._listener else None
        if recording is None or self._pass is None or self._listener is None:
            return
        with deferring_errors(self._pass.shard if self._dataloader is None else None):
            rows, first_input = self._listener.rows(
                recording, batch, batch_idx, trainer.precision_plugin.forward_context
            )
            self._note_altered_inputs(trainer, self._listener)
            if trainer.sanity_checking:
                check_setup(self._options, rows)
            elif self._listens(trainer):
                self._pass.add(rows, first_input)
        if self._dataloader is not None and self._calibrates(trainer):
            # In a batch hook, so that an EMA callback's weights are in place.
            self._pass.run(shadow(self._keeper.model), self._dataloader, self._index, limit=self._limit(trainer))

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        finished, self._pass, self._listener = self._pass, None, None
        if finished is None:
            return
        if trainer.sanity_checking:
            ranks_of(trainer).gather(finished.shard.raise_error)
            self._was_sanity_checked = True
        elif self._calibrates(trainer) and (result := self._finish(trainer, finished)):
            calibration = result[0].calibration
            figures = {"n": calibration.n, "rank": calibration.rank, "shift": calibration.shift}
            self._log(pl_module, {**figures, "in_sample_calibration_coverage": result[1]})

    # Test and predict

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._attach(pl_module)
        self._renew_if_data_is_at_hand(trainer)
        self._test = CoveragePass(trainer, self._keeper.model, self.predictor)
        self._listener = self._test.listener

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._test is not None and self._test.shards[dataloader_idx].error is None:
            self._test.listener.start()

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._test is not None and (recording := self._test.listener.stop()):
            with deferring_errors(self._test.shards[dataloader_idx]):
                context = trainer.precision_plugin.forward_context
                self._test.add(dataloader_idx, *self._test.listener.rows(recording, batch, batch_idx, context))

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        finished, self._test, self._listener = self._test, None, None
        if finished is not None:
            self._log(pl_module, finished.figures(flatten(trainer.test_dataloaders)))

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._attach(pl_module)
        self._renew_if_data_is_at_hand(trainer)

    # Calibrating

    def _calibrates(self, trainer: Trainer) -> bool:
        """Whether the current validation ends in a calibration."""
        return not trainer.sanity_checking and (self._when == "validation" or trainer.state.fn == "validate")

    def _listens(self, trainer: Trainer) -> bool:
        """Whether the rows come from Lightning's own validation pass."""
        return self._dataloader is None and (self._when == "validation" or trainer.state.fn == "validate")

    def _attach(self, module: LightningModule) -> None:
        self._keeper.attach(module, served_path(module, self._submodule))

    def _new_pass(self, trainer: Trainer, model: nn.Module) -> CalibrationPass:
        layer = self._layer
        if isinstance(layer, str):
            layer = layer.removeprefix(f"{self._keeper.path}.")
        name = None if layer is None else layer_name(self._keeper.model, layer)
        return CalibrationPass(trainer, model, self._options, name)

    def _loader(self, trainer: Trainer) -> Any:
        if self._dataloader is not None:
            return self._dataloader
        loaders = validation_loaders(trainer)
        check_validation(trainer, trainer.lightning_module, len(loaders), self._index, self._listens(trainer))
        return loaders[self._index]

    def _limit(self, trainer: Trainer) -> int | None:
        if self._dataloader is None:
            return validation_limit(trainer, self._loader(trainer))
        return int(vars(trainer).get("fast_dev_run", 0)) or None

    def _note_altered_inputs(self, trainer: Trainer, listener: StepListener) -> None:
        if not listener.alters_inputs:
            return
        was_known, self._step_alters_inputs = self._step_alters_inputs, True
        if self._dataloader is None and not self._listens(trainer):
            raise ValueError(ALTERED_INPUTS)
        if not was_known:
            warnings.warn(ALTERED_INPUTS, CalibrationWarning, stacklevel=2)

    def _renew_if_data_is_at_hand(self, trainer: Trainer) -> None:
        if self._dataloader is not None or trainer.val_dataloaders is not None:
            self._renew(trainer, self._keeper.model)

    def _renew(self, trainer: Trainer, model: nn.Module, before_pass: Callable[[], object] | None = None) -> str:
        """Calibrate `model` in a pass of our own, unless it is calibrated. Returns its fingerprint."""
        ranks = ranks_of(trainer)
        ranks.copy_buffers_from_first(model)
        weights = fingerprint(model)
        if all(ranks.share(self._keeper.serves(weights))):
            return weights
        renewal, loader = self._new_pass(trainer, model), None
        with deferring_errors(renewal.shard):
            loader = self._loader(trainer)
            if self._dataloader is None and self._step_alters_inputs:
                raise ValueError(ALTERED_INPUTS)
            if not can_repeat(loader):
                raise ValueError("The validation loader cannot be iterated again. Pass dataloader=.")
            if before_pass is not None:
                before_pass()
            renewal.run(shadow(model), loader, self._index, self._limit(trainer))
        self._finish(trainer, renewal, loader)
        return weights

    def _finish(self, trainer: Trainer, finished: CalibrationPass, loader: Any = None) -> tuple[Fitted, float] | None:
        try:
            with torch.inference_mode(False):  # the head's tensors outlive trainer.validate
                fitted, coverage = finished.finish(self._loader(trainer) if loader is None else loader)
        except Exception as error:
            if trainer.state.fn != "fit":
                raise
            self._keeper.note_failure(error)
            return None
        self._keeper.keep(fitted.with_caveat(NOT_HELD_OUT) if self._dataloader is None else fitted)
        return fitted, coverage

    def _log(self, module: LightningModule, figures: Mapping[str, float]) -> None:
        named = {
            f"{self._keeper.name}/{name}": torch.tensor(value, dtype=torch.float32) for name, value in figures.items()
        }
        module.log_dict(named, sync_dist=True)
