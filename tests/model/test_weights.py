import pytest
import torch

import torchconformal as tc

from ..models import classifier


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
