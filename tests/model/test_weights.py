import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef

import torchconformal as tc
from torchconformal._running.model import weights

from ..lightning.modules import Module, fit
from ..models import assert_same_sets, classifier


def train_the_middle(model):
    model(torch.randn(8, 6)).sum().backward()
    torch.optim.AdamW(model[1].parameters(), fused=True).step()


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model[0].weight.detach().mul_(2),
        lambda model: model[4].weight.data.mul_(2),
        lambda model: model.load_state_dict(classifier(seed=1).state_dict(), assign=True),
        lambda model: model.train()(torch.randn(8, 6)),
        lambda model: model.double(),
        train_the_middle,
    ],
    ids=["in place", "through data", "replaced", "batch statistics", "cast", "fused optimizer"],
)
def test_changed_weights_are_never_served(tmp_path, batch, change):
    model = classifier()
    predictor = tc.ConformalClassifier(model).calibrate([batch])
    model.load_state_dict(classifier().state_dict())  # written to, but the same
    predictor(batch[0])

    change(model)
    for use in (
        lambda: predictor(batch[0]),
        lambda: predictor.save(tmp_path / "x"),
        lambda: predictor.half()(batch[0]),
    ):
        with pytest.raises(tc.StaleCalibrationError, match="Calibrate again"):
            use()
    assert predictor.float().calibrate([batch])(batch[0]).mask.any()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64, torch.complex128, torch.bool])
@pytest.mark.parametrize("arrange", [torch.clone, torch.t, lambda whole: whole[5:, 3::2]], ids=["plain", "t", "slice"])
@pytest.mark.parametrize("is_inference", [False, True])
def test_an_uncounted_write_is_noticed_in_any_kind_of_tensor(batch, dtype, arrange, is_inference):
    model = classifier()
    with torch.inference_mode(is_inference):
        model.register_buffer("table", arrange(torch.zeros(30, 20, dtype=dtype)))
        predictor = tc.ConformalClassifier(model, features=None).calibrate([batch])
        predictor(batch[0])
        model.table.data.fill_(1)
    with pytest.raises(tc.StaleCalibrationError):
        predictor(batch[0])


def test_saving_notices_a_single_uncounted_write(tmp_path, batch):
    model = classifier()
    predictor = tc.ConformalClassifier(model).calibrate([batch])
    model[0].weight.data[0, 1] += 1
    with pytest.raises(tc.StaleCalibrationError):
        predictor.save(tmp_path / "file")


def test_weights_that_the_state_dict_leaves_out_still_count(tmp_path, batch):
    model, other = classifier(), classifier(seed=1)
    model.state_dict = other.state_dict = dict
    tc.ConformalClassifier(model).calibrate([batch]).save(tmp_path / "file")
    with pytest.raises(tc.StaleCalibrationError):
        tc.load(tmp_path / "file", other)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(6, 5)

    def forward(self, x):
        return self.lstm(x[None])[0][0]


@pytest.mark.parametrize(
    "build",
    [
        lambda seed: torch.ao.quantization.quantize_dynamic(Recurrent(), {nn.LSTM}),
        lambda seed: torch.jit.freeze(torch.jit.script(classifier(seed))),
        lambda seed: torch.jit.script(torch.ao.quantization.quantize_dynamic(nn.Sequential(nn.Linear(6, 5)))),
    ],
    ids=["quantised LSTM", "frozen", "quantised and scripted"],
)
def test_weights_that_cannot_be_checked_are_a_warning(tmp_path, batch, build):
    tc.ConformalClassifier(build(0), features=None).calibrate([batch]).save(tmp_path / "file")
    with pytest.warns(tc.CalibrationWarning, match="cannot be checked"):
        assert "cannot be checked" in tc.load(tmp_path / "file", build(1)).calibration.guarantee
    tc.load(tmp_path / "file", build(1), allow_changed_weights=True)


def test_a_plain_scripted_model_can_be_checked(tmp_path, batch):
    model = torch.jit.script(classifier())
    tc.ConformalClassifier(model, features=None).calibrate([batch]).save(tmp_path / "file")
    assert "cannot be checked" not in tc.load(tmp_path / "file", model).calibration.guarantee


def test_a_move_frees_the_old_memory(batch):
    model = classifier()
    predictor = tc.ConformalClassifier(model).calibrate([batch])
    before = predictor(batch[0])
    storages = [StorageWeakRef(tensor.untyped_storage()) for tensor in model.state_dict().values()]
    model._apply(torch.clone)  # what `.cpu()` does to a model on a GPU
    assert all(storage.expired() for storage in storages)
    with pytest.raises(tc.StaleCalibrationError, match="Call it once"):
        torch.export.export(predictor, (batch[0],))
    assert_same_sets(predictor(batch[0]), before)
    torch.export.export(predictor, (batch[0],))


@pytest.fixture
def hashes(monkeypatch):
    """Has an entry for each time that all weights are hashed."""
    calls, digest = [], weights._digest
    monkeypatch.setattr(weights, "_digest", lambda tensors: calls.append(1) or digest(tensors))
    return calls


class RewritesItsCache(nn.Linear):
    def forward(self, x):
        self.register_buffer("cache", torch.zeros(len(x), 1), persistent=False)
        return super().forward(x) + self.cache


def test_a_cache_that_each_call_rewrites_causes_no_hashing(batch, hashes):
    predictor = tc.ConformalClassifier(RewritesItsCache(6, 5)).calibrate([batch])
    for size in range(1, 5):
        predictor(batch[0][:size])
    assert len(hashes) == 1


@pytest.mark.parametrize(("options", "expected"), [({}, 3), ({"when": "fit_end"}, 1)])
def test_an_epoch_with_checkpoints_hashes_once(tmp_path, hashes, options, expected):
    module, saver = Module(), ModelCheckpoint(tmp_path, save_top_k=-1, save_last=True)
    fit(module, tc.ConformalCallback(**options), saver, max_epochs=3)
    assert len(hashes) == expected


def test_a_model_without_weights_is_refused_before_the_pass():
    with pytest.raises(ValueError, match="meta device"):
        tc.ConformalClassifier(classifier().to("meta")).calibrate(iter(pytest.fail, None))
