"""The callback on a model that `fully_shard` has split, against an unsharded one. Both ranks run every check."""

import sys
import weakref
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import nn
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor

import torchconformal as tc
from torchconformal._core import torch_private as _torch
from torchconformal._running.model.weights import fingerprint

from ..lightning.modules import FRESH, HELD_OUT, TRAIN, Module, NoForward, assert_calibrated_for, fit, loader, trainer
from ..models import classifier, in_batches, labelled, share
from .launch import TIMEOUT, run_checks


class Shards:
    """Its head has five rows, which do not divide by two, and its BatchNorm differs between the ranks."""

    def configure_model(self):
        if self._trainer is not None and not isinstance(self.network[0].weight, DTensor):
            for unit in self.units():
                fully_shard(unit, mesh=self.device_mesh["data_parallel"])

    def units(self):
        return self.network[0], self.network[-1], self.network


class Sharded(Shards, Module):
    pass


class ShardedWithoutForward(Shards, NoForward):
    pass


class ShardedAtTheRoot(Sharded):
    def units(self):
        return [self.network[0], self.network[1]], self


class RescalesOnOneRank(Sharded):
    def logits(self, x):
        return self(x / (1 + self.global_rank))


class NeedsItsStep(Sharded):
    def logits(self, x):
        return self(x[:, :6])


class ShardedAround(ShardedWithoutForward):
    def units(self):
        return (self,)


def sharding(data=2, tensor=1, as_folder=True):
    return {"devices": 2, "strategy": ModelParallelStrategy(data, tensor, as_folder, timeout=TIMEOUT)}


def restore(path):
    """As a process that serves would, with no collective."""
    module = Module()
    if path.is_dir():
        dcp.load({"state_dict": module.state_dict()}, checkpoint_id=path, no_dist=True)
    else:
        module.load_state_dict(torch.load(path)["state_dict"])
    return module


def last_calibration(fitted, name):
    fitted.save_checkpoint(path := Path(sys.argv[1], f"{name}.ckpt"))
    module = restore(path)
    return tc.load(path, module), module


def every_checkpoint(kind, name, **options):
    """They are written in mid-epoch and after validation. The test that launched this opens them."""
    saver = ModelCheckpoint(Path(sys.argv[1], name), every_n_train_steps=1, save_top_k=-1)
    module, callback = kind(), tc.ConformalCallback()
    fitted = fit(module, callback, saver, max_steps=3, **sharding(**options))
    assert isinstance(module.network[0].weight, DTensor)
    assert fitted.callback_metrics["conformal/n"] == 451
    predictor, restored = last_calibration(fitted, name)
    (results,) = fitted.test(module, loader(FRESH), verbose=False)
    assert_calibrated_for(predictor, restored)
    assert results["conformal/test_coverage"] == pytest.approx(share(predictor(FRESH[0]).covers(FRESH[1])))
    with pytest.raises(ValueError, match=r"sharded.*torchconformal.load"):
        _ = callback.predictor


class ExpectsInferenceMode(Sharded):
    def on_validation_start(self):
        assert torch.is_inference_mode_enabled()


def validation_alone():
    """The buffers agree, so the rows are those of Lightning's own pass. They outnumber the pilot."""
    held_out = labelled(20_001)
    validating = trainer(tc.ConformalCallback(score="aps"), **sharding())
    validating.validate(ExpectsInferenceMode(), loader(held_out, batch_size=500), verbose=False)
    assert_calibrated_for(*last_calibration(validating, "validated"), held_out, score="aps")


def uneven_batches(first):
    """Rank 0 has the first samples, and rank 1 the rest."""
    own = [column[first:] if dist.get_rank() else column[:first] for column in HELD_OUT]
    options = {"features": tc.features.Confidence()}
    callback = tc.ConformalCallback(dataloader=in_batches(*own, size=50) if len(own[0]) else [], **options)
    fitted = fit(Sharded(), callback, max_epochs=1, **sharding())
    assert_calibrated_for(*last_calibration(fitted, f"uneven{first}"), **options)


def a_failure_on_one_rank():
    module = Sharded()

    def unpack(batch):
        if dist.get_rank() == 1 and module.global_step == 2:
            raise KeyError("lost")
        return batch

    with pytest.warns(tc.CalibrationWarning, match="On rank 1: KeyError: 'lost'"):
        fitted = fit(module, tc.ConformalCallback(unpack=unpack), max_epochs=2, **sharding())
    assert (fitted.global_step, fitted.callback_metrics["conformal/n"]) == (4, 451)


def ranks_that_check_their_steps_differently():
    """Rank 1 needs more forward passes than rank 0 to find out what its step does."""
    validating = trainer(tc.ConformalCallback(), **sharding())
    with pytest.warns() if dist.get_rank() else nullcontext():
        validating.validate(RescalesOnOneRank(), loader(HELD_OUT), verbose=False)
    assert "what the validation step gives" in last_calibration(validating, "rescaled")[0].calibration.guarantee


def training_survives_a_forward_pass_that_raises():
    """The callback tries the batch as it comes, which this model cannot take."""
    modules, wide = (NeedsItsStep(), NeedsItsStep()), (HELD_OUT[0].repeat(1, 2), HELD_OUT[1])
    for module, callbacks in zip(modules, ([], [tc.ConformalCallback()]), strict=True):
        module.network[1] = nn.Identity()
        torch.manual_seed(0)
        with pytest.warns(tc.CalibrationWarning, match="step gives the model") if callbacks else nullcontext():
            fitted = fit(module, *callbacks, held_out=loader(wide), **sharding())
    assert fitted.callback_metrics["conformal/n"] == 451
    assert fingerprint(modules[0]) == fingerprint(modules[1])


def the_fingerprint_gathers_one_tensor_at_a_time():
    """After a forward pass, the root holds gathered parameters in bfloat16. Those must not be what is hashed."""
    model, gathered, gather = classifier(), [], DTensor.full_tensor
    mesh = dist.init_device_mesh("cpu", (2,))
    for unit in (model[0], model):
        fully_shard(unit, mesh=mesh, mp_policy=MixedPrecisionPolicy(torch.bfloat16))
    model[1].running_mean, model[1].running_var = (buffer.bfloat16() for buffer in list(model[1].buffers())[:2])
    with torch.no_grad():
        model(FRESH[0])
    model[1].running_mean, model[1].running_var = list(classifier()[1].buffers())[:2]
    alive = []

    def counting(tensor):
        alive.append(sum(reference() is not None for reference in gathered))
        gathered.append(weakref.ref(whole := gather(tensor)))
        return whole

    with mock.patch.object(DTensor, "full_tensor", counting):
        assert fingerprint(model) == fingerprint(classifier())
    assert alive == [0] * 6


def the_private_parts_of_torch():
    model = nn.Sequential(fully_shard(nn.Linear(6, 5), mesh=(mesh := dist.init_device_mesh("cpu", (2,)))))
    with torch.no_grad():
        fully_shard(model, mesh=mesh)(FRESH[0])
    assert (_torch.is_sharding_root(model), _torch.is_sharding_root(model[0])) == (True, False)
    assert isinstance(_torch.key_value_store(), dist.Store)


def refusals():
    with pytest.raises(ValueError, match=r"tensor parallelism.*data_parallel_size=2, tensor_parallel_size=1"):
        fit(Sharded(), tc.ConformalCallback(), **sharding(data=1, tensor=2))
    with pytest.raises(ValueError, match="'network' cannot run alone"):
        fit(ShardedAround(), tc.ConformalCallback(), **sharding())
    with pytest.raises(ValueError, match="this model is sharded"):
        tc.ConformalClassifier(fully_shard(nn.Linear(6, 5), mesh=dist.init_device_mesh("cpu", (2,))))


def training_is_unchanged():
    modules = Sharded(), Sharded()
    for module, callbacks in zip(modules, ([], [tc.ConformalCallback()]), strict=True):
        torch.manual_seed(0)
        trainer(*callbacks, **sharding()).fit(module, loader(TRAIN, shuffle=True), loader(HELD_OUT))
    without, with_callback = (fingerprint(module.network[::4]) for module in modules)
    assert without == with_callback


CHECKPOINTS = {
    "folders": (Sharded, {}),
    "files": (ShardedWithoutForward, {"as_folder": False}),
    "root": (ShardedAtTheRoot, {}),
}
CHECKS = {
    **{name: partial(every_checkpoint, kind, name, **options) for name, (kind, options) in CHECKPOINTS.items()},
    "uneven batches": partial(uneven_batches, 330),
    "a rank with no batch": partial(uneven_batches, 0),
    **{
        check.__name__: check
        for check in (
            validation_alone,
            a_failure_on_one_rank,
            ranks_that_check_their_steps_differently,
            the_fingerprint_gathers_one_tensor_at_a_time,
            training_survives_a_forward_pass_that_raises,
            the_private_parts_of_torch,
            refusals,
            training_is_unchanged,
        )
    },
}

if __name__ == "__main__":
    run_checks(CHECKS)
