"""An assumption that is seen to fail changes the claims, the guarantee's first line and the callback's headline."""

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torchconformal as tc

from ..lightning.modules import Frozen, fit, loader, trainer
from .entries import for_each_entry, our_warnings


def assert_not_proved(calibration, assumption):
    assert calibration.guarantee.startswith("Not proved, since")
    assert "That is true" not in calibration.guarantee
    assert calibration.claims
    assert not any(claim.is_proved for claim in calibration.claims)
    assert calibration.failed_assumptions == (assumption,)


@for_each_entry()
def test_ordinary_data_fails_none_and_raises_no_warning(entry):
    model, batch = entry.build()
    with our_warnings() as warned:
        predictor = entry.predictor(model).calibrate([batch])
        predictor(batch[0])
    assert warned == []
    assert predictor.calibration.failed_assumptions == ()
    is_proved = any(claim.is_proved for claim in predictor.calibration.claims)
    assert predictor.calibration.guarantee.startswith("Proved" if is_proved else "Estimated")


@for_each_entry("copies")
@pytest.mark.parametrize("copies", [2, 40])
@pytest.mark.filterwarnings("ignore:It accepts")
def test_copies_are_kept_and_are_not_proved(entry, copies):
    model, batch = entry.build(max(13, entry.rows // copies))
    calibration = entry.predictor(model).calibrate([batch] * copies).calibration
    assert_not_proved(calibration, "repeats")
    assert calibration.n > 1.5 * len(batch[0])


@for_each_entry()
def test_other_weights(entry):
    assert_not_proved(entry.calibrated().double().calibration, "other weights")


@for_each_entry()
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:It accepts")
def test_a_pass_that_is_cut_short(entry):
    (model, batch), callback = entry.build(), entry.callback()
    trainer(callback, limit_val_batches=0.4).validate(Frozen(model), loader(batch), verbose=False)
    assert_not_proved(callback.predictor.calibration, "first batches")


@for_each_entry()
@pytest.mark.slow
def test_a_choice_among_calibrations(entry, tmp_path, capsys):
    model, batch = entry.build()
    module, callback = Frozen(model), entry.callback(dataloader=loader(batch, batch_size=500))
    figure = "accepted_share" if entry.selects else "loss" if entry.gives_chances else "set_size"
    figure = "recall" if entry.detects else figure
    best = ModelCheckpoint(tmp_path, monitor=f"conformal/{figure}")
    few = loader([column[:2] for column in batch])
    fit(module, callback, best, held_out=few, max_epochs=1, enable_progress_bar=True)
    chosen = tc.load(best.best_model_path, module)
    for predictor in (callback.predictor, chosen):
        assert_not_proved(predictor.calibration, "chosen")
    assert f"conformal: Calibrated on {chosen.calibration.n:,} samples. Not proved" in capsys.readouterr().out

    # The advice is to calibrate on other data. The same data does not help.
    assert_not_proved(chosen.calibrate([batch]).calibration, "chosen")
    torch.manual_seed(1)
    assert chosen.calibrate([entry.world.draw(model, entry.rows)]).calibration.failed_assumptions == ()
