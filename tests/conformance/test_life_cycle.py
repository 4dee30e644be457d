"""A predictor is stored, copied, moved, shared and trained beside, and stays what it was."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils._pytree import tree_leaves

import torchconformal as tc

from ..lightning.modules import Frozen, fit, loader
from .entries import assert_same, fields_of, for_each_entry


@for_each_entry()
def test_files_state_dicts_and_pickles(entry, tmp_path):
    model, batch = entry.build()
    predictor, restored = entry.predictor(model).calibrate([batch]), entry.predictor(entry.build()[0])
    predictor.save(tmp_path / "file")
    restored.load_state_dict(predictor.state_dict())
    for same in (tc.load(tmp_path / "file", model), restored, pickle.loads(pickle.dumps(predictor))):
        assert (type(same), same.calibration) == (type(predictor), predictor.calibration)
        assert same.calibration.claims == predictor.calibration.claims
        torch.testing.assert_close(same(batch[0]), predictor(batch[0]), rtol=0, atol=0)


@for_each_entry()
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This is data that the predictor was calibrated on")
def test_the_callback_its_checkpoint_and_its_test(entry, tmp_path):
    (network, batch), expected = entry.build(), entry.calibrated()
    module, callback, saver = Frozen(network), entry.callback(), ModelCheckpoint(tmp_path)
    fitted = fit(module, callback, saver, held_out=loader(batch, batch_size=100), max_epochs=1)
    for predictor in (callback.predictor, tc.load(saver.best_model_path, module)):
        assert type(predictor) is type(expected)
        assert predictor.calibration.failed_assumptions == ()
        assert_same(predictor(batch[0]), expected(batch[0]))
    (results,) = fitted.test(module, loader(batch, batch_size=100), verbose=False)
    report = tc.audit(callback.predictor, [batch])
    figure = "loss" if entry.gives_chances else "coverage"
    for name in ["accepted_share", "error_rate", "miss_rate"] if entry.selects else [figure]:
        assert results[f"conformal/test_{name}"] == pytest.approx(getattr(report, name))


@for_each_entry()
def test_stale_weights(entry, tmp_path):
    predictor, batch = entry.calibrated(), entry.build()[1]
    predictor.save(path := tmp_path / "file")
    next(predictor.parameters()).data.add_(1)
    uses = [
        lambda: predictor(batch[0]),
        lambda: predictor.save(path),
        lambda: predictor.export(tmp_path / "graph.pt2", batch[0]),
        lambda: tc.load(path, predictor.model),
        lambda: tc.audit(predictor, [batch]),
        lambda: tc.check_shift(predictor, [batch]),
        lambda: tc.Monitor(predictor),
    ]
    for use in uses:
        with pytest.raises(tc.StaleCalibrationError):
            use()


@for_each_entry()
def test_threads_do_not_mix_their_features(entry):
    predictor, inputs = entry.calibrated(), entry.build()[1][0][:80].split(20)
    expected, everyone_has_run_the_model = list(map(predictor, inputs)), threading.Barrier(4, timeout=60)

    def wait(*_):
        everyone_has_run_the_model.wait()

    predictor.model.register_forward_hook(wait)
    with ThreadPoolExecutor(4) as pool:
        for actual, result in zip(pool.map(predictor, inputs), expected, strict=True):
            assert_same(actual, result)


@for_each_entry("fixed shapes")
def test_another_device(entry):
    predictor, x = entry.calibrated(), entry.build()[1][0][:20]
    shapes = [field.shape for field in fields_of(predictor(x))]
    assert [field.shape for field in fields_of(predictor.to("meta")(x.to("meta")))] == shapes


@for_each_entry()
def test_results_are_ordinary_tensors(entry):
    """Thresholds are computed in inference mode, whose tensors could not be edited in place or used in a loss."""
    predictor, x = entry.calibrated(), entry.build()[1][0][:20]
    results = [predictor(x), predictor.online()(x) if hasattr(predictor, "online") else ()]
    assert not any(each.is_inference() or each.requires_grad for each in tree_leaves(results))


@for_each_entry()
def test_the_shift_check_from_a_file_with_and_without_labels(entry, tmp_path):
    model, batch = entry.build()
    entry.calibrated().save(tmp_path / "file")
    predictor, (x, _, *others) = tc.load(tmp_path / "file", model), batch
    reading = {name: entry.options.get(name) for name in ("clusters", "weights")}
    forms = [batch], [(x, None, *others[:1])], [(x, ["text"] * len(x), *others)], tc.read(model, [batch], **reading)
    first, *rest = (tc.check_shift(predictor, form) for form in forms)
    assert not first.is_shifted
    assert rest == [first] * 3
    assert tc.check_shift(predictor, [(2 * x + 1, None, *others)]).is_shifted
