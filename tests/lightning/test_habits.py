"""Steps as other libraries write them. Each calibration covers fresh data, or says why it may not."""

import random
import warnings
from concurrent.futures import ThreadPoolExecutor

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

import torchconformal as tc

from ..models import CLASSES, classifier, share
from ..oracles import binomial_margin
from .modules import Module, NoForward, assert_calibrated_for, data, fit, loader, trainer

pytestmark = pytest.mark.slow

HABITS = ("label", "mask", "prepared", "hook", "child", "state")
WAYS = ("validation", "fit_end", "dataloader", "checkpoint", "validate")


def with_mask(n, seed):
    x, y = data(n, seed)
    return x, y, (torch.rand(x.shape, generator=torch.Generator().manual_seed(seed)) < 0.4).float()


TRAIN, HELD_OUT, FRESH = with_mask(30, seed=1), with_mask(1500, seed=2), with_mask(4000, seed=3)


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers, self.scale = classifier(), 1.0

    def forward(self, x, y=None, mask=None):
        logits = self.scale * self.layers(x if mask is None else x * mask)
        return logits if y is None else logits + 3 * nn.functional.one_hot(y, CLASSES)


class Habitual(L.LightningModule):
    def __init__(self, *habits):
        super().__init__()
        self.network, self.habits = Network(), habits

    def forward(self, x, y=None, mask=None):
        return self.network(x, y, mask)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return [batch[0] / 4, *batch[1:]] if "hook" in self.habits else batch

    def validation_step(self, batch):
        x, y, mask = batch
        call = self.network if "child" in self.habits else self
        self.network.scale = 0.2 if "state" in self.habits else 1.0
        call(
            4 * x if "prepared" in self.habits else x,
            y if "label" in self.habits else None,
            mask if "mask" in self.habits else None,
        )
        self.network.scale = 1.0

    test_step = validation_step

    def training_step(self, batch):
        return self(batch[0]).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1e-4)


def calibrate(module, way, folder, held_out=HELD_OUT, **options):
    held_out = loader(held_out, batch_size=500)
    extra = {"fit_end": {"when": "fit_end"}, "dataloader": {"dataloader": held_out}}.get(way, {})
    callback, saver = (
        tc.ConformalCallback(features=None, **extra, **options),
        ModelCheckpoint(folder, every_n_train_steps=2),
    )
    if way == "validate":
        trainer(callback).validate(module, held_out, verbose=False)
    else:
        savers = [saver] if way == "checkpoint" else []
        trainer(callback, *savers, max_epochs=1).fit(module, loader(TRAIN, batch_size=10), held_out)
    if way != "checkpoint":
        return callback.predictor
    module.load_state_dict(torch.load(saver.best_model_path, weights_only=True)["state_dict"])
    return tc.load(saver.best_model_path, module, **options)


def assert_covers(sets):
    margin = binomial_margin(0.9, len(HELD_OUT[1]), len(FRESH[1]))
    assert share(sets.covers(FRESH[1])) == pytest.approx(0.9, abs=margin)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(12))
def test_any_mix_of_habits_covers_or_says_why_not(tmp_path, way, seed):
    draws = random.Random(f"{way} {seed}")
    habits = draws.sample(HABITS, draws.randint(1, 4))
    changes_inputs = {"mask", "prepared"} & set(habits)
    with warnings.catch_warnings(record=True, action="always", category=tc.CalibrationWarning) as caught:
        try:
            predictor, refusal = calibrate(Habitual(*habits), way, tmp_path), ""
        except (ValueError, tc.StaleCalibrationError) as error:
            predictor, refusal = None, str(error)
    if predictor is None:
        assert changes_inputs, habits
        assert "unpack=" in refusal
        return
    said, guarantee = " ".join(str(warning.message) for warning in caught), predictor.calibration.guarantee
    for phrase, applies in (("what the validation step gives", changes_inputs), ("on_after_batch", "hook" in habits)):
        assert (phrase in said) == (phrase in guarantee) == bool(applies), habits

    # Where there was a warning, following it must cover.
    x = FRESH[0] * (0.25 if "hook" in habits else 1) * (4 if "prepared" in habits else 1)
    assert_covers(predictor(x, mask=FRESH[2] if "mask" in habits else None))


@pytest.mark.parametrize("habits", [("label",), ("label", "child"), ("state",)])
def test_neither_the_label_nor_the_steps_state_reaches_calibration_or_test(habits):
    module, callback = Habitual(*habits), tc.ConformalCallback()
    trainer(callback).validate(module, loader(HELD_OUT, batch_size=500), verbose=False)
    (results,) = trainer(callback).test(module, loader(FRESH, batch_size=500), verbose=False)
    sets = callback.predictor(FRESH[0])
    assert results["conformal/test_coverage"] == pytest.approx(share(sets.covers(FRESH[1])))
    assert_calibrated_for(callback.predictor, module, HELD_OUT[:2])
    assert share(sets.covers(FRESH[1])) > 0.9 - binomial_margin(0.9, len(HELD_OUT[1]), len(FRESH[1]))


@pytest.mark.parametrize("way", ["fit_end", "checkpoint"])
def test_a_mask_is_refused_until_unpack_passes_it(tmp_path, way):
    with warnings.catch_warnings(action="ignore"), pytest.raises((ValueError, RuntimeError), match="unpack="):
        calibrate(Habitual("mask"), way, tmp_path / "a")
    predictor = calibrate(Habitual("mask"), way, tmp_path / "b", unpack=lambda b: ((b[0], None, b[2]), b[1]))
    assert_covers(predictor(FRESH[0], mask=FRESH[2]))


def test_a_mask_that_hides_nothing_in_the_first_batches(tmp_path):
    mask = torch.cat([torch.ones(1000, 6), HELD_OUT[2][1000:]])
    with pytest.warns(tc.CalibrationWarning, match="unpack="), pytest.raises(tc.StaleCalibrationError):
        calibrate(Habitual("mask"), "fit_end", tmp_path, (*HELD_OUT[:2], mask))


def test_a_transfer_hook_is_named_in_what_is_saved(tmp_path):
    module = Habitual("hook")
    with pytest.warns(tc.CalibrationWarning, match="on_after_batch_transfer") as caught:
        calibrate(module, "validation", tmp_path).save(tmp_path / "saved.pt")
    assert sum(warning.category is tc.CalibrationWarning for warning in caught) == 1
    assert "on_after_batch_transfer" in tc.load(tmp_path / "saved.pt", module).calibration.guarantee


def test_a_hook_that_only_augments_training_is_no_reason_to_warn():
    class Augments(Module):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] * (2 if self.trainer.training else 1), batch[1]]

    module, callback = Augments(), tc.ConformalCallback()
    fit(module, callback, max_epochs=1)
    assert_calibrated_for(callback.predictor, module)


def test_own_data_and_a_step_that_prepares_are_refused_before_training():
    refusing = trainer(tc.ConformalCallback(dataloader=loader(HELD_OUT)))
    with pytest.raises(ValueError, match="unpack="):
        refusing.fit(Habitual("prepared"), loader(TRAIN), loader(HELD_OUT))
    assert refusing.global_step == 0


def test_a_test_step_that_prepares_what_validation_did_not():
    module, callback = Habitual(), tc.ConformalCallback()
    trainer(callback).validate(module, loader(HELD_OUT), verbose=False)
    module.habits = ("prepared",)
    with pytest.warns(tc.CalibrationWarning, match="The test step"):
        (results,) = trainer(callback).test(module, loader(FRESH), verbose=False)
    assert results["conformal/test_coverage"] == pytest.approx(share(callback.predictor(FRESH[0]).covers(FRESH[1])))


class SometimesForces(Habitual):
    """Scheduled sampling, which happens not to use the label in the first batch."""

    def forward(self, x, y=None, mask=None):
        is_forced = random.random() < 1 - torch.equal(x, HELD_OUT[0][: len(x)])
        return self.network(x, y if is_forced else None)


def test_a_label_that_is_used_at_random():
    module, callback = SometimesForces("label"), tc.ConformalCallback()
    trainer(callback).validate(module, loader(HELD_OUT), verbose=False)
    assert_calibrated_for(callback.predictor, module, HELD_OUT[:2])


class Graphs:
    def __init__(self, x):
        self.x = x

    def to(self, device):
        return self


class ScalesAnObject(Module):
    def forward(self, graphs):
        return self.network(graphs.x)

    def validation_step(self, batch):
        batch[0].x = batch[0].x / 2
        self(batch[0])


def test_a_batch_object_that_the_step_changes_in_place():
    batches = torch.utils.data.DataLoader([HELD_OUT], None, collate_fn=lambda batch: (Graphs(batch[0]), batch[1]))
    with pytest.warns(tc.CalibrationWarning, match="something other than the batch's inputs"):
        trainer(tc.ConformalCallback()).validate(ScalesAnObject(), batches, verbose=False)


class TwoReplicas(nn.DataParallel):
    """Runs as DataParallel does on two GPUs: each half of a batch through a shallow copy, in another thread."""

    def __init__(self, module):
        super().__init__(module)
        self.device_ids = [0, 1]

    def forward(self, x):
        if len(self.device_ids) == 1:
            return self.module(x)
        replicas = {part: part._replicate_for_data_parallel() for part in self.module.modules()}
        for part, replica in replicas.items():
            replica._modules = {name: replicas[child] for name, child in part._modules.items()}
            vars(replica).update(dict(part.named_parameters(recurse=False)))
            assert "forward" not in vars(replica), "it would run the original, on the first device's weights"
        with ThreadPoolExecutor(1) as pool:
            return torch.cat(list(pool.map(replicas[self.module], x.tensor_split(2))))


@pytest.mark.parametrize("kind", [Module, NoForward])
def test_data_parallel_over_several_devices(kind):
    module, callback = (
        kind(TwoReplicas(nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 5)))),
        tc.ConformalCallback(),
    )
    fit(module, callback)
    assert_calibrated_for(callback.predictor, module.network.module)
