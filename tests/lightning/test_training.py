import copy
import math
import pickle
import random
import sys
import warnings

import lightning as L
import numpy as np
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.cli import LightningCLI
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchconformal as tc

from ..models import classifier, in_batches, share
from .modules import FRESH, HELD_OUT, TRAIN, Module, NoForward, Steps, assert_calibrated_for, fit, loader, trainer


def count_calls(layer):
    calls = []
    layer.register_forward_hook(lambda *_: calls.append(1))
    return calls


class CallsForward(Module):
    def logits(self, x):
        return self.forward(x)


class CallsChild(Module):
    def logits(self, x):
        return self.network(x)


class RunsTwice(Module):
    def logits(self, x):
        flipped = self(-x)
        return self(x).mul_(0.5) + 0.5 * flipped + 0 * self(2 * x)


@pytest.mark.parametrize(
    ("kind", "probes"), [(Module, 0), (CallsForward, 0), (NoForward, 0), (RunsTwice, 0), (CallsChild, 8)]
)
def test_calibrates_from_lightnings_own_pass(kind, probes):
    """A step that skips forward costs two batches a validation, to see that the child gives the same output."""
    bare, module, callback = kind(), kind(), tc.ConformalCallback()
    bare_calls, calls = count_calls(bare.network[0]), count_calls(module.network[0])
    fit(bare)
    fit(module, callback)
    assert len(calls) == len(bare_calls) + probes
    assert_calibrated_for(callback.predictor, module.network)
    assert "not strictly held out" in callback.predictor.calibration.guarantee
    assert not any("forward" in vars(part) or part._forward_pre_hooks for part in module.modules())


@pytest.mark.parametrize("kind", [NoForward, CallsChild])
def test_a_network_that_is_a_single_layer(kind):
    module, callback = kind(nn.Linear(6, 5)), tc.ConformalCallback()
    fit(module, callback)
    assert_calibrated_for(callback.predictor, module.network)


class Tempered(CallsChild):
    def forward(self, x):
        return self.network(x) / 3


class PreparesInForward(Module):
    def forward(self, x):
        return self.network(2 * x).softmax(1)

    def logits(self, x):
        return self.network(2 * x)


class KeepsDropout(Module):
    def on_validation_model_eval(self):
        self.network[1].eval()


class Hooked(Module):
    def __init__(self):
        super().__init__()
        self.register_forward_hook(lambda module, args, output: output / 3)


class ClampsLater(CallsChild):
    """Its forward changes nothing in the first batch."""

    def forward(self, x):
        return self.network(x).clamp(max=self.ceiling)

    def on_validation_start(self):
        self.ceiling = self.network(HELD_OUT[0][:50]).max()


class LogsInForward(Module):
    def forward(self, x):
        self.log("mean", x.mean())
        return self.network(x)


@pytest.mark.parametrize("kind", [ClampsLater, LogsInForward, Tempered, PreparesInForward, KeepsDropout, Hooked])
def test_it_is_forward_in_eval_mode_that_is_calibrated(kind):
    module, callback = kind(), tc.ConformalCallback()
    fit(module, callback)
    assert_calibrated_for(callback.predictor, module)


class Rescales(Module):
    def logits(self, x):
        return self(x / 2)


class RescalesForChild(Module):
    def logits(self, x):
        return self.network(x / 2)


class OverwritesBatch(Module):
    def loss(self, batch):
        batch[0] = batch[0] / 2
        return super().loss(batch)


@pytest.mark.parametrize("kind", [Rescales, RescalesForChild, OverwritesBatch])
def test_a_step_that_prepares_its_inputs(kind):
    module, callback = kind(), tc.ConformalCallback()
    with pytest.warns(tc.CalibrationWarning, match="something other than the batch's inputs"):
        fit(module, callback)
    assert_calibrated_for(callback.predictor, module, (HELD_OUT[0] / 2, HELD_OUT[1]))

    callback = tc.ConformalCallback(when="fit_end", unpack=lambda batch: (batch[0] / 2, batch[1]))
    fit(module, callback)
    assert_calibrated_for(callback.predictor, module, (HELD_OUT[0] / 2, HELD_OUT[1]))


class RescalesInPlace(Module):
    def logits(self, x):
        return self(x.div_(2))


@pytest.mark.parametrize("kind", [Rescales, RescalesInPlace])
def test_raw_inputs_are_never_calibrated_for_a_step_that_prepares_them(tmp_path, kind):
    callback, saver = tc.ConformalCallback(), L.pytorch.callbacks.ModelCheckpoint(tmp_path, every_n_train_steps=3)
    with pytest.warns(tc.CalibrationWarning, match="something other than the batch's inputs"):
        fitted = fit(kind(), callback, saver, max_steps=5, num_sanity_val_steps=0)
    with pytest.raises(tc.StaleCalibrationError, match="something other"):
        _ = callback.predictor
    with pytest.raises(tc.StaleCalibrationError, match="no calibration for its weights"):
        tc.load(saver.best_model_path, kind.load_from_checkpoint(saver.best_model_path))
    with pytest.raises(ValueError, match="something other"):
        fitted.test(kind(), loader(FRESH))


class Observed(nn.Module):
    """Like a quantisation observer, it updates a buffer in eval mode too."""

    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        return x * (1 + 1 / self.calls.add_(1))


@pytest.mark.parametrize("first", [Observed, lambda: nn.LazyLinear(6), lambda: torch.jit.script(nn.BatchNorm1d(6))])
def test_passes_of_our_own_leave_no_trace_in_the_model(tmp_path, first):
    def weights(*callbacks):
        torch.manual_seed(0)
        module = Module(nn.Sequential(first(), nn.Linear(6, 5)))
        saver = L.pytorch.callbacks.ModelCheckpoint(tmp_path, every_n_train_steps=5)
        fit(module, *callbacks, saver, num_sanity_val_steps=0, max_steps=6)
        return dict(module.state_dict())

    torch.testing.assert_close(weights(tc.ConformalCallback()), weights(), rtol=0, atol=0)


def test_a_replaced_layer_is_noticed():
    module, callback = Module(), tc.ConformalCallback()
    fit(module, callback)
    assert_calibrated_for(callback.predictor, module)
    module.network[4] = nn.Linear(16, 7)
    with pytest.raises(tc.StaleCalibrationError):
        _ = callback.predictor


class Noisy(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + 0.01 * (random.random() + np.random.rand() + torch.rand(())), y


@pytest.mark.parametrize("own_data", [False, True])
@pytest.mark.parametrize("source", ["global", "shared generator", "persistent workers"])
def test_training_is_bit_identical(tmp_path, own_data, source):
    def weights(with_callback):
        L.seed_everything(0, verbose=False)
        options = {
            "global": {},
            "shared generator": {"generator": torch.Generator().manual_seed(0)},
            "persistent workers": {"num_workers": 1, "persistent_workers": True},
        }[source]
        train, held_out, own = (DataLoader(Noisy(*d), 100, shuffle=True, **options) for d in (TRAIN, HELD_OUT, FRESH))
        callbacks = [L.pytorch.callbacks.ModelCheckpoint(tmp_path, every_n_train_steps=3)]
        if with_callback:
            callbacks.append(tc.ConformalCallback(score="aps", dataloader=own if own_data else None))
        module = Module()
        trainer(*callbacks, num_sanity_val_steps=0).fit(module, train, held_out)
        return dict(module.state_dict())

    torch.testing.assert_close(weights(True), weights(False), rtol=0, atol=0)


def test_logs_are_named_for_what_they_are():
    callback = tc.ConformalCallback()
    module = Module()
    fitted = fit(module, callback)
    logged = {name: value.item() for name, value in fitted.callback_metrics.items() if name.startswith("conformal")}
    calibration = callback.predictor.calibration
    assert logged == pytest.approx(
        {
            "conformal/n": 451,
            "conformal/rank": calibration.rank,
            "conformal/shift": calibration.shift,
            "conformal/in_sample_calibration_coverage": share(callback.predictor(HELD_OUT[0]).covers(HELD_OUT[1])),
        }
    )

    first, second = fitted.test(module, [loader(FRESH), loader(TRAIN)], verbose=False)
    for index, (results, (x, y)) in enumerate([(first, FRESH), (second, TRAIN)]):
        sets = callback.predictor(x)
        assert results[f"conformal/test_coverage/dataloader_idx_{index}"] == pytest.approx(share(sets.covers(y)))
        assert results[f"conformal/test_set_size/dataloader_idx_{index}"] == pytest.approx(share(sets.sizes()))


def test_sets_from_trainer_predict():
    callback = tc.ConformalCallback()

    class Predicts(Module):
        def predict_step(self, batch):
            return callback.predictor(batch[0])

    module = Predicts()
    batches = fit(module, callback).predict(module, loader(FRESH))
    assert [labels for sets in batches for labels in sets.labels()] == callback.predictor(FRESH[0]).labels()


@pytest.mark.parametrize("options", [{}, {"when": "fit_end"}, {"correction": "full"}])
def test_validate_calibrates_a_trained_model(options):
    module, callback = Module(), tc.ConformalCallback(**options)
    trainer(callback).validate(module, loader(HELD_OUT), verbose=False)
    reference = {"correction": options.get("correction", "auto")}
    assert_calibrated_for(callback.predictor, module, **reference)
    callback.predictor.load_state_dict(callback.predictor.state_dict())
    assert_calibrated_for(pickle.loads(pickle.dumps(callback.predictor)), module, **reference)


def test_fit_end_calibrates_once_and_own_data_is_held_out():
    seen = []
    module = Module()
    callback = tc.ConformalCallback(
        when="fit_end", dataloader=[FRESH], unpack=lambda batch: seen.append(batch) or batch
    )
    trainer(callback, limit_val_batches=0).fit(module, loader(TRAIN))
    assert len(seen) == 2  # the check before the first epoch, and the calibration
    assert_calibrated_for(callback.predictor, module, FRESH)
    assert "not strictly held out" not in callback.predictor.calibration.guarantee


def test_own_data_is_used_at_each_validation():
    module, callback = Module(), tc.ConformalCallback(dataloader=loader(FRESH))
    assert fit(module, callback).callback_metrics["conformal/n"] == 301
    assert_calibrated_for(callback.predictor, module, FRESH)


def test_the_sanity_check_calibrates_nothing():
    callback = tc.ConformalCallback()

    class Looks(L.Callback):
        def on_train_start(self, *_):
            with pytest.raises(tc.StaleCalibrationError, match="nothing has been calibrated yet"):
                _ = callback.predictor

    fit(Module(), callback, Looks())


@pytest.mark.parametrize(
    ("options", "n"), [({"fast_dev_run": True}, 50), ({"limit_val_batches": 0.5, "max_steps": 6}, 250)]
)
def test_limits_on_validation(options, n):
    module, callback = Module(), tc.ConformalCallback()
    fit(module, callback, **options)
    assert_calibrated_for(callback.predictor, module, (HELD_OUT[0][:n], HELD_OUT[1][:n]))


def test_two_callbacks_on_two_loaders():
    module = Module()
    first, second = tc.ConformalCallback(0.1), tc.ConformalCallback(0.2, dataloader_idx=1)
    logged = fit(module, first, second, held_out={"a": loader(HELD_OUT), "b": loader(FRESH)}).callback_metrics
    assert (logged["conformal/n"], logged["conformal_2/n"]) == (451, 301)
    assert_calibrated_for(first.predictor, module)
    assert_calibrated_for(second.predictor, module, FRESH, alpha=0.2)
    assert "forward" not in vars(module)


class Data(L.LightningDataModule):
    def train_dataloader(self):
        return loader(TRAIN)

    def val_dataloader(self):
        return loader(HELD_OUT)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return [batch[0] * (2 if self.trainer.training else 3), batch[1]]


@pytest.mark.parametrize("options", [{}, {"check_val_every_n_epoch": 9}])
def test_a_datamodule_and_its_transfer_hooks(options):
    module, callback = Module(), tc.ConformalCallback()
    trainer(callback, **options).fit(module, Data())
    assert_calibrated_for(callback.predictor, module, (3 * HELD_OUT[0], HELD_OUT[1]))


def test_a_run_that_never_validates_calibrates_with_a_warning():
    module, callback = Module(), tc.ConformalCallback()
    with pytest.warns(tc.CalibrationWarning, match="No validation step has run"):
        trainer(callback, check_val_every_n_epoch=9, num_sanity_val_steps=0).fit(module, Data())
    assert_calibrated_for(callback.predictor, module, (3 * HELD_OUT[0], HELD_OUT[1]))


class TakesDicts(Module):
    def forward(self, pixels, labels=None):
        return {"logits": self.network(pixels)}

    def loss(self, batch):
        return nn.functional.cross_entropy(self(**batch)["logits"], batch["labels"])


class PopsLabels(TakesDicts):
    def loss(self, batch):
        labels = batch.pop("labels")
        return nn.functional.cross_entropy(self(**batch)["logits"], labels)


@pytest.mark.parametrize("kind", [TakesDicts, PopsLabels])
def test_dict_batches(kind):
    module, callback = kind(), tc.ConformalCallback()
    train, held_out = (
        DataLoader([{"pixels": x, "labels": y} for x, y in zip(*d, strict=True)], 50) for d in (TRAIN, HELD_OUT)
    )
    trainer(callback).fit(module, train, held_out)
    assert_calibrated_for(callback.predictor, module)


@pytest.mark.parametrize("when", ["validation", "fit_end"])
@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_precision(when, precision):
    module, callback = Module(), tc.ConformalCallback(when=when)
    fit(module, callback, precision=precision)
    dtype = module.network[0].weight.dtype
    with torch.autocast("cpu", torch.bfloat16, enabled=precision == "bf16-mixed"):
        reference = tc.ConformalClassifier(module).calibrate(in_batches(HELD_OUT[0].to(dtype), HELD_OUT[1], size=50))
        torch.testing.assert_close(callback.predictor(FRESH[0].to(dtype)), reference(FRESH[0].to(dtype)))


@pytest.mark.parametrize("part", ["module", "network"])
def test_compile(part):
    torch.compiler.reset()
    module, callbacks = Module(), [tc.ConformalCallback(), tc.ConformalCallback(0.2)]
    if part == "network":
        module.network = torch.compile(module.network, backend="eager")
    fit(torch.compile(module, backend="eager") if part == "module" else module, *callbacks)
    plain = classifier()
    plain.load_state_dict(getattr(module.network, "_orig_mod", module.network).state_dict())
    assert_calibrated_for(copy.deepcopy(callbacks[0].predictor), plain)
    assert torch.compile(torch.compiler.is_compiling, backend="eager", fullgraph=True)()  # compiling is back on


def test_the_predictor_exports():
    callback = tc.ConformalCallback()
    fit(Module(), callback)
    exported = torch.export.export(callback.predictor, (FRESH[0],)).module()
    torch.testing.assert_close(exported(FRESH[0]), callback.predictor(FRESH[0]))


def test_the_standalone_package():
    class Standalone(Steps, pytorch_lightning.LightningModule):
        pass

    module, callback = Standalone(), tc.ConformalCallback()
    fitted = fit(module, callback, package=pytorch_lightning, max_steps=6)
    assert_calibrated_for(callback.predictor, module.network)
    assert "conformal/test_coverage" in fitted.test(module, loader(FRESH), verbose=False)[0]


def test_lightning_cli(tmp_path, monkeypatch):
    (tmp_path / "run.yaml").write_text("""
trainer:
  max_epochs: 1
  logger: false
  enable_checkpointing: false
  callbacks:
    - class_path: torchconformal.ConformalCallback
      init_args:
        alpha: 0.2
        score: lac
        correction: holdout
        features:
          - {class_path: torchconformal.features.PCA, init_args: {dim: 3}}
          - {class_path: torchconformal.features.Confidence}
""")
    monkeypatch.setattr(sys, "argv", ["train.py", "fit", "--config", str(tmp_path / "run.yaml")])
    monkeypatch.chdir(tmp_path)
    cli = LightningCLI(Module, Data)
    options = {
        "alpha": 0.2,
        "score": "lac",
        "correction": "holdout",
        "features": [tc.features.PCA(3), tc.features.Confidence()],
    }
    assert_calibrated_for(cli.trainer.callbacks[0].predictor, cli.model, (3 * HELD_OUT[0], HELD_OUT[1]), **options)


class Passes(L.LightningModule):
    def forward(self, x):
        return x

    def validation_step(self, batch):
        self(batch[0])


@pytest.mark.parametrize(
    ("outputs", "target", "options", "expected"),
    [
        (3, torch.arange(40) % 3, {}, tc.ConformalClassifier),
        (3, (torch.arange(40) % 3).float(), {}, tc.ConformalClassifier),
        (3, torch.eye(3).long()[torch.arange(40) % 3], {}, tc.ConformalClassifier),
        (1, torch.arange(40) % 2, {}, tc.ConformalClassifier),
        (1, torch.arange(40), {}, tc.ConformalRegressor),
        (1, torch.arange(40) / 7, {}, tc.ConformalRegressor),
        (2, torch.arange(80).view(40, 2) / 7, {}, tc.ConformalRegressor),
        (2, torch.arange(40) % 2, {"score": "cqr"}, tc.ConformalRegressor),
        (1, torch.arange(40.0) % 2, {"task": "classification"}, tc.ConformalClassifier),
        (1, torch.arange(40.0) % 2, {}, "Pass task="),
        (2, torch.full((40, 2), 0.5), {}, "Pass task="),
        (2, torch.arange(40) / 7, {}, "'normalized'"),
    ],
)
def test_task(outputs, target, options, expected):
    callback = tc.ConformalCallback(**options)
    arguments = Passes(), loader((torch.randn(40, outputs), target))
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            trainer(callback).validate(*arguments)
    else:
        trainer(callback).validate(*arguments, verbose=False)
        assert type(callback.predictor) is expected


def test_a_failed_calibration_warns_and_training_goes_on():
    class Diverges(Module):
        def forward(self, x):
            return self.network(x) * (math.nan if self.trainer.current_epoch < 2 and not self.training else 1)

    module, callback = Diverges(), tc.ConformalCallback()
    with pytest.warns(tc.CalibrationWarning, match="training goes on.*NaN") as caught:
        assert fit(module, callback).current_epoch == 3
    assert sum(warning.category is tc.CalibrationWarning for warning in caught) == 2
    assert_calibrated_for(callback.predictor, module.network)


def test_a_failure_keeps_a_good_calibration_but_never_serves_it_to_other_weights():
    module, callback = Module(), tc.ConformalCallback()
    fit(module, callback)
    broken = loader((HELD_OUT[0] * math.nan, HELD_OUT[1]))
    with pytest.raises(ValueError, match="NaN"):
        trainer(callback).validate(module, broken)
    assert_calibrated_for(callback.predictor, module)

    with warnings.catch_warnings(action="ignore"):
        fit(module, callback, held_out=broken)
    with pytest.raises(tc.StaleCalibrationError, match=r"last calibration failed.*NaN"):
        _ = callback.predictor


def test_an_exception_in_a_step_leaves_the_module_clean():
    class Crashes(Module):
        def validation_step(self, batch):
            raise KeyError("mine")

    module = Crashes()
    with pytest.raises(KeyError, match="mine"):
        fit(module, tc.ConformalCallback(), tc.ConformalCallback(0.2))
    assert not any("forward" in vars(part) or part._forward_pre_hooks for part in module.modules())


class TwoNetworks(NoForward):
    def __init__(self):
        super().__init__()
        self.teacher = classifier()


class NoValidationStep(Module):
    validation_step = L.LightningModule.validation_step


class NeverPlain(Module):
    def logits(self, x):
        return self(x + 1) + self(x - 1)


def test_submodule_and_layer():
    module = TwoNetworks()
    callback = tc.ConformalCallback(submodule="network", layer="network.0")
    fit(module, callback)
    assert_calibrated_for(callback.predictor, module.network, layer="0")


@pytest.mark.parametrize(
    ("kind", "options", "setup", "message"),
    [
        (TwoNetworks, {}, {}, r"submodule= with one of \['network', 'teacher'\]"),
        (Module, {"submodule": "net"}, {}, "no submodule 'net'"),
        (Module, {"layer": "head"}, {}, "no layer 'head'"),
        (NoValidationStep, {}, {}, "no validation_step"),
        (Module, {}, {"limit_val_batches": 0}, "limit_val_batches is 0"),
        (Module, {"dataloader_idx": 1}, {}, "dataloader_idx is 1"),
        (Module, {"dataloader_idx": 1}, {"num_sanity_val_steps": 0, "check_val_every_n_epoch": 2}, "dataloader_idx"),
        (Module, {"score": "cqr"}, {}, "needs 2 output"),
        (Module, {"score": "cqr"}, {"num_sanity_val_steps": 0}, "needs 2 output"),
        (Module, {"features": tc.features.Groups()}, {"num_sanity_val_steps": 0}, "needs each row's group"),
        (Module, {"dataloader": [(FRESH[0], FRESH[1] + 9)]}, {}, "outside the range"),
        (Module, {"dataloader": []}, {}, "loader is empty"),
        (NeverPlain, {}, {}, "runs the model 2 times"),
        (Rescales, {"when": "fit_end"}, {}, "something other than the batch's inputs"),
    ],
)
def test_what_cannot_work_is_refused_before_the_first_epoch(kind, options, setup, message):
    refusing = trainer(tc.ConformalCallback(**options), **setup)
    with pytest.raises(ValueError, match=message):
        refusing.fit(kind(), loader(TRAIN), loader(HELD_OUT))
    assert refusing.global_step == 0


def test_no_validation_loader_is_refused():
    with pytest.raises(ValueError, match=r"no validation loader.*dataloader="):
        trainer(tc.ConformalCallback()).fit(Module(), loader(TRAIN))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"task": "ranking"}, "Unknown task"),
        ({"when": "end"}, "Unknown when"),
        ({"task": "regression", "by_class": True}, "classification only"),
        ({"dataloader": iter([])}, "cannot be an iterator"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tc.ConformalCallback(**options)
