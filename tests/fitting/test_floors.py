"""The default must never do worse than a static threshold."""

import numpy as np
import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal.features import Confidence, Custom, Groups

from ..models import calibrated, classifier, labelled, share
from ..oracles import binomial_margin, claimed, mean_margin

NORMAL = torch.distributions.Normal(0.0, 1.0)


def from_own_probabilities(n, classes, scale):
    logits = scale * torch.randn(n, classes)
    return logits, torch.distributions.Categorical(logits=logits).sample()


def by_decile(covered, logits):
    return covered[logits.softmax(1).amax(1).argsort()].view(10, -1).double().mean(1)


def test_an_accurate_classifier_gets_no_empty_set():
    def draw(n):
        """Its confidence varies, as it does with a margin, but it is nearly always right."""
        y = torch.randint(10, (n,))
        return torch.randn(n, 10) + 4 * nn.functional.one_hot(y, 10), y

    held_out, (x, y) = draw(5000), draw(20_000)
    assert share(calibrated(nn.Identity(), *held_out, min_size=0)(x).sizes() == 0) > 0.02
    sets = calibrated(nn.Identity(), *held_out)(x)
    assert sets.sizes().min() == 1
    assert by_decile(sets.covers(y), x).min() > 0.9 - binomial_margin(0.9, 500, 2000)


@pytest.mark.parametrize(
    ("options", "may_be_empty"), [({"features": None}, True), ({"correction": "full-randomized"}, True), ({}, False)]
)
def test_min_size_is_1_only_where_a_threshold_is_fitted(options, may_be_empty):
    x, y = from_own_probabilities(1000, 3, scale=30)
    assert bool((calibrated(nn.Identity(), x, y, score="aps", **options)(x).sizes() == 0).any()) == may_be_empty


@pytest.mark.parametrize("correction", ["loo", "holdout"])
@pytest.mark.slow
def test_a_floor_lies_between_the_static_and_the_even_threshold(correction):
    held_out, (x, y) = from_own_probabilities(8000, 100, 3), from_own_probabilities(20_000, 100, 3)
    static, floored, even = (
        calibrated(nn.Identity(), *held_out, correction=correction, **options)(x)
        for options in ({"features": None}, {"floor": 0.85}, {})
    )
    assert share(floored.sizes()) < share(even.sizes())
    assert by_decile(static.covers(y), x).min() < by_decile(floored.covers(y), x).min()
    assert abs(share(floored.covers(y)) - 0.9) < binomial_margin(0.9, 4000, 20_000)
    assert by_decile(floored.covers(y), x).min() > 0.85 - binomial_margin(0.85, 400, 2000)


@pytest.mark.slow
def test_holdout_proves_the_overall_coverage_with_a_floor():
    """On 39 held-out rows, the rank is 36 of 40. The safety nets can only add to that."""
    coverage, grid = [], torch.linspace(0, 1, 500)
    for seed in range(200):
        x = torch.rand(78)
        predictor = tc.ConformalRegressor(
            nn.Identity(), features=Confidence(), correction="holdout", floor=0.5, seed=seed
        )
        width = predictor.calibrate([(x, x + (0.2 + x) * torch.randn(78))])(grid).sizes()
        coverage.append(float((2 * NORMAL.cdf(width / 2 / (0.2 + grid)) - 1).mean()))
    assert np.mean(coverage) > 0.9 - mean_margin(coverage)
    assert (claimed(predictor)["overall"].bound, claimed(predictor)["overall"].is_proved) == (0.9, True)
    assert "about 50%" in predictor.calibration.guarantee


@pytest.mark.parametrize(
    ("options", "message"),
    [({"floor": 0.95}, "cannot exceed"), ({"floor": 0.8, "correction": "full"}, "does not work")],
)
def test_a_floor_that_cannot_be(options, message):
    with pytest.raises(ValueError, match=message):
        tc.ConformalClassifier(classifier(), **options)


def test_no_interval_is_a_point_where_most_targets_are_zero():
    def draw(n):
        x = torch.randn(n, 4)
        return x, (x[:, 0] + 0.2 * torch.randn(n) - 0.93).clamp(min=0)

    model = nn.Sequential(nn.Linear(4, 1), nn.Softplus(beta=15))
    model[0].load_state_dict({"weight": torch.eye(1, 4), "bias": torch.tensor([-0.93])})
    x, y = draw(20_000)
    intervals = tc.ConformalRegressor(model).calibrate([draw(4000)])(x)
    assert share(y == 0) > 0.8
    assert intervals.sizes().min() > 0
    assert intervals.covers(y)[intervals.prediction < 1e-12].all()


@pytest.mark.parametrize("features", ["auto", Custom(lambda x: x)])
def test_unfamiliar_inputs_get_at_least_the_static_threshold(features):
    x = torch.rand(2000)
    batch, far = (x, x + x * torch.randn(2000)), torch.tensor([-100.0, -3, 50])
    static = tc.ConformalRegressor(nn.Identity(), features=None).calibrate([batch])(far).sizes()
    assert (
        tc.ConformalRegressor(nn.Identity(), features=features).calibrate([batch])(far).sizes() >= static - 1e-4
    ).all()


class Rescaling(nn.Module):
    """A forecaster whose layers see each series in its own units, so a small one can look as odd as a large one."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(12, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, x):
        level = x.abs().mean(1, keepdim=True)
        return level * (1 + 0.05 * self.layers(x / level))


@pytest.mark.slow
def test_an_unfamiliar_small_series_keeps_its_scale():
    def draw(n):
        scale = 10 ** (4 * torch.rand(n))
        values = scale[:, None] * (0.3 * torch.randn(n, 13)).exp()
        return values[:, :12], values[:, 12], scale

    model, batch, (x, y, scale) = Rescaling(), draw(5000)[:2], draw(50_000)
    predictor, static = (tc.ConformalRegressor(model, features=f).calibrate([batch]) for f in ("auto", None))
    intervals = predictor(x)
    # The right width is about one scale. The few that are far wider than that are the unfamiliar ones.
    assert share(intervals.sizes() > 20 * scale) < 1e-4
    is_raised = (intervals.sizes() > 3 * scale) & (scale < 100)
    assert share(intervals.covers(y)[is_raised]) > 0.9 - binomial_margin(0.9, int(is_raised.sum()))
    spike = torch.eye(12)
    assert (predictor(1e7 * spike).sizes() >= 0.999 * static(1e7 * spike).sizes()).all()


def test_a_classifiers_unfamiliar_rows_get_the_whole_static_threshold(tmp_path):
    calibrated(classifier(), *labelled(3000)).save(tmp_path / "calibration.pt")
    floors = torch.load(tmp_path / "calibration.pt")["levels"][0]["rules"][0]["floors"]
    assert [floor["least"] for floor in floors if floor["kind"] == "unfamiliar"] == [None]


@pytest.mark.filterwarnings("ignore:This is data that the predictor was calibrated on")
@pytest.mark.slow
def test_the_audit_says_when_inputs_are_unfamiliar():
    predictor, (x, y) = calibrated(classifier(), *labelled(3000)), labelled(3000)
    alike, scaled = (tc.audit(predictor, [(scale * x, y)]) for scale in (1, 2))
    assert abs(alike.unfamiliar_share - 0.01) < binomial_margin(0.01, 3000, 3000)
    assert "preparation" not in str(alike)
    assert "or its preparation, differs" in scaled.verdict
    assert tc.audit(calibrated(classifier(), x, y, features=None), [(x, y)]).unfamiliar_share is None


@pytest.mark.parametrize("classes", [100, 140, 1000])
@pytest.mark.slow
def test_by_class_has_no_cliff(classes):
    def draw(each):
        y = torch.arange(classes).repeat(each)
        return torch.randn(len(y), classes) + 4 * nn.functional.one_hot(y, classes), y

    held_out, (x, y) = draw(20), draw(5000 // classes)
    predictor = calibrated(nn.Identity(), *held_out, by_class=True)
    static = calibrated(nn.Identity(), *held_out, by_class=True, features=None, min_size=1)
    assert predictor(x).threshold.isfinite().all()
    assert share(predictor(x).sizes()) < 1.5 * share(static(x).sizes())
    assert share(predictor(x).covers(y)) > 0.9 - binomial_margin(0.9, 2000, 5000)


@pytest.mark.parametrize("correction", ["loo", "holdout"])
@pytest.mark.slow
def test_a_small_named_group_is_covered(correction):
    """The group is noisier, and extreme in a feature that misleads outside it."""
    member, coverage = torch.arange(600) < 40, []
    scale = torch.where(member, 4.0, 1.0)
    for _ in range(150):
        x = torch.randn(600, 4) * scale[:, None]
        features = [Custom(lambda x: x), Groups()]
        predictor = tc.ConformalRegressor(nn.Linear(4, 1).apply(zeroed), features=features, correction=correction)
        predictor.calibrate([(x, scale * torch.randn(600), member)])
        width = predictor(4 * torch.randn(200, 4), groups=torch.ones(200)).sizes()
        coverage.append(float((2 * NORMAL.cdf(width / 8) - 1).mean()))
    assert np.mean(coverage) > 0.9 - mean_margin(coverage)


def zeroed(layer):
    nn.init.zeros_(layer.weight), nn.init.zeros_(layer.bias)


@pytest.mark.parametrize("is_regression", [True, False])
def test_a_held_out_half_that_is_too_small_gives_infinite_thresholds(is_regression):
    """The whole sample has a finite threshold, so a head is fitted, on fewer columns than the learner reads."""
    model, (x, label) = classifier(), labelled(150)
    wrapper, y = (tc.ConformalRegressor, torch.randn(150, 5)) if is_regression else (tc.ConformalClassifier, label)
    predictor = wrapper(model, 0.01, features=[Confidence(), tc.features.Learned()], correction="holdout")
    with pytest.warns(tc.CalibrationWarning, match="Too few calibration samples"):
        predictor.calibrate([(x, y)])
    sets = predictor(x)
    assert sets.sizes().isposinf().all() if is_regression else sets.mask.all()
    assert (predictor.p_values(x, targets=y) == 1).all()
    assert predictor.calibration.guarantee.startswith("Proved but of no use")


@pytest.mark.parametrize("weights", [None, 2])
def test_by_class_with_a_fitting_half_that_is_too_small_to_leave_rows_out(weights):
    x, y = labelled(70)
    predictor = tc.ConformalClassifier(
        classifier(), 0.02, features=Custom(lambda x: x[:, 0]), correction="holdout", by_class=True, weights=weights
    )
    with pytest.warns(tc.CalibrationWarning, match="Too few calibration samples in classes"):
        predictor.calibrate([(x, y, torch.ones(70))])
    assert torch.equal(predictor(x).threshold, torch.full((70, 5), torch.inf))
