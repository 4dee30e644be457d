"""A large batch is served in chunks, with the results of serving it whole and a working space of fixed size."""

import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal._api.serving import chunks
from torchconformal._tasks.confidence import lowest

from ..conformance.entries import SETS
from ..memory import peak_bytes
from ..models import classifier, labelled, segmenter, tagger, tokens

# Single lines, a few lines, and a few samples.
LIMITS = [1, 15_000, 200_000]


def assert_same_in_chunks(monkeypatch, serve):
    whole = serve()
    for limit in LIMITS:
        monkeypatch.setattr(chunks, "CPU_NUMBERS", limit)
        torch.testing.assert_close(serve(), whole, equal_nan=True)


@pytest.mark.parametrize("kind", SETS)
def test_sets_and_p_values_of_every_kind(kind, monkeypatch):
    model, batch = SETS[kind].build()
    x, y = batch[0][:9], batch[1][:9]
    default, static = SETS[kind].calibrated(), SETS[kind].predictor(model, features=None).calibrate([batch])
    assert_same_in_chunks(monkeypatch, lambda: (*default(x), *static(x), static.p_values(x, targets=y)))


@pytest.mark.parametrize("size", [(13, 7), (5, 30)])
@pytest.mark.parametrize("classes_last", [False, True])
def test_features_on_a_grid_that_does_not_divide_the_outputs(size, classes_last, monkeypatch):
    model, x = nn.Sequential(*segmenter()[:3], nn.Upsample(size)), torch.randn(300, 3, 16, 16)
    y = torch.distributions.Categorical(logits=model(x).movedim(1, -1)).sample()
    features = [tc.features.PCA(3), tc.features.Groups(lambda x: x[:, 0, 0, 0] > 0)]
    output = (lambda out: out.softmax(1).movedim(1, -1)) if classes_last else None
    predictor = tc.ConformalClassifier(model, features=features, correction="holdout", output=output).calibrate(
        [(x, y)]
    )
    assert_same_in_chunks(monkeypatch, lambda: (*predictor(x[:5]), predictor.p_values(x[:5])))


@pytest.mark.parametrize("alpha", [0.1, [0.1, 0.2]])
def test_random_draws_do_not_depend_on_the_chunks_and_p_values_share_them(alpha, monkeypatch):
    x, y = tokens(300, 7)

    def serve():
        predictor = tc.ConformalClassifier(tagger(), alpha, score="aps", features=None).calibrate([(x, y)])
        mask, p = predictor(x[:20]).mask, predictor.p_values(x[:20])
        assert torch.equal(mask, p > 0.1)
        return mask, predictor(x[20:40]).mask

    assert_same_in_chunks(monkeypatch, serve)


@pytest.mark.parametrize("options", [{"features": None}, {"correction": "holdout"}])
@pytest.mark.parametrize("by_class", [False, True])
def test_the_p_values_of_targets_are_those_among_all_labels(options, by_class):
    predictor = tc.ConformalClassifier(classifier(), by_class=by_class, **options).calibrate([labelled(1000)])
    x, y = labelled(200)
    assert torch.equal(predictor.p_values(x, targets=y), predictor.p_values(x).gather(1, y[:, None])[:, 0])


@pytest.mark.parametrize("classes", [399, 400, 1009])
def test_the_lowest_scores_are_those_of_a_sort(classes):
    scores = torch.randn(300, classes).mul(4).round(decimals=1).masked_fill(torch.rand(300, classes) < 0.2, torch.inf)
    scores[0, 3:], scores[1, -5:] = torch.inf, -99
    assert torch.equal(lowest(scores), scores.sort(1).values[:, :5])


@pytest.mark.parametrize("features", ["auto", None])
@pytest.mark.slow
def test_street_scenes_take_the_results_and_a_fixed_working_space(features):
    model = nn.Sequential(nn.Conv2d(3, 16, 8, 8), nn.ReLU(), nn.Conv2d(16, 19, 1), nn.Upsample(scale_factor=8))
    x = torch.randn(300, 3, 16, 16)
    predictor = tc.ConformalClassifier(model, features=features).calibrate([(x, model(x).argmax(1))]).to("meta")

    def working_space(images):
        x, pixels = torch.empty(images, 3, 1024, 2048, device="meta"), images * 1024 * 2048
        own_logits = 0 if features else 19 * 4  # the default returns the model's own
        return peak_bytes(lambda: predictor(x)) - peak_bytes(lambda: model(x)) - pixels * (19 + 8 + own_logits)

    few, many = working_space(2), working_space(8)
    assert many <= few < 2**29


@pytest.mark.slow
def test_the_p_values_of_tokens_take_less_memory_than_their_logits():
    logits = 5 * torch.randn(20, 100_000)
    predictor = tc.ConformalClassifier(nn.Identity(), features=None).calibrate([(logits, logits.argmax(1))])
    logits = logits[:1].expand(512, -1)
    assert peak_bytes(lambda: predictor.p_values(logits, targets=torch.arange(512))) < 0.5 * 4 * logits.numel()
