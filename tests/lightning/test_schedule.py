"""When the callback calibrates, on which data, and what it logs."""

import math
import pickle
import warnings

import lightning as L
import pytest
from torch import nn

import torchconformal as tc

from ..models import share
from .modules import FRESH, HELD_OUT, TRAIN, Data, Module, assert_calibrated_for, fit, loader, trainer

pytestmark = pytest.mark.slow


def test_a_replaced_layer_is_noticed():
    module, callback = Module(), tc.ConformalCallback()
    fit(module, callback)
    assert_calibrated_for(callback.predictor, module)
    module.network[4] = nn.Linear(16, 7)
    with pytest.raises(tc.StaleCalibrationError):
        _ = callback.predictor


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
            "conformal/set_size": float(callback.predictor(HELD_OUT[0]).sizes().double().mean()),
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


@pytest.mark.parametrize("options", [{}, {"check_val_every_n_epoch": 9}])
def test_a_datamodule_and_its_transfer_hooks(options):
    module, callback = Module(), tc.ConformalCallback()
    with pytest.warns(tc.CalibrationWarning, match="on_after_batch_transfer"):
        trainer(callback, **options).fit(module, Data())
    assert_calibrated_for(callback.predictor, module, (3 * HELD_OUT[0], HELD_OUT[1]))


def test_a_run_that_never_validates_calibrates_with_a_warning():
    module, callback = Module(), tc.ConformalCallback()
    with pytest.warns(tc.CalibrationWarning, match="No validation step has run|on_after_batch_transfer") as caught:
        trainer(callback, check_val_every_n_epoch=9, num_sanity_val_steps=0).fit(module, Data())
    assert any("No validation step has run" in str(warning.message) for warning in caught)
    assert "No validation step has run" in callback.predictor.calibration.guarantee
    assert_calibrated_for(callback.predictor, module, (3 * HELD_OUT[0], HELD_OUT[1]))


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
