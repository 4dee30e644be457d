"""The one line that a Trainer needs."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, get_args

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from .._api.predictors.registry import options_for
from .._calibration.settings.options import (
    ClassificationScoreName,
    Features,
    Options,
    RegressionScoreName,
    default_state,
)
from .._core.checks import check_choice, check_count
from .._core.outputs.outputs import Outputs
from .._core.outputs.records import Selector
from .._core.storage import old_pickles
from .._core.storage.format import callback_key
from .._core.storage.storable import State
from .._fitting.threshold_options import Correction
from .._running.model.copies import isolated_copy
from .._running.model.weights import fingerprint
from .._solvers.regression import Solver
from .._tasks import TaskName
from .._tasks.results.one_sided import Side
from ..features._supplied import Groups
from ..scores import ClassificationScore, RegressionScore
from . import EitherCallback
from .checkpoints import CheckpointWriter, Handoff
from .loaders import can_repeat, flatten
from .placement import devices_of, placed
from .processes import ranks_of, reader_for
from .refusals import check_strategy, served_path
from .schedule import PassSchedule
from .state import CallbackState
from .testing import TestLoop
from .validation import ValidationLoop

When = Literal["validation", "fit_end"]


class ConformalCallback(EitherCallback):
    """Calibrates the module as it trains. `predictor` then returns label sets, intervals or decisions.

    With `max_error` or `max_miss` the predictor is a selector. Each task refuses the options of the others.

    Args:
        alpha: The share of misses allowed: 0.1 asks for 90% coverage. Of several, `forward` serves the first, and `at`
            the others.
        task: `"auto"` tells it from the score, or from the shapes and types of output and target. Only `"ranking"` must
            be named.
        dataloader: Held-out data for a pass of the callback's own, in place of the validation data.
        dataloader_idx: Which validation loader to use.
        submodule: The name of the network inside the LightningModule, if that has no `forward`.
        when: `"validation"` calibrates at each validation, and for each checkpoint. `"fit_end"` does so once.
        score: By default `"nll"` for a classifier and `"absolute"` for a regressor.
        features: What the threshold may depend on: `"auto"`, maps from `torchconformal.features`, a list of those, or
            None for one static threshold. By default `"auto"`, and for a ranker None.
        layer: The layer (or its name) whose input is the penultimate features, if it is not found.
        solver: `"lp"` is exact; `"minibatch"` is for thousands of features.
        correction: How to undo the undercoverage of quantile regression. `"holdout"` and `"full"` come with a proof,
            and `"loo"` with smaller sets.
        delta: Ask for the coverage with probability `1 - delta` over the calibration data, and not only on average. By
            default None, and for a selector 0.1.
        floor: Keep only about this coverage on hard inputs, and `1 - alpha` overall, for smaller sets.
        by_class: Cover each true class.
        ordinal: For a classifier: the classes are ordered, and no set has a gap.
        min_size: Always include this many of the likeliest labels.
        joint: For a regressor: cover all of a sample's targets at once.
        target_range: For a regressor: the lowest and highest possible target, or None for either.
        ignore_index: The label that marks a sample or a position as having none, as in torch's losses.
        class_names: The classes in the order of the model's outputs, for reports. Labels may then be these names. By
            default, a Hugging Face model's `id2label`.
        positions: For a regressor: True for a map, with one promise over its positions, and False to cover each target.
        side: For a regressor: `"upper"` or `"lower"` spends all of alpha on that end.
        max_error: For a selector: the share of the accepted answers that may be wrong.
        max_miss: In its place: the share of the right answers that may be turned away.
        label: For a selector: the class to flag.
        above: For a selector: an accepted input is wrong if its target is below this.
        below: The same, for targets that must not exceed this.
        tolerance: For a selector: an accepted prediction is wrong if it is off by more than this.
        confidence: For a selector: maps the model's output to B numbers, higher where it is surer.
        groups: For a selector: a `features.Groups`, in each of which the limit holds.
        by_prediction: For a selector: the limit holds for each predicted class.
        unpack: Maps a batch of another form to `(inputs, target)` or `(inputs, target, groups)`.
        output: Picks the predictions from what the model returns: an index, a key, an attribute, or a function.
        clusters: Picks from a batch, in the same way, the id that dependent samples share, such as a patient's.
        weights: Picks from a batch how much each sample counts.
        seed: For every random choice. The global generators are not used.
        name: The prefix in logs, and the name in checkpoints. By default "conformal", "conformal_2", ...
        wrapper: The class of `predictor`, such as `torchconformal.ConformalSelector` or a subclass of yours, in place
            of `task`.
        options: The keywords of that class. Those above are passed to it too, where they differ from their defaults.
            It is first built on a stand-in for the model, and must wrap the model as it is given.

    Raises:
        ValueError: An option has a wrong value, or does not work with another.

    Examples:
        >>> import lightning, torchconformal as tc
        >>> trainer = lightning.Trainer(callbacks=[tc.ConformalCallback(alpha=0.1)], logger=False)
        >>> callback = tc.ConformalCallback(wrapper=tc.ConformalSelector, options={"max_error": 0.02})
    """

    __module__ = "torchconformal"  # the name that a pickle holds
    _build: Callable[[nn.Module], Any] | None = None

    def __init__(
        self,
        alpha: float | list[float] = 0.1,
        *,
        task: TaskName = "auto",
        dataloader: Iterable[Any] | None = None,
        dataloader_idx: int = 0,
        submodule: str | None = None,
        when: When = "validation",
        score: ClassificationScoreName
        | RegressionScoreName
        | ClassificationScore
        | RegressionScore
        | Callable[[Tensor], Tensor]
        | None = None,
        features: Features | Literal["default"] = "default",
        layer: str | nn.Module | None = None,
        solver: Solver = "lp",
        correction: Correction = "auto",
        delta: float | Literal["default"] | None = "default",
        floor: float | None = None,
        by_class: bool = False,
        ordinal: bool = False,
        min_size: int | None = None,
        joint: bool = False,
        target_range: tuple[float | None, float | None] | None = None,
        ignore_index: int = -100,
        class_names: Sequence[str] | None = None,
        positions: bool | None = None,
        side: Side = "both",
        max_error: float | None = None,
        max_miss: float | None = None,
        label: int | str | None = None,
        above: float | None = None,
        below: float | None = None,
        tolerance: float | None = None,
        confidence: Callable[[Tensor], Tensor] | None = None,
        groups: Groups | None = None,
        by_prediction: bool = False,
        unpack: Callable[[Any], tuple[Any, ...]] | None = None,
        output: Selector | None = None,
        clusters: Selector | None = None,
        weights: Selector | None = None,
        seed: int = 0,
        name: str | None = None,
        wrapper: type[nn.Module] | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        check_choice("task", task, get_args(TaskName))
        check_choice("when", when, get_args(When))
        if isinstance(dataloader, Outputs):
            raise TypeError(
                "dataloader must be a loader: stored Outputs are out of date as soon as the weights change."
            )
        if callable(dataloader) and not hasattr(dataloader, "__iter__") and not hasattr(dataloader, "__getitem__"):
            raise ValueError("dataloader is a function. Call it, as in dataloader=data.val_dataloader().")
        if dataloader is not None and not can_repeat(dataloader):
            raise TypeError(
                "dataloader is used more than once, so it cannot be an iterator. Pass a DataLoader or a list."
            )
        if not isinstance(submodule, str | None):
            raise TypeError("submodule must be the network's attribute name, such as 'model'.")
        keywords: dict[str, Any] = {
            "alpha": alpha,
            "score": score,
            "features": features,
            "solver": solver,
            "correction": correction,
            "delta": delta,
            "floor": floor,
            "by_class": by_class,
            "ordinal": ordinal,
            "min_size": min_size,
            "joint": joint,
            "target_range": target_range,
            "ignore_index": ignore_index,
            "class_names": class_names,
            "positions": positions,
            "side": side,
            "max_error": max_error,
            "max_miss": max_miss,
            "label": label,
            "above": above,
            "below": below,
            "tolerance": tolerance,
            "confidence": confidence,
            "groups": groups,
            "by_prediction": by_prediction,
            "unpack": unpack,
            "output": output,
            "clusters": clusters,
            "weights": weights,
            "seed": seed,
        }
        if wrapper is not None:
            keywords = _for_wrapper(wrapper, {**keywords, "task": task, "layer": layer}, options or {})
            layer = keywords.pop("layer", None)
            (parsed, own_layer), self._build = options_for(wrapper, keywords), partial(wrapper, **keywords)
            layer = own_layer if layer is None else layer
        elif options is not None:
            raise ValueError("options= are a wrapper's keywords. Name it too, as in wrapper=tc.ConformalSelector.")
        else:
            parsed = Options.from_arguments(None if task == "auto" else task, **keywords)
        index = check_count("dataloader_idx", dataloader_idx, minimum=0)
        self._submodule, self._name = submodule, name
        layer_name = layer if isinstance(layer, str) else None
        self._state_key = callback_key(parsed.to_state(), default_state(), name, index, submodule, when, layer_name)

        self._set_up(PassSchedule(CallbackState(parsed, Handoff.create()), dataloader, index, layer, when == "fit_end"))

    def _set_up(self, schedule: PassSchedule) -> None:
        self._state, self._schedule, schedule.state.build = schedule.state, schedule, self._build
        self._loop: ValidationLoop | TestLoop | None = None  # follows the one of Lightning's that is running
        self._was_sanity_checked = False
        self._devices: dict[str, torch.device] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A module that refers to its callback takes that into its pickles, so this names nothing private."""
        if "_state" not in vars(self):  # from a pickle of format version 1, in which it no longer works
            return {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {**vars(self), **dict.fromkeys(["_state", "_schedule", "_loop"]), "pickled": self._schedule.pickled()}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        pickled = attributes.pop("pickled", None) or old_pickles.take_callback(attributes)
        vars(self).update(attributes)
        if pickled is not None:
            self._set_up(PassSchedule.unpickled(pickled))

    @property
    def predictor(self) -> Any:
        """The module in the wrapper for its task. It raises `StaleCalibrationError` if the weights have moved on."""
        return self._state.predictor()

    # Checkpoints

    @property
    def state_key(self) -> str:
        """Callbacks with other options neither clash nor load each other's calibrations."""
        return self._state_key

    def state_dict(self) -> State:
        self._state.receive()
        return dict(self._state.stored())

    def load_state_dict(self, state_dict: State) -> None:
        self._state.restore(state_dict)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Lightning passes over the state of a callback with other options. If that is all there is, we say so."""
        ours = [key for key in checkpoint["callbacks"] if str(key).startswith("ConformalCallback(")]
        if ours and self.state_key not in ours and self._state.conformalizer is None:
            self._state.failure = (
                f"the checkpoint was calibrated with other options, by {' and '.join(ours)}, and this is "
                f"{self.state_key}. Give the callback the same alpha and other options as in training."
            )

    def _state_for_checkpoint(self, trainer: Trainer, weights: dict[str, Any], may_calibrate: bool) -> State:
        """The calibration of the checkpoint's own weights, made now if need be."""
        if self._state.module is None:
            return self.state_dict()
        prefixes = tuple(self._state.unregister_predictors())
        for key in [key for key in weights if key.startswith(prefixes)]:
            del weights[key]
        renews = may_calibrate and self._loop is None and self._schedule.renews_for_checkpoints(trainer)
        if self._schedule.is_up_to_date(trainer, weights) if renews else self._state.conformalizer is None:
            return dict(self._state.stored())
        saved = ""
        with self._schedule.forgiving(trainer):
            copy = isolated_copy(self._state.module, weights).get_submodule(self._state.path)
            saved = self._schedule.renew(trainer, copy) if renews else fingerprint(copy)
        return dict(self._state.stored(saved))

    # Start and end of a run

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        check_strategy(trainer)
        CheckpointWriter.install(trainer)
        self._state.receive()
        self._state.handoff.begin_run(trainer)
        self._was_sanity_checked, self._schedule.hooks = False, None
        siblings = [other for other in vars(trainer)["callbacks"] if isinstance(other, ConformalCallback)]
        number = siblings.index(self) + 1
        self._state.name = self._name or ("conformal" if number == 1 else f"conformal_{number}")
        self._schedule.siblings = [each._schedule for each in siblings]

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._state.module not in (None, pl_module) and trainer.ckpt_path is None:
            self._schedule.start_afresh()
        self._attach(pl_module)
        self._devices = devices_of(pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (self._was_sanity_checked and self._schedule.uses_validation_pass(trainer)):
            ranks_of(trainer).gather(lambda: self._schedule.try_one_batch(trainer))

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self._schedule.last_reader = None  # which holds a batch on the device

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._devices = devices_of(pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Only this hook sees the final weights, whatever SWA or EMA did and in whichever order."""
        self._state.unregister_predictors()
        placement = placed(pl_module, self._devices, trainer.strategy.root_device)
        with self._schedule.forgiving(trainer):
            if not self._schedule.is_up_to_date(trainer):
                self._schedule.renew(trainer, self._state.model, placement)
        self._schedule.warn_of_poor_model()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """The module's own hooks for the end of a run come after a callback's, and only this one comes after those."""
        self._state.unregister_predictors()
        self._schedule.check_outputs(trainer, placed(pl_module, self._devices, trainer.strategy.root_device))
        self._schedule.last_reader = None
        if stage == "fit" and trainer.is_global_zero and trainer.progress_bar_callback is not None:
            print(self._schedule.closing_line())
        self._state.send(trainer)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self._loop is not None:
            self._loop.abort()
        self._loop = None

    # Validation, test and predict

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._attach(pl_module)
        self._loop = ValidationLoop(trainer, self._schedule)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_predict_start(trainer, pl_module)
        server = self._state.server()
        options, readout = server.conformalizer.scorer.options, server.conformalizer.readout
        reader = reader_for(trainer, self._state.model, options, readout)
        loaders = flatten(trainer.test_dataloaders)
        self._loop = TestLoop(server, pl_module, reader, loaders, bool(self._state.step_alters_inputs))

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._loop is not None:
            self._loop.start_batch(dataloader_idx, batch)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._loop is not None:
            self._loop.end_batch(dataloader_idx, batch_idx)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        finished, self._loop = self._loop, None
        if finished is not None:
            finished.finish(partial(self._log, pl_module))
        self._was_sanity_checked |= trainer.sanity_checking

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """The module's `on_validation_epoch_end` has run by now, and no checkpoint has been written yet."""
        self._schedule.check_outputs(trainer)
        self._devices = devices_of(pl_module)

    on_test_batch_start, on_test_batch_end = on_validation_batch_start, on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._attach(pl_module)
        self._devices = devices_of(pl_module)
        if self._schedule.has_data(trainer):
            self._schedule.renew(trainer, self._state.model)

    def _log(self, module: LightningModule, figures: Mapping[str, float]) -> None:
        for name, value in figures.items():
            # Lightning puts a plain number on the module's device. NCCL could not reduce a CPU tensor.
            module.log(f"{self._state.name}/{name}", float(value), sync_dist=True, add_dataloader_idx=False)

    def _attach(self, module: LightningModule) -> None:
        self._state.attach(module, served_path(module, self._submodule))


def _for_wrapper(wrapper: Any, own: dict[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """The `options`, and those of the callback's `own` keywords that differ from their defaults."""
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict of the wrapper's keywords, got {type(options).__name__}.")
    defaults = {name: each.default for name, each in inspect.signature(ConformalCallback).parameters.items()}
    given = {
        name: value for name, value in own.items() if type(value) is not type(defaults[name]) or value != defaults[name]
    }
    if "task" in given:
        raise ValueError("wrapper= already says what the task is. Leave out task=.")
    if twice := [name for name in given if name in options]:
        raise ValueError(f"{twice[0]} is given both to the callback and in options. Leave out one of them.")
    for name, parameter in inspect.signature(wrapper).parameters.items() if callable(wrapper) else ():
        is_left_out = name in own and name not in given and name not in options
        # The callback cannot tell its own default from the same value given on purpose.
        if is_left_out and defaults[name] not in (None, "default", parameter.default):
            raise ValueError(f"The wrapper has another default for {name} than the callback. Give it in options=.")
    return {**given, **options}
