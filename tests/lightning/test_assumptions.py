"""What a Trainer can be seen to do to a guarantee. `tests/conformance` has the two commonest for every predictor."""

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader, Subset, SubsetRandomSampler, TensorDataset

import torchconformal as tc

from .modules import FRESH, HELD_OUT, TRAIN, Data, Module, assert_calibrated_for, fit, loader, trainer
from .test_distributed import Stream

pytestmark = pytest.mark.slow


def failed(*callbacks):
    return [each.predictor.calibration.failed_assumptions for each in callbacks]


def test_only_the_data_that_a_monitor_follows_loses_its_proof():
    validation = loader(HELD_OUT)
    callbacks = [
        tc.ConformalCallback(),
        tc.ConformalCallback(0.2, dataloader=DataLoader(validation.dataset, 30)),
        tc.ConformalCallback(0.3, dataloader=loader(FRESH)),
        tc.ConformalCallback(0.4, dataloader=[tuple(column.flip(0) for column in HELD_OUT)]),
    ]
    module = Module()
    fitted = fit(module, *callbacks, EarlyStopping("val_loss"), held_out=validation, max_epochs=1)
    assert failed(*callbacks) == [("chosen",), ("chosen",), (), ("chosen",)]
    for data, expected in (
        (FRESH, ()),
        ([column.clone() for column in HELD_OUT], ("chosen",)),
        (TRAIN, ("training data",)),
    ):
        fitted.validate(module, loader(data), verbose=False)
        assert failed(callbacks[0]) == [expected]
    fit(Module(), callbacks[0], max_epochs=1)
    assert failed(callbacks[0]) == [()]


class WithIgnoredMonitor(Module):
    def configure_optimizers(self):
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer := super().configure_optimizers(), 3)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val_loss"}}


def test_monitors_that_choose_nothing(tmp_path):
    callback = tc.ConformalCallback()
    fit(WithIgnoredMonitor(), callback, ModelCheckpoint(tmp_path, monitor="val_loss", save_top_k=0), max_epochs=1)
    assert failed(callback) == [()]


class OfNodes(Module):
    def loss(self, graph):
        return super().loss((graph["x"], graph["y"]))


def test_one_graph_whose_masks_keep_the_training_nodes_apart():
    is_trained = torch.arange(451) < 200
    graphs = [{"x": HELD_OUT[0], "y": HELD_OUT[1], "train_mask": is_trained, "val_mask": ~is_trained}]
    trainer(callback := tc.ConformalCallback(), max_epochs=1).fit(OfNodes(), *[DataLoader(graphs, None)] * 2)
    assert failed(callback) == [()]


def test_a_monitor_of_another_loader_or_of_the_step(tmp_path):
    first, second = tc.ConformalCallback(), tc.ConformalCallback(dataloader_idx=1)
    monitors = EarlyStopping("val_loss/dataloader_idx_0"), ModelCheckpoint(tmp_path, monitor="step", mode="max")
    fit(Module(), first, second, *monitors, held_out=[loader(HELD_OUT), loader(FRESH)], max_epochs=1)
    assert failed(first, second) == [("chosen",), ()]


def test_the_training_data_unless_samplers_keep_it_apart():
    data = TensorDataset(*HELD_OUT)
    first, second = (DataLoader(data, 50, sampler=SubsetRandomSampler(part)) for part in (range(200), range(200, 451)))
    whole, apart = (
        tc.ConformalCallback(dataloader=DataLoader(Subset(data, range(100, 400)), 50)),
        tc.ConformalCallback(0.2),
    )
    trainer(whole, apart, max_epochs=1).fit(Module(), first, second)
    assert failed(whole, apart) == [("training data",), ()]


def test_a_limit_that_leaves_nothing_out_or_takes_a_random_part():
    stream = DataLoader(Stream(is_sharded=False), 50)
    cases = [(10, loader(HELD_OUT), ()), (2, loader(HELD_OUT, shuffle=True), ()), (99, stream, ())]
    for limit, held_out, expected in [*cases, (2, stream, ("first batches",))]:
        callback = tc.ConformalCallback()
        trainer(callback, limit_val_batches=limit).validate(Module(), held_out, verbose=False)
        assert failed(callback) == [expected]


class Tempers(Module):
    def __init__(self, hook, is_buffer=False):
        super().__init__()
        self.register_buffer("scale", torch.ones(())) if is_buffer else setattr(self, "scale", torch.ones(()))
        setattr(self, hook, lambda: setattr(self, "scale", self.scale / 2))

    def forward(self, x):
        return self.scale * self.network(x)


@pytest.mark.parametrize("hook", ["on_validation_epoch_end", "on_train_end", "on_fit_end"])
@pytest.mark.parametrize("dataloader", [None, loader(HELD_OUT)], ids=["validation", "its own"])
def test_a_plain_attribute_that_a_hook_sets(hook, dataloader):
    callback = tc.ConformalCallback(dataloader=dataloader)
    with pytest.warns(tc.CalibrationWarning, match="register_buffer"):
        fit(Tempers(hook), callback, max_epochs=1)
    assert failed(callback) == [("changed outputs",)]


def test_a_buffer_in_its_place_as_the_warning_advises():
    fit(module := Tempers("on_validation_epoch_end", is_buffer=True), callback := tc.ConformalCallback(), max_epochs=1)
    assert failed(callback) == [()]
    assert_calibrated_for(callback.predictor, module)


def test_a_method_for_a_loader_and_a_checkpoint_of_another_alpha(tmp_path):
    with pytest.raises(ValueError, match="is a function"):
        tc.ConformalCallback(dataloader=Data().val_dataloader)
    trainer(tc.ConformalCallback(), saver := ModelCheckpoint(tmp_path), max_epochs=1).fit(
        Module(), loader(TRAIN), loader(HELD_OUT)
    )
    with pytest.raises(tc.StaleCalibrationError, match=r"other options.*alpha=0\.1.*alpha=0\.05"):
        trainer(tc.ConformalCallback(0.05)).test(Module(), loader(FRESH), ckpt_path=saver.best_model_path)
