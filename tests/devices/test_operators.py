"""Serving runs only the operators in `operators.txt` on a device, and waits for it only to check the weights."""

import copy
from pathlib import Path

import pytest
import torch
import torchgen
import yaml
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchconformal as tc
from torchconformal._api.predictors.base import server_of
from torchconformal._core import devices as _devices
from torchconformal.features import PCA, Confidence, Custom, Groups, Learned

from ..conformance.entries import ENTRIES, for_each_entry
from ..inputs.stand_ins import CoarseForSemanticSegmentation
from ..models import WIDTH, classifier, labelled, pixels, tagger

pytestmark = pytest.mark.slow

aten = torch.ops.aten
LINES = Path(__file__).with_name("operators.txt").read_text().splitlines()
ALLOWED = {name for line in LINES for name in line.partition("#")[0].split()}
# Their result, or its shape, depends on values that the host must fetch.
WAITING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.called, self.on_device, self.offending = [], set(), []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        given = [leaf for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf)]
        waits = bool(WAITING_TAGS & set(func.tags))
        if func is aten.index.Tensor:  # only a mask makes its shape depend on values
            waits = any(index.dtype == torch.bool for index in given[1:])
        # A single number on the host is an argument of the kernel, unless the operator is there to copy it.
        moved = [each for each in given if each.ndim or func in (aten._to_copy.default, aten.copy_.default)]
        devices = {each.device for each in (*moved, *filter(torch.is_tensor, tree_leaves(result)))}
        self.called.append(func)
        if any(each.device.type != "cpu" for each in (*given, *filter(torch.is_tensor, tree_leaves(result)))):
            self.on_device.add(func.overloadpacket.__name__)
        if waits or len(devices) > 1:
            self.offending.append(func)
        return result


@pytest.fixture(params=["float64", "float32"], autouse=True)
def _working_precision(request, monkeypatch):
    """As on CUDA, and as on MPS."""
    monkeypatch.setattr(_devices, "WITHOUT_FLOAT64", {"meta"} if request.param == "float32" else set())


def assert_ordinary(predictor, x, copies=0):
    predictor, x = predictor.to("meta"), x.to("meta")
    predictor(x)
    with Operators() as model_alone, torch.no_grad():
        predictor.model(x)
    with Operators() as operators:
        predictor(x)
    assert operators.on_device > model_alone.on_device
    assert not (others := operators.on_device - model_alone.on_device - ALLOWED), " ".join(sorted(others))
    assert operators.offending == [aten._to_copy.default] * copies


@for_each_entry("fixed shapes")
def test_every_kind_of_output(entry):
    assert_ordinary(entry.calibrated(), entry.build()[1][0][:3])


def test_a_detector_without_a_cutoff():
    """A cutoff adds one `nonzero` for each image, as suppression does."""
    model, batch = ENTRIES["few false boxes"].build()
    assert_ordinary(tc.ConformalDetector(model, by_class=True).calibrate([batch]), batch[0][:3])


def test_logits_that_are_resized():
    x, y = pixels(100)
    assert_ordinary(tc.ConformalClassifier(CoarseForSemanticSegmentation()).calibrate([(x, y)]), x[:3])


def sign(x):
    return x[:, 0] > 0


def rare_and_common(x):
    return torch.stack([x[:, 0] > 1.3, x[:, 1] > 0], dim=1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"features": None},
        {"by_class": True},
        {"floor": 0.8},
        {"min_size": 2},
        {"alpha": [0.1, 0.2]},
        {"features": Groups(sign)},
        {"score": "lac", "min_size": 2},
        {"features": ["auto", Groups(rare_and_common), Learned()]},
        {"features": [PCA(3), Confidence(), Custom(torch.abs)], "correction": "scaling"},
        *({"score": score} for score in ("logit", "lac", "margin", "topk", "aps", "raps", "saps")),
    ],
    ids=lambda options: " ".join(f"{name}={value}"[:24] for name, value in options.items()),
)
def test_classifiers(options):
    x, y = labelled(1000)
    predictor = tc.ConformalClassifier(classifier(), **options).calibrate([(x, y)])
    assert_ordinary(predictor, x[:3], copies=options.get("score") in ("aps", "raps", "saps"))  # the draws


@pytest.mark.parametrize("others", [[], ["auto"]])
def test_many_groups(others):
    x, y = labelled(6000)
    x[:, 0] += (torch.arange(6000) % 150) / 1024 - x[:, 0]
    groups = Groups(lambda x: (1024 * x[:, 0] + 0.5).long())
    assert_ordinary(tc.ConformalClassifier(classifier(), features=[*others, groups]).calibrate([(x, y)]), x[:3])


def test_a_vocabulary_in_several_chunks():
    logits = 5 * torch.randn(300, 1000)
    predictor = tc.ConformalClassifier(nn.Identity()).calibrate([(logits, logits.softmax(1).multinomial(1))])
    assert_ordinary(predictor, torch.empty(100_000, 1000, device="meta"))


class LastToken(nn.Sequential):
    def forward(self, x):
        return super().forward(x)[:, -1]


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (nn.Linear(WIDTH, 1), ()),
        (nn.Sequential(nn.Linear(WIDTH, 1), nn.Sigmoid()), ()),
        (nn.Sequential(nn.Linear(WIDTH, 30), nn.Softmax(1)), ()),
        (LastToken(*tagger()), (4,)),
    ],
    ids=["one logit", "one probability", "many probabilities", "last token"],
)
def test_other_outputs_of_classifiers(model, shape):
    x = torch.randn(500, *shape, WIDTH)
    assert_ordinary(tc.ConformalClassifier(copy.deepcopy(model)).calibrate([(x, torch.randint(2, (500,)))]), x[:3])


@pytest.mark.parametrize("score", ["absolute", "signed", "normalized", "cqr"])
def test_regressors(score):
    model, x = nn.Sequential(nn.Linear(WIDTH, 1 + (score in ("normalized", "cqr"))), nn.Softplus()), torch.randn(900, 6)
    predictor = tc.ConformalRegressor(model, score=score).calibrate([(x, x[:, 0].exp() * torch.randn(900))])
    assert_ordinary(predictor, x[:3])


def test_multilabel_probabilities():
    model, x = nn.Sequential(nn.Linear(WIDTH, 4), nn.Sigmoid()), torch.randn(500, WIDTH)
    assert_ordinary(tc.ConformalMultilabel(model, score="nll").calibrate([(x, model(x).bernoulli())]), x[:3])


def operators_without_kernels(names):
    """By the table from which this torch was built. `make test-oldest` reads that of the oldest."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = {entry["func"].partition("(")[0]: entry for entry in yaml.load(table.read_text(), yaml.CSafeLoader)}

    def has_kernels(entry):
        keys = " ".join(
            {**entries.get(entry.get("structured_delegate"), {}).get("dispatch", {}), **entry.get("dispatch", {})}
        )
        backends = set(keys.replace(",", " ").split())
        return {"CUDA", "MPS"} <= backends or any(key.startswith("CompositeExplicit") for key in backends)

    return names - {name.partition(".")[0] for name, entry in entries.items() if has_kernels(entry)}


def test_each_operator_has_a_cuda_and_an_mps_kernel():
    assert operators_without_kernels(ALLOWED | {"cudnn_convolution"}) == {"cudnn_convolution"}


def test_a_copy_from_the_host_would_be_seen():
    with Operators() as operators:
        torch.ones(3).to("meta")
    assert operators.offending == [aten._to_copy.default]


def test_on_the_cpu_the_check_calls_no_operator(batch):
    """This is what makes it cheap beside a small network."""
    server = server_of(tc.ConformalClassifier(classifier()).calibrate([batch]))
    with Operators() as operators:
        server.check_weights()
    assert operators.called == []
