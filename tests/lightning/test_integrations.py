"""Precision, compiling, export, the other package, the CLI, and telling the task."""

import copy
import sys

import lightning as L
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.cli import LightningCLI

import torchconformal as tc

from ..models import classifier, in_batches
from .modules import (
    FRESH,
    HELD_OUT,
    Data,
    Module,
    Steps,
    assert_calibrated_for,
    fit,
    loader,
    trainer,
)

pytestmark = pytest.mark.slow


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
    assert torch.compile(lambda x: x + torch.compiler.is_compiling(), backend="eager", fullgraph=True)(
        torch.zeros(())
    )  # compiling is back on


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
    with pytest.warns(tc.CalibrationWarning, match="on_after_batch_transfer"):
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
        (1, torch.arange(40.0) % 2, {}, tc.ConformalClassifier),
        (2, (torch.arange(80.0).view(40, 2) % 3).clamp(max=1), {}, tc.ConformalMultilabel),
        (2, torch.ones(40, 2).long(), {"by_class": True}, tc.ConformalMultilabel),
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
