import math

import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal._tasks import regression

from ..models import in_batches, share
from ..oracles import binomial_margin

NORMAL = torch.distributions.Normal(0.0, 1.0)


def calibrated(output, y, **options):
    return tc.ConformalRegressor(nn.Identity(), **options).calibrate(in_batches(output, y, size=1000))


@pytest.mark.parametrize(
    "noise", [lambda x: 0.1 + x.abs(), lambda x: 0.1 + x**2, lambda x: x.exp()], ids=["V", "bowl", "rising"]
)
@pytest.mark.slow
def test_default_intervals_follow_the_noise(noise):
    """A linear model's own features cannot widen the interval at both ends."""
    model = nn.Linear(1, 1)
    x, grid = 4 * torch.rand(8000, 1) - 2, torch.linspace(-2, 2, 1000)[:, None]
    loader = in_batches(x, model(x).detach() + noise(x) * torch.randn_like(x))

    def coverage_by_fifth(**options):
        half_width = tc.ConformalRegressor(model, **options).calibrate(loader)(grid).sizes() / 2
        return (2 * NORMAL.cdf(half_width / noise(grid[:, 0])) - 1).view(5, -1).mean(1)

    margin = binomial_margin(0.9, 8000 / 5)
    assert (coverage_by_fifth() - 0.9).abs().max() < margin
    assert coverage_by_fifth(features=None).min() < 0.9 - 2 * margin


def test_signed_intervals_by_hand():
    intervals = calibrated(torch.zeros(39), torch.arange(39.0) - 9, score="signed")(torch.tensor([100.0]))
    torch.testing.assert_close(tuple(intervals), (torch.tensor([92.0]), torch.tensor([128.0]), torch.tensor([100.0])))


def test_signed_needs_nineteen():
    with pytest.warns(tc.CalibrationWarning, match="19 are needed"):
        intervals = calibrated(torch.zeros(18), torch.randn(18), score="signed")(torch.zeros(1))
    assert (intervals.lower.item(), intervals.upper.item()) == (-math.inf, math.inf)


@pytest.mark.parametrize("output_shape", [(50,), (50, 1)])
@pytest.mark.parametrize("target_shape", [(50,), (50, 1)])
def test_one_target_is_never_broadcast(output_shape, target_shape):
    prediction, y = torch.arange(50.0), torch.arange(50.0) + torch.randperm(50)
    intervals = calibrated(prediction.view(output_shape), y.view(target_shape))(prediction.view(output_shape))
    assert intervals.sizes().tolist() == pytest.approx([2 * 45] * 50)
    assert intervals.covers(y.view(target_shape)).sum() == 46


@pytest.mark.parametrize("score", ["absolute", "signed", "normalized", "cqr"])
@pytest.mark.parametrize("correction", ["auto", "holdout", "full"])
@pytest.mark.slow
def test_each_of_several_targets_is_covered(score, correction):
    mean, scale = torch.randn(6000, 3), (0.2 + torch.rand(6000, 3)) * torch.tensor([1, 10, 1000])
    y = mean + scale * torch.randn_like(mean)
    pairs = {"normalized": (mean, scale), "cqr": (mean - scale, mean + scale)}
    output = torch.stack(pairs[score], dim=2) if score in pairs else mean
    predictor = calibrated(output[:3000], y[:3000], score=score, correction=correction)
    intervals = predictor(output[3000:])
    assert intervals.lower.shape == intervals.prediction.shape == (3000, 3)
    assert (intervals.covers(y[3000:]).double().mean(0) - 0.9).abs().max() < binomial_margin(0.9, 1500, 3000)
    assert "for each target separately" in predictor.calibration.guarantee


def test_a_pair_of_outputs_is_like_two_columns():
    class Pair(nn.Module):
        def forward(self, x):
            return x[:, :1], x[:, 1:]

    x, y = torch.rand(300, 2) + 0.1, torch.randn(300)
    paired = tc.ConformalRegressor(Pair(), score="normalized").calibrate([(x, y)])
    torch.testing.assert_close(paired(x), calibrated(x, y, score="normalized")(x))


@pytest.mark.parametrize(
    ("output", "score", "message"),
    [
        (torch.ones(20, 2), "absolute", "'normalized'.*'cqr'"),
        (torch.ones(20), "cqr", "needs 2 output"),
        (-torch.ones(20, 2), "normalized", "not its logarithm"),
    ],
)
def test_outputs_that_do_not_suit_the_score(output, score, message):
    with pytest.raises(ValueError, match=message):
        calibrated(output, torch.zeros(20), score=score)


@pytest.mark.parametrize(("features", "crossed"), [(None, (0.05, 0.05)), ("auto", (0, 0.1))])
def test_ends_that_would_cross_give_a_point_or_by_default_the_models_own_interval(features, crossed):
    predictor = calibrated(torch.tensor([[-0.2, 0.2]]).repeat(19, 1), torch.zeros(19), score="cqr", features=features)
    intervals = predictor(torch.tensor([[0, 0.1], [0, 1.0]]))
    assert intervals.lower.tolist() == pytest.approx([crossed[0], 0.2], abs=1e-5)
    assert intervals.upper.tolist() == pytest.approx([crossed[1], 0.8], abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"features": None}, {"correction": "full"}])
def test_nan_is_an_error_in_calibration_and_an_infinite_interval_later(options):
    prediction, y = torch.randn(400), torch.randn(400)
    with pytest.raises(ValueError, match="of 1 calibration rows, first in batch 0"):
        calibrated(prediction.index_fill(0, torch.tensor(5), math.nan), y, **options)
    with pytest.raises(ValueError, match="of 1 calibration rows, first in batch 0"):
        calibrated(prediction, y.index_fill(0, torch.tensor(5), math.inf), **options)
    intervals = calibrated(prediction, y, **options)(torch.tensor([math.nan, math.inf, 0]))
    assert intervals.covers(torch.full((3,), 1e30)).tolist() == [True, True, False]


@pytest.mark.parametrize("step", [1, 0.1])
def test_targets_on_a_bound_stay_inside(step):
    y = step * torch.randint(4, (1000,)).double()
    for prediction in torch.rand(20) - 1:
        assert calibrated(prediction.expand(1000), y, features=None)(prediction.expand(1000)).covers(y).all()


def test_targets_rounded_to_bfloat16_are_covered_as_they_were():
    """As under precision="bf16-true". Near 300, bfloat16 holds only even numbers."""
    y = 300 + 0.7 * torch.randn(4000)
    prediction = torch.full((4000,), 300.0)
    assert share(calibrated(prediction, y.bfloat16(), alpha=0.2, features=None)(prediction).covers(y)) > 0.8


def test_a_score_of_ones_own():
    class Relative(tc.scores.RegressionScore):
        def __call__(self, output, target):
            return (target[..., None] / output).log().abs()

        def interval(self, output, threshold):
            return (output / threshold.exp())[..., 0], (output * threshold.exp())[..., 0]

    intervals = calibrated(torch.ones(19), torch.arange(1.0, 20), score=Relative())(torch.tensor([36.0]))
    assert (intervals.lower.item(), intervals.upper.item()) == pytest.approx((2, 36 * 18))


def capped(n, dtype=torch.float32):
    """A third of the targets sit at a cap, which the predictions just miss."""
    signal = torch.randn(n)
    y = (signal.to(dtype) + 0.3 * torch.randn(n) * (signal < 0.4)).masked_fill(signal > 0.4, 10.1)
    return torch.where(signal > 0.4, 10.1 - 0.02 * torch.rand(n) ** 4, signal), y


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.slow
def test_default_intervals_stretch_to_a_common_value(dtype, monkeypatch):
    batch, (x, y) = capped(3000, dtype), capped(10_000, dtype)
    stretched, chosen = calibrated(*batch)(x), calibrated(*batch, features=tc.features.Confidence())(x)
    monkeypatch.setattr(regression, "COMMON_SHARE", 1)
    plain, is_common = calibrated(*batch)(x), y == 10.1
    assert share(stretched.covers(y)[is_common]) > share(plain.covers(y)[is_common])
    assert ((stretched.lower <= plain.lower) & (plain.upper <= stretched.upper)).all()
    has_moved = (stretched.lower != plain.lower) | (stretched.upper != plain.upper)
    assert stretched.covers(torch.full_like(y, 10.1))[has_moved].all()
    assert (stretched.sizes() <= 2 * plain.sizes() + 1e-5).all()
    assert torch.equal(chosen.upper, calibrated(*batch, features=tc.features.Confidence())(x).upper)


def test_each_target_has_its_own_common_values_and_they_are_stored(tmp_path):
    x, y = capped(3000)
    x, y = torch.stack([x, x], dim=1), torch.stack([y, x + torch.randn(3000)], dim=1)
    y[::7, 0] = math.nan
    predictor = calibrated(x, y)
    predictor.save(tmp_path / "calibration.pt")
    assert torch.load(tmp_path / "calibration.pt")["output"]["common_values"] == [[pytest.approx(10.1)], []]
    torch.save(predictor, tmp_path / "predictor.pt")
    assert torch.equal(torch.load(tmp_path / "predictor.pt", weights_only=False)(x).upper, predictor(x).upper)
    assert predictor(x).sizes().isfinite().all()


@pytest.mark.slow
def test_stretched_intervals_export_and_compile():
    predictor, x = calibrated(*capped(3000)), capped(500)[0]
    exported = torch.export.export(predictor, (x[:7].clone(),), dynamic_shapes=[({0: torch.export.Dim.DYNAMIC},)])
    for served in (exported.module(), torch.compile(predictor, fullgraph=True, backend="eager")):
        torch.testing.assert_close(tuple(served(x)), tuple(predictor(x)))


def test_a_score_of_the_users_own_may_use_autograd_and_edit_its_threshold():
    class Habits(tc.scores.Absolute):
        def interval(self, output, threshold):
            return super().interval(output, threshold.clamp_(min=0))

        def spread(self, output):
            with torch.enable_grad():
                value = output[..., 0].clone().requires_grad_()
                return torch.autograd.grad(value.sin().sum(), value)[0]

    class Plain(tc.scores.Absolute):
        def spread(self, output):
            return output[..., 0].cos()

    x, features = torch.randn(500, 1), tc.features.Confidence()
    batch = x, x + x.cos().abs() * torch.randn(500, 1)
    first, second = (
        tc.ConformalRegressor(nn.Identity(), score=score, features=features).calibrate([batch])(x)
        for score in (Habits(), Plain())
    )
    torch.testing.assert_close(first, second)
