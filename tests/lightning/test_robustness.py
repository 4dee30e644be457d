"""Training goes on, and checkpoints load, beside Lightning's other features."""

import math
import signal
import warnings

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, ModelPruning
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.trainer.connectors import signal_connector
from torch import nn

import torchconformal as tc
from torchconformal._lightning.processes import Alone

from ..models import assert_same_sets, classifier
from .modules import FRESH, HELD_OUT, TRAIN, Module, NoForward, assert_calibrated_for, fit, loader, trainer

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("failing_epoch", [0, 1])
@pytest.mark.parametrize("mode", ["min", "max"])
@pytest.mark.parametrize("kind", [EarlyStopping, ModelCheckpoint])
def test_a_monitored_figure_survives_a_failed_calibration(tmp_path, kind, mode, failing_epoch):
    class Diverges(Module):
        def forward(self, x):
            return self.network(x) * (math.nan if self.current_epoch == failing_epoch and not self.training else 1)

    monitor = kind(monitor="conformal/n", mode=mode, **({"dirpath": tmp_path} if kind is ModelCheckpoint else {}))
    with pytest.warns(tc.CalibrationWarning, match="training goes on"):
        assert fit(Diverges(), tc.ConformalCallback(), monitor).current_epoch == 3
    assert (monitor.best_model_score if kind is ModelCheckpoint else monitor.best_score) == 451


def test_the_requeue_signal_starts_no_pass_and_no_collective(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setattr(signal_connector, "call", lambda command: 0)
    work = []

    class Preempted(Module):
        def on_train_batch_end(self, *_):
            if self.global_step == 6:
                with monkeypatch.context() as patch, self.network.register_forward_hook(lambda *_: work.append("pass")):
                    for method in ("gather", "share", "from_first", "copy_buffers_from_first"):
                        patch.setattr(Alone, method, lambda *_: work.append("collective"))
                    self.trainer._signal_connector._slurm_sigusr_handler_fn(signal.SIGUSR1, None)

    fit(Preempted(), tc.ConformalCallback(), default_root_dir=tmp_path, plugins=[SLURMEnvironment()], max_epochs=2)
    assert (tmp_path / "hpc_ckpt_1.ckpt").exists()
    assert work == []


@pytest.mark.parametrize("saving", [{}, {"every_n_train_steps": 3}])
def test_a_pruned_checkpoint_loads(tmp_path, saving):
    module, saver = Module(), ModelCheckpoint(tmp_path, **saving)
    layers = [(module.network[0], "weight"), (module.network[4], "weight")]
    fit(module, tc.ConformalCallback(), ModelPruning("l1_unstructured", layers, amount=0.2), saver)
    restored = Module.load_from_checkpoint(saver.best_model_path)
    assert (restored.network[0].weight == 0).any()
    assert_calibrated_for(tc.load(saver.best_model_path, restored), restored)


def test_lazy_layers_from_a_checkpoint(tmp_path):
    def lazy():
        return nn.Sequential(nn.LazyLinear(8), nn.LazyBatchNorm1d(), nn.LazyLinear(5))

    module, saver = Module(lazy()), ModelCheckpoint(tmp_path)
    fit(module, tc.ConformalCallback(), saver, max_epochs=1)
    restored = Module.load_from_checkpoint(saver.best_model_path, network=lazy())
    predictor = tc.load(saver.best_model_path, restored)
    assert_same_sets(predictor(FRESH[0]), predictor(FRESH[0]))
    assert_calibrated_for(predictor, module)
    torch.testing.assert_close(restored.eval()(FRESH[0]), module.eval()(FRESH[0]))
    assert type(restored.network[0]) is nn.Linear


@pytest.mark.parametrize(("precision", "dtype"), [("bf16-true", torch.bfloat16), ("64-true", torch.float64)])
def test_a_checkpoint_in_another_precision(tmp_path, precision, dtype):
    callback, saver = tc.ConformalCallback(), ModelCheckpoint(tmp_path)
    fit(Module(), callback, saver, precision=precision, max_epochs=1)
    restored = Module.load_from_checkpoint(saver.best_model_path)
    with pytest.raises(tc.StaleCalibrationError, match=rf"model\.to\({dtype}\)"):
        tc.load(saver.best_model_path, restored)
    restored.to(dtype).load_state_dict(torch.load(saver.best_model_path)["state_dict"])
    assert_same_sets(
        tc.load(saver.best_model_path, restored)(FRESH[0].to(dtype)), callback.predictor(FRESH[0].to(dtype))
    )


@pytest.mark.parametrize("layer", ["0", "module.0", "network.module.0"])
def test_data_parallel_inside_the_module(layer):
    module, callback = NoForward(nn.DataParallel(classifier())), tc.ConformalCallback(layer=layer)
    fit(module, callback, max_epochs=1)
    assert_calibrated_for(callback.predictor, module.network.module, layer="0")


def test_fsspec_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module, folder = Module(), f"memory://{tmp_path.name}"
    fit(module, tc.ConformalCallback(), max_epochs=1).save_checkpoint(f"{folder}/last.ckpt")
    for path in (f"{folder}/new/saved.pt", f"file://{tmp_path}/new/saved.pt"):
        tc.load(f"{folder}/last.ckpt", module).save(path)
        assert_calibrated_for(tc.load(path, module), module, HELD_OUT)
    assert [path.name for path in tmp_path.iterdir()] == ["new"]
    with pytest.raises(FileNotFoundError):
        tc.load(f"{folder}/missing.pt", module)


def test_a_failure_to_log_does_not_end_the_training():
    class LogsInItsOwnWay(Module):
        def log(self, name, value, batch_size=None):
            pass

    with pytest.warns(tc.CalibrationWarning, match="training goes on.*sync_dist"):
        assert fit(LogsInItsOwnWay(), tc.ConformalCallback()).current_epoch == 3


class KeepsItsPredictor(Module):
    def on_test_start(self):
        self.sets = self.trainer.callbacks[0].predictor

    def test_step(self, batch):
        self.log("size", self.sets(batch[0]).sizes().float().mean())


def test_a_module_may_keep_the_predictor_as_an_attribute(tmp_path):
    module, callback = KeepsItsPredictor(), tc.ConformalCallback()
    running = fit(module, callback)
    for _ in range(2):
        (results,) = running.test(module, loader(FRESH), verbose=False)
    assert results["size"] == pytest.approx(results["conformal/test_set_size"])
    assert module.sets is callback.predictor
    module.sets = callback.predictor  # registered again, until the checkpoint
    running.save_checkpoint(tmp_path / "last.ckpt")
    restored = KeepsItsPredictor.load_from_checkpoint(tmp_path / "last.ckpt")
    assert_calibrated_for(tc.load(tmp_path / "last.ckpt", restored), restored)


def test_a_predictor_deeper_in_the_module_is_named_in_the_error():
    module, callback = Module(), tc.ConformalCallback()
    fit(module, callback)
    module.extras = torch.nn.ModuleDict({"sets": callback.predictor})
    with pytest.raises(tc.StaleCalibrationError, match=r"self\.extras\.sets holds a predictor"):
        _ = callback.predictor


class NeverLearns(Module):
    def training_step(self, batch):
        return self.loss(batch) * 0


@pytest.mark.parametrize(("kind", "count"), [(Module, 0), (NeverLearns, 1)])
def test_only_the_last_calibration_of_a_fit_can_doubt_the_model(kind, count):
    network = nn.Linear(6, 5)
    nn.init.zeros_(network.weight)
    with warnings.catch_warnings(record=True, action="always") as caught:
        trainer(tc.ConformalCallback(features=None), max_epochs=10, val_check_interval=1).fit(
            kind(network), loader(TRAIN), loader(TRAIN)
        )
    assert sum(issubclass(warning.category, tc.CalibrationWarning) for warning in caught) == count
