import functools

import pytest
import timm
import torch
import torchvision
from torch import nn

import torchconformal as tc
from torchconformal._api.predictors.base import server_of
from torchconformal._running.model.capture import take_captured
from torchconformal.features import PCA, RandomProjection

from ..models import assert_same_sets, classifier, labelled

CLASSES = 7

# The name, the image size, options that shrink the model, and the head.
TORCHVISION = [
    ("resnet18", 32, {}, "fc"),
    ("vgg11", 32, {"init_weights": False}, "classifier.6"),
    ("densenet121", 32, {}, "classifier"),
    ("mobilenet_v3_small", 32, {}, "classifier.3"),
    ("efficientnet_b0", 32, {}, "classifier.1"),
    ("convnext_tiny", 32, {}, "classifier.2"),
    ("vit_b_32", 32, {"image_size": 32}, "heads.head"),
    ("swin_t", 32, {}, "head"),
    ("inception_v3", 75, {"init_weights": False}, "fc"),
    ("squeezenet1_1", 48, {}, "classifier.1"),
]
TIMM = [
    ("resnet10t", 32, {}, "fc"),
    ("tf_efficientnet_lite0", 32, {}, "classifier"),
    ("vit_tiny_patch16_224", 32, {"img_size": 32, "depth": 1}, "head"),
    ("dla46_c", 32, {}, "fc"),
    ("dpn48b", 32, {}, "classifier"),
    ("deit_tiny_distilled_patch16_224", 32, {"img_size": 32, "depth": 1}, "head_dist"),
    ("levit_128s", 64, {"img_size": 64}, "head_dist.linear"),
    ("repvit_m0_9", 32, {}, "head.head_dist.l"),
    ("volo_d1_224", 32, {"img_size": 32}, "head"),
]


@pytest.mark.parametrize(
    ("build", "name", "size", "options", "head"),
    [(torchvision.models.get_model, *row) for row in TORCHVISION] + [(timm.create_model, *row) for row in TIMM],
    ids=[row[0] for row in TORCHVISION + TIMM],
)
@pytest.mark.slow
def test_the_head_is_found(build, name, size, options, head):
    model = build(name, num_classes=CLASSES, **options)
    images = torch.randn(4, 3, size, size)
    predictor = tc.ConformalClassifier(model, alpha=0.5).calibrate([(images, torch.arange(4))])
    assert server_of(predictor).conformalizer.readout.layer == head

    logits = predictor(images).logits
    with torch.no_grad():
        torch.testing.assert_close(logits, model.eval()(images))
        predictor.model(images)
        features, layer = take_captured().pooled("mean", logits), model.get_submodule(head)
        assert features.shape == (4, layer.weight.shape[1])
        if head in ("fc", "classifier", "heads.head"):  # nothing but pooling follows these
            torch.testing.assert_close(features @ layer.weight.flatten(1).T + layer.bias, logits, atol=1e-4, rtol=1e-4)


class Shared(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.out = nn.Linear(6, 6), nn.Identity()

    def forward(self, x):
        return self.out(self.cell(self.cell(x).relu()))


def test_the_error_lists_the_candidates_and_layer_settles_it():
    model, batch = Shared(), labelled(300)
    with pytest.raises(ValueError, match=r"layer=.*\['cell'\]"):
        tc.ConformalClassifier(model, features=tc.features.PCA(2)).calibrate([batch])
    by_name, by_module = (tc.ConformalClassifier(model, layer=layer).calibrate([batch]) for layer in ("out", model.out))
    assert_same_sets(by_name(batch[0]), by_module(batch[0]))


def test_a_model_without_layers_serves_auto_but_not_pca():
    batch = torch.randn(300, 4), torch.randint(4, (300,))
    assert tc.ConformalClassifier(nn.Identity()).calibrate([batch]).calibration.rank > 1
    with pytest.raises(ValueError, match="Confidence"):
        tc.ConformalClassifier(nn.Identity(), features=PCA(2)).calibrate([batch])


def test_a_sequence_head_is_pooled():
    class LastStep(nn.Module):
        def __init__(self):
            super().__init__()
            self.lstm, self.head = nn.LSTM(3, 8, batch_first=True), nn.Linear(8, 2)

        def forward(self, x):
            return self.head(self.lstm(x)[0])[:, -1]

    predictor = tc.ConformalClassifier(LastStep(), features=RandomProjection(20))
    assert predictor.calibrate([(torch.randn(200, 5, 3), torch.randint(2, (200,)))]).calibration.rank == 9


@pytest.mark.parametrize("how", ["whole", "in place", "child"])
@pytest.mark.slow
def test_a_model_that_was_compiled_and_run(how):
    model, (x, y) = classifier(), labelled(400)
    if how == "in place":
        model.compile(backend="eager")
    elif how == "child":
        model[-1] = torch.compile(model[-1], backend="eager")
    else:
        model = torch.compile(model, backend="eager")
    model(x)
    predictor = tc.ConformalClassifier(model).calibrate([(x, y)])
    assert_same_sets(predictor(x), tc.ConformalClassifier(classifier()).calibrate([(x, y)])(x))


def test_a_torchscript_model_gets_confidence_features():
    predictor = tc.ConformalClassifier(torch.jit.script(classifier())).calibrate([labelled(400)])
    assert predictor(labelled(3)[0]).mask.shape == (3, 5)
    assert predictor.calibration.rank == 12


class Indirect(nn.Module):
    def __init__(self, how):
        super().__init__()
        self.network = torch.jit.script(classifier().train()) if how == "script" else classifier().train()
        self.run = functools.partial(self.network) if how == "partial" else lambda x: self.network(x)

    def forward(self, x):
        return self.run(x)


@pytest.mark.parametrize("how", ["script", "partial", "lambda"])
def test_every_route_to_a_layer_leads_to_the_eval_mode_copy(how):
    model, (x, y) = Indirect(how), labelled(100)
    predictor = tc.ConformalClassifier(model).calibrate([(x, y)])
    torch.testing.assert_close(predictor(x).logits, classifier()(x))
    assert model.network.training
    next(model.parameters()).data += 1
    with pytest.raises(tc.StaleCalibrationError):
        predictor(x)


class Reranker(nn.Module):
    """It scores all pairs as one batch, and pads the scores into a list for each query."""

    def __init__(self):
        super().__init__()
        self.score = nn.Linear(6, 1)

    def forward(self, pairs):
        return nn.functional.pad(10 * self.score(pairs.flatten(0, 1)).view(len(pairs), -1), (0, 2), value=-torch.inf)


class Spans(nn.Module):
    def __init__(self):
        super().__init__()
        self.ends = nn.Linear(6, 2)

    def forward(self, tokens):
        return dict(zip(("start_logits", "end_logits"), (10 * self.ends(tokens)).unbind(2), strict=True))


@pytest.mark.parametrize(("kind", "output"), [(Reranker, None), (Spans, "start_logits")])
def test_auto_goes_on_from_the_output_where_no_layer_fits_and_says_so(kind, output):
    model, x = kind(), torch.randn(600, 7, 6)
    logits = (model(x) if output is None else model(x)[output]).detach()
    y = torch.distributions.Categorical(logits=logits).sample()
    predictor = tc.ConformalClassifier(model, output=output).calibrate([(x, y)])
    bare = tc.ConformalClassifier(nn.Identity()).calibrate([(logits, y)])
    assert_same_sets(predictor(x), bare(logits))
    assert "follows the output alone" in predictor.calibration.guarantee
    assert "follows the output alone" not in bare.calibration.guarantee
