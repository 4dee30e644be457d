"""Sets and intervals for each token or pixel."""

import gc
import math

import numpy as np
import pytest
import torch
import torchvision
from torch import nn

import torchconformal as tc
from torchconformal._core.thinning import KEPT_POSITIONS, SeedsByContent, thin
from torchconformal.features import Groups

from ..models import in_batches, pixels, segmenter, share, tagger, tokens
from ..oracles import is_proved, mean_margin


def by_sample(covered, is_labelled):
    return ((covered & is_labelled).flatten(1).sum(1) / is_labelled.flatten(1).sum(1)).numpy()


def trimmed(x, y):
    length = int((y >= 0).sum(1).max())
    return x[:, :length], y[:, :length]


@pytest.mark.parametrize("length", [5, 12], ids=["as long as there are classes", "longer"])
@pytest.mark.slow
def test_tokens_with_padding_of_any_length(length):
    model, (x, y) = tagger(), tokens(2000, length)
    predictor = tc.ConformalClassifier(model).calibrate(
        trimmed(*batch) for batch in in_batches(x[:1000], y[:1000], size=3)
    )
    sets = predictor(x[1000:])
    assert sets.mask.shape == sets.logits.shape == (1000, length, 5)
    assert sets.threshold.shape == sets.sizes().shape == (1000, length)
    torch.testing.assert_close(
        sets.threshold,
        tc.ConformalClassifier(model).calibrate([(x[:1000], y[:1000])])(x[1000:]).threshold,
        atol=1e-4,
        rtol=0,
    )

    confidence, y = sets.logits.softmax(2).amax(2), y[1000:]
    is_hard = (y >= 0) & (confidence < confidence.quantile(0.2))
    hard = by_sample(sets.covers(y)[is_hard.any(1)], is_hard[is_hard.any(1)])
    assert hard.mean() > 0.9 - 2**0.5 * mean_margin(hard)  # the calibration sample is as large
    assert predictor.calibration.n == 1000
    assert "among a sample's positions" in predictor.calibration.guarantee
    assert [len(labels) for labels in sets.labels()[0]] == sets.sizes()[0].tolist()


@pytest.mark.parametrize("options", [{"features": None}, {"features": None, "score": "aps"}, {"correction": "holdout"}])
@pytest.mark.slow
def test_a_new_image_is_covered_on_average_as_proved(options):
    model, coverage = segmenter(), []
    for seed in range(40):
        predictor, (x, y) = tc.ConformalClassifier(model, seed=seed, **options).calibrate([pixels(40)]), pixels(20)
        coverage.append(by_sample(predictor(x).covers(y), y >= 0).mean())
    assert np.mean(coverage) > 0.9 - mean_margin(coverage)
    assert is_proved(predictor)


@pytest.mark.slow
def test_a_hundred_images_are_enough_for_hard_pixels():
    predictor, (x, y) = tc.ConformalClassifier(segmenter()).calibrate([pixels(100)]), pixels(1000)
    sets = predictor(x)
    confidence = sets.logits.softmax(1).amax(1)
    is_hard = (y >= 0) & (confidence < confidence.median())
    hard = by_sample(sets.covers(y), is_hard)
    assert predictor.calibration.rank > 1
    assert hard.mean() > 0.9 - 11**0.5 * mean_margin(hard)  # the calibration sample is a tenth as large


def test_pixels_get_the_features_of_the_coarser_grid():
    model, (x, y) = segmenter(), pixels(600)
    predictor = tc.ConformalClassifier(model, features=tc.features.Penultimate()).calibrate(in_batches(x, y))
    threshold = predictor(x[:2]).threshold
    features = nn.functional.interpolate(model[:2](x[:2]), scale_factor=2).movedim(1, -1).flatten(0, 2).double()
    is_plain = threshold.flatten() > threshold.min()  # and not raised to the least threshold
    design = nn.functional.pad(features[is_plain], (0, 1), value=1)
    residual = (
        threshold.flatten()[is_plain] - design @ torch.linalg.lstsq(design, threshold.flatten()[is_plain]).solution
    )
    assert threshold.std() > 10 * residual.abs().median()
    assert predictor(torch.randn(1, 3, 30, 10)).mask.shape == (1, 4, 30, 10)


@pytest.mark.parametrize(
    "form", [lambda y: y[:, None], lambda y: y.to(torch.uint8), lambda y: nn.functional.one_hot(y).movedim(-1, 1)]
)
def test_pixel_labels_in_any_form(form):
    x, y = pixels(30)
    y = y.clamp(min=0)[..., :10, :10]
    first, second = (
        tc.ConformalClassifier(segmenter()).calibrate([(x[..., :10, :10], each)])(x) for each in (y, form(y))
    )
    torch.testing.assert_close(first, second)


@pytest.mark.parametrize("kind", ["tokens", "pixels"])
def test_classes_along_the_other_axis(kind):
    model, (x, y), axes = (tagger(), tokens(300, 7), (2, 1)) if kind == "tokens" else (segmenter(), pixels(30), (1, 3))
    usual = tc.ConformalClassifier(model).calibrate([(x, y)])(x)
    other = tc.ConformalClassifier(model, output=lambda logits: logits.movedim(*axes)).calibrate([(x, y)])(x)
    assert torch.equal(other.mask, usual.mask.movedim(*axes))
    assert torch.equal(other.covers(y), usual.covers(y))
    assert other.labels() == usual.labels()


@pytest.mark.slow
def test_by_class_covers_a_small_object_that_the_model_neglects():
    def draw(n):
        y = torch.zeros(n, 40, 40).long()
        y[:, :2, :2] = 1
        return torch.randn(n, 2, 40, 40) + 2 * nn.functional.one_hot(y).movedim(-1, 1) - torch.tensor([0, 4]).view(
            2, 1, 1
        ), y

    x, y = draw(300)
    sets = tc.ConformalClassifier(nn.Identity(), by_class=True).calibrate([draw(300)])(x)
    covered = by_sample(sets.covers(y), y == 1)
    assert sets.threshold.shape == sets.mask.shape
    assert covered.mean() > 0.9 - 2**0.5 * mean_margin(covered)


def test_groups_and_clusters_of_images():
    (x, y), scene = pixels(200), torch.arange(200) // 4
    predictor = tc.ConformalClassifier(segmenter(), features=Groups(), clusters=3).calibrate([(x, y, scene % 2, scene)])
    threshold = predictor(x[:3], groups=[0, 1, 7]).threshold.flatten(1)
    assert (threshold == threshold[:, :1]).all()
    assert threshold[0, 0] != threshold[1, 0] < threshold[2, 0] == math.inf
    assert predictor.calibration.n == 50


def test_torchvisions_segmentation_model_as_it_comes():
    model = torchvision.models.segmentation.deeplabv3_mobilenet_v3_large(
        weights_backbone=None, num_classes=3, aux_loss=True
    )
    x, y = torch.randn(12, 3, 32, 32), torch.randint(3, (12, 32, 32))
    sets = tc.ConformalClassifier(model, features=tc.features.RandomProjection(1)).calibrate([(x, y)])(x[:2])
    torch.testing.assert_close(sets.logits, model.eval()(x[:2])["out"])
    assert sets.mask.shape == (2, 3, 32, 32)


@pytest.mark.parametrize("shape", [(1, 8, 8), (32, 40), (2, 8, 8)])
def test_depth_maps_with_holes(shape):
    def draw(n):
        depth = 1 + 9 * torch.rand(n, *shape)
        return depth, (depth * (1 + torch.randn_like(depth) / 10)).masked_fill(torch.rand_like(depth) < 0.3, math.nan)

    positions = True if len(shape) == 2 else None  # without channels or a convolution, it could be a forecast
    (x, y), predictor = draw(300), tc.ConformalRegressor(nn.Identity(), positions=positions).calibrate([draw(300)])
    intervals = predictor(x)
    assert intervals.lower.shape == intervals.prediction.shape == x.shape
    far = by_sample(intervals.covers(y), (x > 6) & ~y.isnan())
    assert far.mean() > 0.9 - 2**0.5 * mean_margin(far)
    assert predictor(torch.ones(1, *shape[:-2], 3, 5)).lower.shape == (1, *shape[:-2], 3, 5)


@pytest.mark.parametrize("stack", [lambda *pair: torch.cat(pair, 1), lambda *pair: torch.stack(pair, -1)])
def test_a_map_with_a_scale(stack):
    mean, scale = torch.randn(30, 1, 6, 6), 0.1 + torch.rand(30, 1, 6, 6)
    predictor = tc.ConformalRegressor(nn.Identity(), score="normalized", features=None)
    ratio = (
        predictor.calibrate([(stack(mean, scale), mean + scale * torch.randn_like(mean))])(stack(mean, scale)).sizes()
        / scale
    )
    assert ratio.shape == mean.shape
    assert ratio.std() < 1e-4


def test_thinning_gives_every_position_the_same_chance():
    is_candidate = (torch.arange(1000) % 5 > 0).expand(2000, -1)
    kept = thin(is_candidate, None, SeedsByContent(0).for_batch(torch.zeros(2000, 1000), is_candidate))
    chance = KEPT_POSITIONS / 800
    assert (kept.stands_for == 1 / chance).all()
    deviation = kept.position.bincount(minlength=1000) / 2000 - chance * is_candidate[0]
    assert deviation.abs().max() < 5 * math.sqrt(chance / 2000)  # the largest of 800, hence one more standard error


@pytest.mark.slow
def test_calibration_keeps_a_few_numbers_an_image():
    counts = []

    def loader():
        for index in range(60):
            if index in (19, 59):
                counts.append(sum(item.numel() for item in gc.get_objects() if type(item) is torch.Tensor))
            yield torch.randn(5, 20, 128, 128), torch.randint(20, (5, 128, 128))

    tc.ConformalClassifier(nn.Identity(), features=None).calibrate(loader())
    assert (counts[1] - counts[0]) / 200 < 40 * KEPT_POSITIONS


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (torch.zeros(30, 8, 8), {}, r"need a label at each position.*output="),
        (torch.zeros(30), {}, "need a label at each position"),
        (torch.full((30, 16, 16), 255), {}, "label 255 is outside.*ignore_index=255"),
        (torch.zeros(30, 16, 16), {"correction": "full"}, "does not work with clusters, weights, positions"),
    ],
)
def test_the_first_error_is_the_right_one(labels, options, message):
    with pytest.raises(ValueError, match=message):
        tc.ConformalClassifier(segmenter(), **options).calibrate([(pixels(30)[0], labels)])


def test_metrics_and_the_audit_count_each_sample_once():
    (x, y), predictor = tokens(300, 9), tc.ConformalClassifier(tagger()).calibrate([tokens(300, 9)])
    sets, metrics = predictor(x), tc.metrics.summary()
    expected = by_sample(sets.covers(y), y >= 0).mean()
    size = share((sets.sizes() * (y >= 0)).sum(1) / (y >= 0).sum(1))
    report, measured = tc.audit(predictor, in_batches(x, y), groups=torch.arange(300) % 3), metrics(sets, y)
    assert (report.n, report.coverage, report.mean_size) == (300, pytest.approx(expected), pytest.approx(size))
    assert (measured["coverage"], measured["mean_size"]) == pytest.approx((expected, size), abs=1e-5)
    assert [row.n for row in report.of_kind("group")] == [100] * 3
    has_label = (y == 2).any(1)
    of_class = by_sample(sets.covers(y)[has_label], (y == 2)[has_label]).mean()
    assert report.of_kind("class")[2][2:4] == (has_label.sum(), pytest.approx(of_class))
    assert tc.metrics.ClassCoverage(5)(sets, y)[2] == pytest.approx(of_class, abs=1e-5)


def test_maps_that_lack_a_channel_or_shrink_and_their_metrics():
    maps = [torch.randn(30, 32, 32), torch.randn(30, 24, 40)]
    loader = [(x, (x + torch.randn_like(x))[:, None]) for x in maps]
    intervals, y = tc.ConformalRegressor(nn.Identity()).calibrate(loader)(maps[0]), loader[0][1]
    y[:10, :, 1:], y[:10, :, 0] = math.nan, 99
    assert tc.metrics.Coverage()(intervals, y) == pytest.approx(
        by_sample(intervals.covers(y), ~y.isnan()).mean(), abs=1e-5
    )


class InChunks(nn.Sequential):
    def forward(self, x):
        return torch.cat([nn.Sequential.forward(self, chunk) for chunk in x.split(50)])


def test_features_of_only_some_samples_are_refused_before_they_are_indexed():
    """On CUDA, an index out of range would end the context."""
    x, y = tokens(300, 4)
    predictor = tc.ConformalClassifier(InChunks(*tagger())).calibrate(list(zip(x.split(50), y.split(50), strict=True)))
    for use in (lambda: predictor(x[:60]), lambda: tc.audit(predictor, [tokens(60, 4)])):
        with pytest.raises(ValueError, match="60 rows has penultimate features"):
            use()
