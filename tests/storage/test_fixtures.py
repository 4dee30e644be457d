"""What users stored with a release opens for good. The files were written once, by that release."""

import inspect
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch

import torchconformal as tc
from torchconformal._core.storage.format import VERSION

from ..fixtures.cases import CASES, SUFFIXES, callback_for, carry_on, model_of, quiet_trainer, sample, serve, watch_on
from ..fixtures.objects import instances, public_classes, values_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
VERSIONS = sorted(FIXTURES.glob("version*"))


def stored_as(form):
    """Each version's file of each case, with the case and what the file served when it was written."""
    paths = [(folder / (name + SUFFIXES[form]), name) for folder in VERSIONS for name in CASES]
    found = [pytest.param(path, name, id=f"{path.parent.name}/{name}") for path, name in paths if path.exists()]
    return pytest.mark.parametrize(("path", "name"), found)


def expected_of(path, name):
    return torch.load(path.with_name(f"{name}.expected.pt"), weights_only=True)


def trained_model(path, name):
    model = model_of(CASES[name])
    model.load_state_dict(expected_of(path, name)["weights"])
    return model


def assert_serves_the_same(predictor, path, name, form):
    expected = expected_of(path, name)
    fields, guarantee = expected[form]
    torch.testing.assert_close(tuple(serve(CASES[name], predictor, expected["inputs"])), fields, rtol=1e-5, atol=1e-5)
    assert form == "program" or predictor.calibration.guarantee == guarantee


@stored_as("saved")
def test_a_saved_calibration(path, name, tmp_path):
    functions = {option: CASES[name].options[option] for option in CASES[name].functions}
    predictor = tc.load(path, trained_model(path, name), **functions)
    predictor.save(tmp_path / "again.pt")
    assert_serves_the_same(predictor, path, name, "saved")
    assert_serves_the_same(tc.load(tmp_path / "again.pt", predictor.model, **functions), path, name, "saved")


@pytest.mark.parametrize("folder", VERSIONS[:2], ids=lambda folder: folder.name)
def test_what_an_older_format_lacks_takes_a_new_calibration(folder):
    predictor = torch.load(folder / "two-targets.pickle.pt", weights_only=False)
    x, y = sample(CASES["two-targets"], predictor.model)
    with pytest.raises(ValueError, match="Calibrate again"):
        predictor.online()
    with pytest.raises(ValueError, match="earlier releases did not store"):
        predictor.p_values(x, targets=y)
    assert predictor.calibrate([(x, y)]).online()(x).lower.shape == predictor.p_values(x, targets=y).shape


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/*.online*.pt")), ids=lambda path: path.name)
def test_an_online_predictor_with_waiting_rows(path):
    name, _, form = path.name.split(".")[:3]
    weights, (x, y), answer = torch.load(path.with_name(f"{name}.continued.pt"), weights_only=True)
    (model := model_of(CASES[name])).load_state_dict(weights)
    online = torch.load(path, weights_only=False) if form == "pickle" else tc.load(path, model)
    torch.testing.assert_close(tuple(carry_on(online, x, y)), answer, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/*.monitor.pt")), ids=lambda path: path.name)
def test_a_monitor_carries_on(path):
    name = path.name.split(".")[0]
    weights, batch, found = torch.load(path.with_name(f"{name}.watched.pt"), weights_only=True)
    (model := model_of(CASES[name])).load_state_dict(weights)
    assert watch_on(tc.load(path, model), batch) == pytest.approx(found, rel=1e-4)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/*.p-values.pt")), ids=lambda path: path.name)
def test_stored_p_values(path):
    name, (x, y, p) = path.name.split(".")[0], torch.load(path, weights_only=True)
    predictor = tc.load(path.with_name(f"{name}.pt"), trained_model(path, name))
    torch.testing.assert_close(predictor.p_values(x, targets=y), p)


@pytest.mark.parametrize("folder", VERSIONS[3:], ids=lambda folder: folder.name)
def test_stored_outputs(folder):
    weights, batch = torch.load(folder / "outputs.expected.pt", weights_only=True)
    (model := model_of(case := CASES["with-groups"])).load_state_dict(weights)
    stored, direct = (
        serve(case, tc.ConformalClassifier(model, **case.options).calibrate(data), batch[0])
        for data in (tc.Outputs.load(folder / "outputs.pt"), [batch])
    )
    torch.testing.assert_close(stored.threshold, direct.threshold, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("folder", VERSIONS[3:], ids=lambda folder: folder.name)
def test_a_stored_summary_for_the_shift_check(folder):
    predictor = tc.load(path := folder / "classifier.pt", trained_model(path, "classifier"))
    assert not tc.check_shift(predictor, [torch.randn(200, 3)], false_alarm=1e-3).is_shifted
    assert tc.check_shift(predictor, [torch.randn(200, 3) + 1]).is_shifted


@stored_as("state")
def test_a_state_dict(path, name):
    case = CASES[name]
    predictor = getattr(tc, case.wrapper)(model_of(case), **case.options)
    predictor.load_state_dict(torch.load(path, weights_only=True))
    assert_serves_the_same(predictor, path, name, "state")


@stored_as("pickle")
def test_a_pickled_predictor(path, name, tmp_path):
    predictor = torch.load(path, weights_only=False)
    torch.save(predictor, tmp_path / "again.pt")
    assert_serves_the_same(predictor, path, name, "pickle")
    assert_serves_the_same(torch.load(tmp_path / "again.pt", weights_only=False), path, name, "pickle")

    next(predictor.parameters()).data.zero_()
    with pytest.raises(tc.StaleCalibrationError):
        serve(CASES[name], predictor, torch.zeros(1, 3))


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/*-with-callback.pickle.pt")), ids=lambda path: path.name)
def test_a_callback_within_a_pickle(path):
    name, callback = path.name.removesuffix(".pickle.pt"), torch.load(path, weights_only=False).model.conformal
    assert_serves_the_same(pickle.loads(pickle.dumps(callback)).predictor, path, name, "pickle")
    assert callback.state_key == tc.ConformalCallback(**CASES[name].options).state_key


@stored_as("checkpoint")
def test_a_checkpoint(path, name):
    assert_serves_the_same(tc.load(path, trained_model(path, name)), path, name, "checkpoint")
    callback = callback_for(CASES[name])
    quiet_trainer(callback).predict(model_of(CASES[name]), [torch.zeros(1, 3)], ckpt_path=path)
    assert_serves_the_same(callback.predictor, path, name, "checkpoint")


@pytest.mark.skipif(torch.__version__ < "2.14", reason="torch does not read the programs of its later versions")
@stored_as("program")
@pytest.mark.slow
def test_an_exported_program(path, name):
    program = torch.export.load(path).module()
    assert type(program(torch.zeros(2, 3))) is type(
        tc.load(path.with_suffix(".pt"), trained_model(path, name))(torch.zeros(2, 3))
    )
    assert_serves_the_same(program, path, name, "program")


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_a_threshold_head_and_pickled_sets(folder):
    features, thresholds = torch.load(folder / "head.expected.pt", weights_only=True)
    restored = tc.fit_threshold(None, range(9))
    restored.load_state_dict(torch.load(folder / "head.state.pt", weights_only=True))
    for head in (restored, torch.load(folder / "head.pickle.pt", weights_only=False)):
        torch.testing.assert_close(head(features), thresholds)
    assert type(torch.load(folder / "sets.pickle.pt", weights_only=False)) is tc.LabelSets


def assert_holds(values, stored):
    """A later release may add fields, but keeps every one that was stored."""
    if isinstance(stored, dict | list):
        assert len(values) >= len(stored)
        for key in stored if isinstance(stored, dict) else range(len(stored)):
            assert_holds(values[key], stored[key])
    elif isinstance(stored, torch.Tensor | float):
        torch.testing.assert_close(values, stored, rtol=0, atol=0, equal_nan=True)
    else:
        assert values == stored


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_a_pickle_of_each_public_class(folder):
    objects = torch.load(folder / "objects.pickle.pt", weights_only=False)
    for name, stored in torch.load(folder / "objects.expected.pt", weights_only=True).items():
        assert type(objects[name]) is public_classes()[name]
        assert_holds(values_of(pickle.loads(pickle.dumps(objects[name]))), stored)
        assert repr(objects[name])
        assert b"torchconformal._" not in pickle.dumps(objects[name])


def test_every_public_class_has_a_pickle():
    in_cases = {case.wrapper for case in CASES.values()} | {"ConformalCallback", "OnlinePredictor", "ThresholdHead"}
    concrete = {name for name, kind in public_classes().items() if not inspect.isabstract(kind)}
    assert concrete - in_cases <= instances().keys()
    assert concrete - in_cases <= torch.load(VERSIONS[-1] / "objects.expected.pt", weights_only=True).keys()
    assert VERSIONS[-1].name == f"version{VERSION}"


@stored_as("pickle")
def test_a_new_pickle_names_nothing_private(path, name):
    predictor = torch.load(path, weights_only=False)
    sets = serve(CASES[name], predictor, expected_of(path, name)["inputs"])
    content = pickle.dumps((predictor, sets, tc.fit_threshold(None, range(9))))
    assert b"torchconformal" in content
    assert b"torchconformal." not in content


@pytest.mark.slow
def test_a_pickle_opens_before_the_package_is_imported():
    program = "import sys, torch; print(torch.load(sys.argv[1], weights_only=False)(torch.zeros(1, 3)).mask.shape)"
    output = subprocess.check_output([sys.executable, "-c", program, VERSIONS[0] / "classifier.pickle.pt"], text=True)
    assert "[1, 3]" in output


@pytest.mark.slow
def test_public_names_are_found_where_each_release_had_them():
    """In a new process, since a pickle may be opened before the package is imported."""
    places = {
        "_values.tokens": "next_tokens",
        "_reading.read": "read",
        "_measuring.audit": "audit",
        "_measuring.compare": "compare",
        "_measuring.shift": "check_shift",
        "_evaluation.audit": "audit",
        "_predictors.loading": "load",
        "_predictors.head": "fit_threshold",
        "_thresholds.head": "fit_threshold",
        "_solvers.regression": "quantile_regression",
    }
    pickles = {f"ctorchconformal.{module}\n{name}\n.".encode(): name for module, name in places.items()}
    program = f"""
import pickle, sys
for content, name in {pickles}.items():
    assert pickle.loads(content) is getattr(sys.modules["torchconformal"], name)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_no_fixture_holds_a_path():
    for path in FIXTURES.glob("version*/*"):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                content = b"".join(map(archive.read, archive.namelist()))
            assert b".py" not in content.replace(b"lightning.py", b""), path
            assert b"site-packages" not in content, path
