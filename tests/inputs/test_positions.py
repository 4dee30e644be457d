"""A regression's targets are the positions of a map, or are each covered."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchconformal as tc

from ..oracles import binomial_margin
from .stand_ins import Returning


def calibrated(model, x, **options):
    y = model(x).detach()
    return tc.ConformalRegressor(model, features=None, **options).calibrate([(x, y + 0.01 * torch.randn_like(y))])


def is_map(predictor):
    return "among a sample's positions" in " ".join(predictor.calibration.guarantee.split())


@pytest.mark.slow
def test_each_channel_of_a_wide_forecast_is_covered():
    def draw(count):
        x = torch.randn(count, 48, 4)
        return x, model(x).detach() + torch.randn(count, 48, 32) * torch.logspace(-2, -1, 32)

    model = nn.Linear(4, 32)
    predictor, (x, y) = tc.ConformalRegressor(model).calibrate([draw(300)]), draw(300)
    by_channel = predictor(x).covers(y).double().mean((0, 1))
    assert by_channel.min() > 0.9 - binomial_margin(0.9, 48 * 300, 48 * 300)  # the steps are independent


class FoldedInTime(nn.Module):
    """Like TimesNet, it convolves in two dimensions, projects every step, and returns the last steps."""

    def __init__(self):
        super().__init__()
        self.mix, self.project = nn.Conv2d(1, 1, 3, padding=1), nn.Linear(4, 3)

    def forward(self, x):
        return self.project(self.mix(x[:, None])[:, 0])[:, -2:]


EVIDENCE = {
    "a convolution": (lambda: nn.Conv2d(3, 1, 3), (3, 8, 8), True),
    "a convolution, squeezed": (lambda: Returning(lambda out: out[:, 0], nn.Conv2d(3, 1, 1)), (3, 4, 4), True),
    "a linear layer": (lambda: nn.Linear(4, 3), (5, 4), False),
    "a linear layer, on four axes": (lambda: nn.Linear(4, 2), (3, 3, 4), False),
    "a convolution in time": (lambda: nn.Conv1d(3, 2, 1), (3, 4), False),
    "a linear layer after a convolution": (FoldedInTime, (6, 4), False),
    "no layer, and the shape of an image": (nn.Identity, (1, 8, 8), True),
    "no layer, and short sides": (nn.Identity, (4, 3), False),
}


@pytest.mark.parametrize(("build", "shape", "expected"), EVIDENCE.values(), ids=EVIDENCE)
def test_the_evidence_decides_unless_the_option_does(build, shape, expected, tmp_path):
    model, x = build(), torch.randn(40, *shape)
    assert is_map(calibrated(model, x)) == expected
    other = calibrated(model, x, positions=not expected)
    other.save(tmp_path / "file")
    loaded = tc.load(tmp_path / "file", model)
    assert is_map(loaded) != expected
    assert_close(loaded(x), other(x))


def test_a_doubt_is_a_warning_that_the_option_ends():
    x = torch.randn(40, 5, 3, 3)
    with pytest.warns(tc.CalibrationWarning, match="taken for a map. Pass positions=True .* or positions=False"):
        assert is_map(calibrated(nn.Identity(), x))
    assert [is_map(calibrated(nn.Identity(), x, positions=each)) for each in (True, False)] == [True, False]


def test_a_calibration_from_before_the_option_keeps_its_reading(tmp_path):
    """Any wide forecast was then read as a map."""
    model, x = nn.Linear(4, 32), torch.randn(40, 32, 4)
    predictor = calibrated(model, x, positions=True)
    predictor.save(tmp_path / "file")
    stored = torch.load(tmp_path / "file")
    stored["options"]["positions"] = None
    assert_close(tc.load(stored, model)(x[:, :9]), predictor(x[:, :9]))


def test_joint_excludes_positions():
    with pytest.raises(ValueError, match="Choose one"):
        tc.ConformalRegressor(nn.Identity(), joint=True, positions=True)
