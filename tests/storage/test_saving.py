import json
import pathlib

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

import torchconformal as tc
from torchconformal.features import Custom, Groups, RandomProjection

from ..models import assert_same_sets, classifier

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"

OPTIONS = [
    {},
    {"features": None, "alpha": np.float64(0.2), "delta": 0.1},
    {"score": tc.scores.RAPS(np.float32(0.5), 1), "features": RandomProjection(np.int64(3)), "min_size": 1, "seed": 4},
    {"by_class": True, "correction": "holdout"},
    {"correction": "full-randomized"},
]


@pytest.fixture
def saved(tmp_path, batch):
    tc.ConformalClassifier(classifier()).calibrate([batch]).save(tmp_path / "calibration.pt")
    return tmp_path / "calibration.pt"


@pytest.mark.parametrize("options", OPTIONS)
def test_a_file_gives_the_same_predictor(tmp_path, batch, options):
    predictor = tc.ConformalClassifier(classifier(), **options).calibrate([batch])
    predictor.save(tmp_path / "new" / "file")
    assert torch.load(tmp_path / "new" / "file", weights_only=True)["version"] == 5
    loaded = tc.load(tmp_path / "new" / "file", classifier())
    assert loaded.calibration == predictor.calibration
    torch.testing.assert_close(loaded(batch[0]), predictor(batch[0]), rtol=0, atol=0)


@pytest.mark.parametrize("options", OPTIONS)
def test_a_state_dict_loads_into_a_fresh_predictor(batch, options):
    predictor = tc.ConformalClassifier(classifier(), **options).calibrate([batch])
    fresh = tc.ConformalClassifier(classifier(seed=1), **options)
    fresh.load_state_dict(safetensors.torch.load(safetensors.torch.save(predictor.state_dict())))
    torch.testing.assert_close(fresh(batch[0]), predictor(batch[0]), rtol=0, atol=0)


def test_a_state_dict_brings_no_other_options_and_no_stale_calibration(batch):
    predictor = tc.ConformalClassifier(classifier()).calibrate([batch])
    with pytest.raises(ValueError, match=r"alpha=0\.1, not 0\.05"):
        tc.ConformalClassifier(classifier(), alpha=0.05).load_state_dict(predictor.state_dict())

    other = tc.ConformalClassifier(classifier())
    other.load_state_dict({**predictor.state_dict(), "model.4.bias": torch.zeros(5)})
    with pytest.raises(tc.StaleCalibrationError):
        other(batch[0])

    predictor.load_state_dict(tc.ConformalClassifier(classifier(seed=1)).state_dict())
    with pytest.raises(RuntimeError, match="not calibrated"):
        predictor(batch[0])


def test_callables_are_asked_for_by_name(tmp_path, batch):
    callables = {
        "score": lambda logits: -logits,
        "features": ["auto", Custom(lambda x: x[:, 0]), Groups(lambda x: x[:, 1] > 0)],
        "unpack": lambda batch: batch,
    }
    predictor = tc.ConformalClassifier(classifier(), **callables).calibrate([batch])
    predictor.save(tmp_path / "file")
    with pytest.raises(ValueError, match="Pass score=, features=, unpack= to load"):
        tc.load(tmp_path / "file", classifier())
    with pytest.raises(ValueError, match="made with features="):
        tc.load(tmp_path / "file", classifier(), **{**callables, "features": callables["features"][::-1]})
    assert_same_sets(tc.load(tmp_path / "file", classifier(), **callables)(batch[0]), predictor(batch[0]))


def test_other_weights_need_consent(saved, batch):
    for model in (classifier(seed=1), classifier().double()):
        with pytest.raises(tc.StaleCalibrationError, match="allow_changed_weights=True"):
            tc.load(saved, model)
    accepted = tc.load(saved, classifier().double(), allow_changed_weights=True)
    assert "cast or changed afterwards" in accepted.calibration.guarantee
    torch.testing.assert_close(
        accepted(batch[0].double()).threshold, tc.load(saved, classifier())(batch[0]).threshold, atol=1e-4, rtol=0
    )


def flip_a_weight(path):
    content = path.read_bytes()
    start = content.index(
        torch.load(path, weights_only=True)["levels"][0]["rules"][0]["head"]["weight"].numpy().tobytes()
    )
    path.write_bytes(content[:start] + bytes([content[start] ^ 1]) + content[start + 1 :])


def rewrite(**changes):
    return lambda path: torch.save({**torch.load(path, weights_only=True), **changes}, path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_text("alpha,0.1"), "not a calibration"),
        (flip_a_weight, "wrong checksum"),
        (lambda path: torch.save(classifier().state_dict(), path), "not a torchconformal calibration"),
        (lambda path: torch.save(torch.zeros(3), path), "not a torchconformal calibration"),
        (lambda path: torch.save(classifier(), path), "pickled objects"),
        (rewrite(version=6), "version 6.*Upgrade"),
        (rewrite(options={}), "damaged"),
    ],
)
def test_bad_files(saved, damage, message):
    damage(saved)
    with pytest.raises(ValueError, match=message):
        tc.load(saved, classifier())


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    before, predictor = saved.read_bytes(), tc.load(saved, classifier())

    def fill_the_disk(state, file):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        predictor.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("name", ["default.pt", "groups.pt", "full.pt", "checkpoint.ckpt"])
def test_version_1_files_open_for_good(name):
    """These files were written once and are never regenerated. Their expected results are from that day."""
    expected = json.loads((FIXTURES / "version1" / "expected.json").read_text())
    case = expected[name]
    model = nn.Linear(3, len(case["bias"]))
    model.load_state_dict({"weight": torch.tensor(case["weight"]), "bias": torch.tensor(case["bias"])})
    predictor = tc.load(FIXTURES / "version1" / name, model)
    result = predictor(torch.tensor(expected["inputs"]), groups=case["groups"])
    for actual, stored in zip(result[:2], case["result"], strict=True):
        torch.testing.assert_close(actual, torch.tensor(stored, dtype=actual.dtype), rtol=1e-5, atol=1e-5)
    assert predictor.calibration.guarantee == case["guarantee"]
