import pathlib

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, StochasticWeightAveraging
from torch import nn
from torch.optim.swa_utils import SWALR, get_ema_avg_fn

import torchconformal as tc

from ..models import classifier, share
from .modules import FRESH, HELD_OUT, TRAIN, Module, NoForward, assert_calibrated_for, fit, loader, trainer

pytestmark = pytest.mark.slow


def with_weights_of(path, module):
    module.load_state_dict(torch.load(path, weights_only=True)["state_dict"])
    return module


def ema():
    if not hasattr(L.pytorch.callbacks, "WeightAveraging"):
        pytest.skip("this Lightning has no callback for EMA")
    return L.pytorch.callbacks.WeightAveraging(avg_fn=get_ema_avg_fn(0.8))


def without_batch_norm():
    return Module(nn.Sequential(*(layer for layer in classifier() if not isinstance(layer, nn.BatchNorm1d))).train())


# Callbacks before and after ours, options of the checkpoints and of the Trainer, and the module.
SETUPS = {
    "defaults": lambda: ([], [], {}, {}, Module),
    "early stopping": lambda: ([EarlyStopping("val_loss", patience=1)], [], {}, {"max_epochs": 9}, Module),
    "EMA first": lambda: ([ema()], [], {}, {}, Module),
    "EMA last": lambda: ([], [ema()], {}, {}, Module),
    "EMA by steps": lambda: ([], [ema()], {"every_n_train_steps": 3}, {"max_steps": 10}, Module),
    "EMA weights only": lambda: ([], [ema()], {"save_weights_only": True}, {}, Module),
    "SWA": lambda: ([], [StochasticWeightAveraging(0.05, 1)], {}, {}, without_batch_norm),
    "SWA with batch norm": lambda: ([], [StochasticWeightAveraging(0.05, 1)], {}, {}, Module),
    "by steps": lambda: ([], [], {"every_n_train_steps": 3}, {}, Module),
    "mid-epoch stop": lambda: ([], [], {"save_last": True}, {"max_steps": 6}, Module),
    "weights only": lambda: ([], [], {"save_weights_only": True}, {}, Module),
    "every other epoch": lambda: ([], [], {}, {"check_val_every_n_epoch": 2}, Module),
    "within epochs": lambda: ([], [], {}, {"val_check_interval": 3}, Module),
}


@pytest.mark.parametrize("own_data", [False, True])
@pytest.mark.parametrize("setup", SETUPS)
def test_every_checkpoint_and_the_final_weights_have_their_own_calibration(tmp_path, setup, own_data):
    before, after, saving, options, build = SETUPS[setup]()
    module, callback = build(), tc.ConformalCallback(dataloader=loader(FRESH) if own_data else None)
    fit(module, *before, callback, *after, ModelCheckpoint(tmp_path, save_top_k=-1, **saving), **options)

    held_out = FRESH if own_data else HELD_OUT
    assert_calibrated_for(callback.predictor, module, held_out)
    if setup.startswith("SWA") and "state_dict" not in vars(SWALR):
        pytest.skip("this torch pickles a method of SWA's scheduler, so weights_only=True refuses the checkpoints")
    paths = list(tmp_path.glob("*.ckpt"))
    assert paths
    for path in paths:
        restored = with_weights_of(path, build())
        assert_calibrated_for(tc.load(path, restored), restored, held_out)


@pytest.mark.parametrize("weights_only", [False, True])
def test_the_best_checkpoint_is_tested_with_its_calibration(tmp_path, weights_only):
    best = ModelCheckpoint(tmp_path, monitor="val_loss", save_weights_only=weights_only)
    module, callback = Module(), tc.ConformalCallback()
    fitted = fit(module, callback, best)
    last = callback.predictor(FRESH[0]).threshold
    (results,) = fitted.test(dataloaders=loader(FRESH), ckpt_path="best", verbose=False)
    assert not torch.allclose(callback.predictor(FRESH[0]).threshold, last)
    assert_calibrated_for(callback.predictor, with_weights_of(best.best_model_path, Module()))
    assert results["conformal/test_coverage"] == pytest.approx(share(callback.predictor(FRESH[0]).covers(FRESH[1])))

    # With no validation data at hand, the calibration can only have come from the file.
    fresh = trainer(tc.ConformalCallback())
    assert fresh.test(Module(), loader(FRESH), ckpt_path=best.best_model_path, verbose=False) == [results]


def test_resuming(tmp_path):
    saver = ModelCheckpoint(tmp_path)
    fit(Module(), tc.ConformalCallback(), saver, max_epochs=1)
    module, callback = Module(), tc.ConformalCallback()

    class Looks(L.Callback):
        def on_train_start(self, *_):
            assert_calibrated_for(callback.predictor, with_weights_of(saver.best_model_path, Module()))

    trainer(callback, Looks()).fit(module, loader(TRAIN), loader(HELD_OUT), ckpt_path=saver.best_model_path)
    assert_calibrated_for(callback.predictor, module)


def test_a_resumed_run_calibrates_its_checkpoints_before_it_validates(tmp_path):
    first, second = (ModelCheckpoint(tmp_path / name, every_n_train_steps=1) for name in "ab")
    fit(Module(), tc.ConformalCallback(), first, max_steps=1)
    resumed = trainer(tc.ConformalCallback(), second, max_steps=2)
    resumed.fit(Module(), loader(TRAIN), loader(HELD_OUT), ckpt_path=first.best_model_path)
    restored = with_weights_of(second.best_model_path, Module())
    assert_calibrated_for(tc.load(second.best_model_path, restored), restored)


def test_a_checkpoint_of_another_run_is_recalibrated_or_refused(tmp_path):
    fit(Module(), max_epochs=1).save_checkpoint(tmp_path / "plain.ckpt")
    with pytest.raises(ValueError, match="without a ConformalCallback"):
        tc.load(tmp_path / "plain.ckpt", Module())

    module, callback = Module(), tc.ConformalCallback()
    fit(module, callback).test(module, loader(FRESH), ckpt_path=tmp_path / "plain.ckpt", verbose=False)
    assert_calibrated_for(callback.predictor, with_weights_of(tmp_path / "plain.ckpt", Module()))

    with pytest.raises(tc.StaleCalibrationError, match=r"weights have changed.*trainer\.validate"):
        trainer(callback).test(Module(), loader(FRESH))


def test_a_checkpoint_without_a_calibration_says_so_and_clears_an_old_one(tmp_path):
    saver = ModelCheckpoint(tmp_path)
    callback = tc.ConformalCallback(when="fit_end")
    fitted = fit(Module(), callback, saver)
    fitted.save_checkpoint(tmp_path / "final.ckpt")
    restored = with_weights_of(tmp_path / "final.ckpt", Module())
    assert_calibrated_for(tc.load(tmp_path / "final.ckpt", restored), restored)

    with pytest.raises(tc.StaleCalibrationError, match="no calibration for its weights"):
        tc.load(saver.best_model_path, restored)
    with pytest.raises(tc.StaleCalibrationError, match="nothing has been calibrated"):
        trainer(callback).test(Module(), loader(FRESH), ckpt_path=saver.best_model_path)


def test_a_checkpoint_on_an_exception_does_not_wait_for_a_calibration(tmp_path):
    class Crashes(Module):
        def training_step(self, batch):
            if self.global_step == 6:
                raise KeyError("mine")
            return self.loss(batch)

    with pytest.raises(KeyError, match="mine"):
        fit(Crashes(), tc.ConformalCallback(), L.pytorch.callbacks.OnExceptionCheckpoint(tmp_path))
    with pytest.raises(tc.StaleCalibrationError, match="weights have changed"):
        tc.load(tmp_path / "on_exception.ckpt", with_weights_of(tmp_path / "on_exception.ckpt", Module()))


def test_load_picks_a_callback_and_checks_the_weights(tmp_path):
    module, path = NoForward(), tmp_path / "two.ckpt"
    fit(module, tc.ConformalCallback(), tc.ConformalCallback(0.3, name="loose")).save_checkpoint(path)
    with pytest.raises(ValueError, match=r"name=: \['conformal', 'loose'\]"):
        tc.load(path, module)
    for model in (module, module.network):
        assert_calibrated_for(tc.load(path, model, name="loose"), module.network, alpha=0.3)
    assert_calibrated_for(tc.load(torch.load(path, weights_only=True), module, name="conformal"), module.network)
    with pytest.raises(tc.StaleCalibrationError, match="load_from_checkpoint"):
        tc.load(path, NoForward(), name="loose")


def test_a_version_1_checkpoint_restores_the_callback_for_good():
    path = pathlib.Path(__file__).parents[1] / "fixtures" / "version1" / "checkpoint.ckpt"
    callback = tc.ConformalCallback()
    module = NoForward(nn.Linear(3, 3))
    results = trainer(callback).test(module, loader((torch.eye(3), torch.arange(3))), ckpt_path=path, verbose=False)
    assert "conformal/test_coverage" in results[0]
    assert callback.predictor.calibration.n == 400
