"""Two real gloo processes on loopback, against the result of one."""

import atexit
import datetime
import math
import socket
import warnings
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, FSDPStrategy
from torch.utils.data import DataLoader, IterableDataset

import torchconformal as tc

from ..models import assert_same_sets, share
from ..scale.launch import use_inference_mode
from .modules import FRESH, HELD_OUT, Module, assert_calibrated_for, fit, loader, trainer


@pytest.fixture(autouse=True)
def _loopback(monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", next(name for _, name in socket.if_nameindex() if name.startswith("lo")))


class AsUnderNccl(DDPStrategy):
    def setup_environment(self):
        use_inference_mode()
        super().setup_environment()
        # Lightning does this only for NCCL. gloo's threads could otherwise abort the process as Python shuts down.
        atexit.register(lambda: torch.distributed.is_initialized() and torch.distributed.destroy_process_group())


def two_processes():
    """A hang becomes a failure."""
    return {"devices": 2, "strategy": AsUnderNccl(start_method="spawn", timeout=datetime.timedelta(seconds=120))}


class Stream(IterableDataset):
    """Lightning adds no sampler to this. Its shards are the same on all ranks, or of uneven length."""

    def __init__(self, is_sharded):
        self.is_sharded = is_sharded

    def __iter__(self):
        part = (slice(0, 330), slice(330, None))[torch.distributed.get_rank()] if self.is_sharded else slice(None)
        return zip(HELD_OUT[0][part], HELD_OUT[1][part], strict=True)


class Unlogged(Module):
    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.loss(batch)


class SavesEachRank(Callback):
    def __init__(self, folder):
        self.folder = folder

    def teardown(self, trainer, module, stage):
        if stage == "fit":
            thresholds = [c.predictor(FRESH[0]).threshold for c in trainer.callbacks if hasattr(type(c), "predictor")]
            torch.save(thresholds, self.folder / f"rank{trainer.global_rank}.pt")


class ExpectsACalibration(Callback):
    def on_validation_end(self, trainer, module):
        assert trainer.sanity_checking or trainer.callback_metrics["conformal/n"] == 451


@pytest.mark.slow
def test_each_sample_counts_once_and_every_rank_ends_with_the_same_head(tmp_path):
    """451 samples do not divide by two. The stop is mid-epoch, when the ranks' batch statistics differ."""
    sampled, replicated, uneven, own = callbacks = (
        tc.ConformalCallback(score=tc.scores.APS(), correction="holdout"),
        tc.ConformalCallback(dataloader_idx=1),
        tc.ConformalCallback(dataloader_idx=2, features=tc.features.Confidence()),
        tc.ConformalCallback(0.2, dataloader=loader(HELD_OUT)),
    )
    held_out = [loader(HELD_OUT), DataLoader(Stream(False), 50), DataLoader(Stream(True), 50)]
    module, saver = Unlogged(), ModelCheckpoint(tmp_path, every_n_train_steps=1, save_top_k=-1)
    fitted = fit(module, *callbacks, SavesEachRank(tmp_path), saver, held_out=held_out, max_steps=5, **two_processes())
    assert [fitted.callback_metrics[f"conformal{suffix}/n"] for suffix in ("", "_2", "_3", "_4")] == [451] * 4

    first, second = (torch.load(tmp_path / f"rank{rank}.pt", weights_only=True) for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert_calibrated_for(sampled.predictor, module, score="aps", correction="holdout")
    assert_calibrated_for(replicated.predictor, module)
    assert_calibrated_for(uneven.predictor, module, features=tc.features.Confidence())
    assert_calibrated_for(own.predictor, module, alpha=0.2)

    paths = list(tmp_path.glob("*.ckpt"))
    assert len(paths) == 5
    for path in paths:
        restored = Unlogged.load_from_checkpoint(path)
        assert_calibrated_for(tc.load(path, restored, name="conformal_2"), restored)


@pytest.mark.slow
def test_validation_while_the_ranks_hold_different_batch_statistics():
    module, callback = Module(), tc.ConformalCallback()
    options = {"accumulate_grad_batches": 2, "val_check_interval": 1, "max_epochs": 1, **two_processes()}

    fit(module, callback, ExpectsACalibration(), **options)
    assert_calibrated_for(callback.predictor, module)


@pytest.mark.slow
def test_a_second_run_is_not_overwritten_by_what_the_first_handed_over(tmp_path):
    """Nobody reads the predictor in between, so the first run's file is still there."""
    module, callback, saver = Module(), tc.ConformalCallback(), ModelCheckpoint(tmp_path)
    fit(module, callback, max_epochs=1, **two_processes())
    fit(module, callback, saver, max_epochs=1, **two_processes())
    assert_calibrated_for(callback.predictor, module)
    assert_calibrated_for(tc.load(saver.best_model_path, module), module)


@pytest.mark.slow
def test_validate_and_test_leave_out_the_padding():
    module, callback = Module(), tc.ConformalCallback()
    trainer(callback, **two_processes()).validate(module, loader(HELD_OUT), verbose=False)
    (results,) = trainer(callback, **two_processes()).test(module, loader(FRESH), verbose=False)
    assert_calibrated_for(callback.predictor, module)
    assert results["conformal/test_set_size"] == pytest.approx(share(callback.predictor(FRESH[0]).sizes()))
    assert results["conformal/test_coverage"] == pytest.approx(share(callback.predictor(FRESH[0]).covers(FRESH[1])))


class FailsOnOneRank(Module):
    """Rank 1 raises in the first epoch and gives NaN in the second. Each rank notes its warnings."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def on_fit_start(self):
        def note(message, *_):
            with (self.folder / f"warnings{self.global_rank}").open("a") as file:
                print(message, file=file)

        warnings.showwarning = note

    def on_validation_epoch_start(self):
        self.fault = self.current_epoch if self.global_rank == 1 and not self.trainer.sanity_checking else None

    def unpack(self, batch):
        if self.fault == 0:
            raise KeyError("lost")
        return batch[0], batch[1] * (math.nan if self.fault == 1 else 1)


@pytest.mark.slow
def test_a_failure_on_one_rank_hangs_no_other(tmp_path):
    module = FailsOnOneRank(tmp_path)
    callback = tc.ConformalCallback(unpack=module.unpack)
    fit(module, callback, **two_processes())
    for rank in (0, 1):
        noted = (tmp_path / f"warnings{rank}").read_text()
        assert "On rank 1: KeyError: 'lost'" in noted
        assert "NaN or infinity" in noted
    assert_same_sets(callback.predictor(FRESH[0]), tc.ConformalClassifier(module).calibrate([HELD_OUT])(FRESH[0]))


class Measures(Module):
    def __init__(self):
        super().__init__()
        self.summary, self.by_class = tc.metrics.summary(), tc.metrics.ClassCoverage(5)

    def test_step(self, batch):
        sets = tc.LabelSets(batch[0][:, :5] > 0, None, None)
        self.summary.update(sets, batch[1])
        self.by_class.update(sets, batch[1])

    def on_test_epoch_end(self):
        self.log_dict({**self.summary.compute(), "class 0": self.by_class.compute()[0]})


@pytest.mark.slow
def test_metrics_sum_over_ranks():
    x, y = (column[:300] for column in FRESH)
    (results,) = trainer(**two_processes()).test(Measures(), loader((x, y)), verbose=False)
    mask = x[:, :5] > 0
    assert results == pytest.approx(
        {
            "coverage": share(mask[range(300), y]),
            "mean_size": share(mask.sum(1)),
            "empty_share": share(~mask.any(1)),
            "full_share": share(mask.all(1)),
            "class 0": share(mask[y == 0, 0]),
        }
    )


@pytest.mark.parametrize("kind", [FSDPStrategy, DeepSpeedStrategy])
def test_sharded_strategies_are_refused(kind):
    """They cannot be started without GPUs, so this stops short of their constructors."""
    sharded = SimpleNamespace(strategy=object.__new__(kind), world_size=2)
    with pytest.raises(ValueError, match=f"does not support {kind.__name__}.*Use DDP"):
        tc.ConformalCallback().setup(sharded, Module(), "fit")
