"""The one line that a Trainer needs."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, get_args

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn

from .._checks import check_choice, check_count
from .._devices import State
from .._predictors.collector import check_setup
from .._predictors.options import Features, Options, Task
from .._predictors.shadow import private_shadow
from .._predictors.weights import fingerprint
from .._predictors.wrappers import ConformalClassifier, ConformalRegressor
from .._solvers.regression import Solver
from .._thresholds.options import Correction, ThresholdOptions
from ..scores import ClassificationScore, RegressionScore
from .calibrator import Calibrator
from .checkpoints import CheckpointWriter
from .keeper import Keeper
from .loaders import can_repeat, flatten
from .passes import CalibrationPass, CoveragePass, deferring_errors, ranks_of
from .refusals import check_strategy, served_path
from .steps import StepListener

if TYPE_CHECKING:
    EitherCallback = Callback
else:
    # Each package's Trainer takes only its own class.
    from pytorch_lightning import Callback as StandaloneCallback

    class EitherCallback(Callback, StandaloneCallback):
        pass


When = Literal["validation", "fit_end"]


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
        options = Options.parse(known_task, threshold, score, features, by_class, min_size, unpack)
        index = check_count("dataloader_idx", dataloader_idx, minimum=0)
        self._submodule, self._name = submodule, name
        # Part of the checkpoint format: a change to this tuple changes `state_key`.
        self._identity = (options.to_state(), name, index, submodule, when, layer if isinstance(layer, str) else None)

        self._keeper = Keeper(options)
        self._calibrator = Calibrator(self._keeper, dataloader, index, layer, once=when == "fit_end")
        self._pass: CalibrationPass | None = None
        self._test: CoveragePass | None = None
        self._listener: StepListener | None = None
        self._was_sanity_checked = False

    @property
    def predictor(self) -> ConformalClassifier | ConformalRegressor:
        """The wrapped module. It raises `StaleCalibrationError` if the weights have moved on."""
        return self._keeper.predictor()

    # Checkpoints

    @property
    def state_key(self) -> str:
        """Callbacks with other options neither clash nor load each other's calibrations."""
        digest = hashlib.sha256(repr(self._identity).encode()).hexdigest()[:8]
        return f"ConformalCallback(alpha={self._keeper.options.threshold.alpha:g}, {digest})"

    def state_dict(self) -> State:
        self._keeper.receive()
        return self._keeper.state()

    def load_state_dict(self, state_dict: State) -> None:
        self._keeper.restore(state_dict)

    def _state_for_checkpoint(self, trainer: Trainer, weights: Mapping[str, Any]) -> State:
        """The calibration of the checkpoint's own weights, made now if need be."""
        if self._keeper.module is None:
            return self.state_dict()
        # A checkpoint that an exception or a termination asked for must not wait for a pass, or for other ranks.
        is_training = trainer.state.fn == "fit" and trainer.state.status == "running" and not trainer.received_sigterm
        own_weights = ""
        with self._calibrator.forgiving(trainer):
            copy = private_shadow(self._keeper.module, weights).get_submodule(self._keeper.path)
            if is_training and self._pass is None:
                own_weights = self._calibrator.renew_for_checkpoint(trainer, copy)
            else:
                own_weights = fingerprint(copy)
        return self._keeper.state(own_weights)

    # Start and end of a run

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        check_strategy(trainer)
        CheckpointWriter.install(trainer)
        self._keeper.receive()
        self._keeper.handoff.begin_run(trainer)
        self._was_sanity_checked = False
        siblings = [other for other in vars(trainer)["callbacks"] if isinstance(other, ConformalCallback)]
        number = siblings.index(self) + 1
        self._keeper.name = self._name or ("conformal" if number == 1 else f"conformal_{number}")

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._attach(pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (self._was_sanity_checked and self._calibrator.listens(trainer)):
            ranks_of(trainer).gather(lambda: self._calibrator.try_one_batch(trainer))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Only this hook sees the final weights, whatever SWA or EMA did and in whichever order."""
        with self._calibrator.forgiving(trainer):
            self._calibrator.renew(trainer, self._keeper.model)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._keeper.send(trainer)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self._listener is not None:
            self._listener.stop()
        self._pass = self._test = self._listener = None

    # Validation

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._attach(pl_module)
        self._calibrator.loader(trainer)  # refuses a run that has none
        self._pass = self._calibrator.begin(trainer, self._keeper.model)

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._pass is None or self._pass.shard.error or dataloader_idx != self._calibrator.index:
            return
        # Even for a pass of our own we listen to the first step, to see whether it prepares the inputs.
        if self._listener is None:
            self._listener = StepListener(pl_module, self._keeper.model, self._pass.observer)
        elif not self._calibrator.listens(trainer):
            return
        with deferring_errors(self._pass.shard if self._calibrator.dataloader is None else None):
            self._listener.start(batch)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._pass is None or self._listener is None or dataloader_idx != self._calibrator.index:
            return
        calibrator, has_own_data = self._calibrator, self._calibrator.dataloader is not None
        if (step := self._listener.stop()) is not None:
            with deferring_errors(None if has_own_data else self._pass.shard):
                rows, first_input = self._listener.rows(*step, batch_idx)
                calibrator.note_step(trainer, self._listener.alters_inputs)
                if trainer.sanity_checking:
                    check_setup(self._keeper.options, rows)
                elif calibrator.listens(trainer):
                    self._pass.add(rows, first_input)
        if has_own_data and calibrator.is_due(trainer) and not trainer.sanity_checking and not self._pass.is_own:
            calibrator.run(trainer, self._pass)  # in a batch hook, so that an EMA callback's weights are in place

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        finished, self._pass, self._listener = self._pass, None, None
        if finished is not None and trainer.sanity_checking:
            ranks_of(trainer).gather(finished.shard.raise_error)
            self._was_sanity_checked = True
        elif finished is not None and self._calibrator.is_due(trainer):
            with self._calibrator.forgiving(trainer):
                self._log(pl_module, self._calibrator.finish(trainer, finished))

    # Test and predict

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_predict_start(trainer, pl_module)
        self._test = CoveragePass(trainer, self._keeper.model, self.predictor)
        self._listener = self._test.listener

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._test is not None:
            self._test.start_batch(dataloader_idx, batch)

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._test is not None:
            self._test.end_batch(dataloader_idx, batch_idx)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        finished, self._test, self._listener = self._test, None, None
        if finished is not None:
            self._log(pl_module, finished.figures(flatten(trainer.test_dataloaders)))

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._attach(pl_module)
        if self._calibrator.has_data(trainer):
            self._calibrator.renew(trainer, self._keeper.model)

    def _attach(self, module: LightningModule) -> None:
        self._keeper.attach(module, served_path(module, self._submodule))

    def _log(self, module: LightningModule, figures: Mapping[str, float]) -> None:
        for name, value in figures.items():
            figure = torch.tensor(value, dtype=torch.float32)
            module.log(f"{self._keeper.name}/{name}", figure, sync_dist=True, add_dataloader_idx=False)
