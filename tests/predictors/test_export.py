import json
import os
import subprocess
import sys
import sysconfig
from pathlib import Path
from unittest import mock

import fsspec
import onnx
import onnxruntime
import pytest
import torch
import torchvision
import transformers
from onnxruntime.quantization import quantize_dynamic
from torch import nn

import torchconformal as tc
from torchconformal._core.convert import identifiers

from ..conformance.entries import assert_same
from ..models import classifier, labelled, share
from ..pages import DOCS, ROOT, blocks
from ..ranking.lists import lists

pytestmark = pytest.mark.slow

NAMES = ["ant", "bee", "cat", "dog", "é\n"]


def calibrated(**options):
    return tc.ConformalClassifier(classifier(), **options).calibrate([labelled(600)])


def run(path, **inputs):
    feed = {name: values.contiguous().numpy() for name, values in inputs.items()}
    return [torch.from_numpy(each) for each in onnxruntime.InferenceSession(path).run(None, feed)]


def test_a_process_with_only_onnxruntime_serves_it(tmp_path):
    predictor, x = calibrated(class_names=NAMES), labelled(30)[0]
    predictor.export(tmp_path / "out" / "model.onnx", x[:1])
    assert [file.name for file in (tmp_path / "out").iterdir()] == ["model.onnx"]
    assert str(Path(tc.__file__).parent).encode() not in (tmp_path / "out" / "model.onnx").read_bytes()

    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if package.name.startswith(("onnxruntime", "numpy")):
            (tmp_path / package.name).symlink_to(package)
    program = f"""
import importlib.util, json, numpy, onnxruntime
assert not importlib.util.find_spec("torch")
session = onnxruntime.InferenceSession("out/model.onnx")
(mask,) = session.run(["mask"], {{"input": numpy.array({x.tolist()}, "float32")}})
print(json.dumps([mask.tolist(), session.get_modelmeta().custom_metadata_map]))
"""
    mask, metadata = json.loads(subprocess.check_output([sys.executable, "-S", "-E", "-c", program], cwd=tmp_path))
    assert mask == predictor(x).mask.tolist()
    assert (float(metadata["alpha"]), metadata["guarantee"]) == (0.1, predictor.calibration.guarantee)
    assert json.loads(metadata["class_names"]) == NAMES


@pytest.mark.filterwarnings("ignore::torchconformal.CalibrationWarning")
def test_a_text_model_keeps_its_inputs_names_and_takes_any_length(tmp_path):
    sizes = {
        "vocab_size": 20,
        "hidden_size": 8,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
        "intermediate_size": 8,
    }
    model, words = (
        transformers.BertForSequenceClassification(transformers.BertConfig(**sizes)),
        torch.randint(20, (300, 9)),
    )
    batch = {"input_ids": words, "attention_mask": torch.ones_like(words), "groups": torch.arange(300) % 2}
    predictor = tc.ConformalClassifier(model, features=["auto", tc.features.Groups()])
    predictor.calibrate([batch | {"labels": words[:, 0] % 2}]).export(tmp_path / "model.onnx", batch)
    shorter = {name: values[:5, :4] if values.ndim > 1 else values[:5] for name, values in batch.items()}
    assert_same(run(tmp_path / "model.onnx", **shorter), predictor(shorter))


def test_the_manuals_way_to_quantise_leaves_our_nodes_alone(tmp_path):
    predictor, x = calibrated(), labelled(500)[0]
    predictor.export(path := tmp_path / "model.onnx", x)
    ours = [node.name for node in onnx.load(path).graph.node if node.name.startswith("conformal/")]
    quantize_dynamic(path, tmp_path / "int8.onnx", nodes_to_exclude=ours)
    assert "MatMulInteger" in {node.op_type for node in onnx.load(tmp_path / "int8.onnx").graph.node}
    assert share(run(tmp_path / "int8.onnx", input=x)[0] == predictor(x).mask) > 0.95


class OtherWhenTraced(nn.Module):
    def forward(self, x):
        return -x if torch.compiler.is_compiling() else x


def test_a_graph_that_differs_is_not_written_but_random_draws_may_differ(tmp_path):
    logits, path = 3 * torch.randn(500, 4), tmp_path / "model.pt2"
    calibrated(score="aps").export(path, labelled(200)[0])
    before, predictor = (
        path.read_bytes(),
        tc.ConformalClassifier(OtherWhenTraced()).calibrate([(logits, logits.argmax(1))]),
    )
    with pytest.raises(RuntimeError, match="another mask"):
        predictor.export(path, logits)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)
    with pytest.raises(ValueError, match=r"must end in \.onnx or \.pt2"):
        predictor.export(tmp_path / "model.pt", logits)
    with pytest.raises(ValueError, match="needs an example"):
        predictor.export(path)


def binary(n, scale=24.0):
    logit = scale * torch.randn(n, 1)
    return logit, torch.bernoulli((logit[:, 0] / 8).sigmoid()).long()


@pytest.mark.parametrize(
    "predictor",
    [
        tc.ConformalClassifier(nn.Identity(), 0.01),
        tc.ConformalMultilabel(nn.Identity(), 0.01, score="nll"),
        tc.ConformalSelector(nn.Identity(), 0.02, output=lambda out: 2 * out),
    ],
    ids=lambda predictor: type(predictor).__name__,
)
def test_the_tails_of_one_logit_after_a_mild_example(predictor, tmp_path):
    predictor.calibrate([binary(5000)]).export(tmp_path / "model.onnx", torch.randn(4, 1))
    logit = binary(20_000)[0]
    assert_same(run(tmp_path / "model.onnx", input=logit), predictor(logit))


def test_a_function_that_loses_its_tails_is_found_without_an_extreme_example(tmp_path):
    selector = tc.ConformalSelector(nn.Identity(), 0.1, label=1, confidence=lambda out: -nn.functional.logsigmoid(-out))
    selector.calibrate([binary(5000)])
    with pytest.raises(RuntimeError, match="On extreme, tied or borderline outputs"):
        selector.export(tmp_path / "model.onnx", torch.randn(4, 1))
    assert list(tmp_path.iterdir()) == []
    selector.export(tmp_path / "model.pt2", torch.randn(4, 1))  # as the error advises


@pytest.mark.parametrize("limit", [{"max_miss": 0.1}, {"max_error": 0.15}])
def test_a_selector_in_float16_on_a_few_distinct_inputs(limit, tmp_path):
    """onnxruntime does not round between its layers, so every confidence is a little off. Cutoffs must clear them."""
    model, distinct = classifier().half(), torch.randn(16, 6).half()
    x, path = distinct[torch.randint(16, (4000,))], tmp_path / "model.onnx"
    selector = tc.ConformalSelector(model, **limit)
    selector.calibrate([(x, torch.distributions.Categorical(logits=model(x).float()).sample())]).export(path, distinct)
    (accepted, _, confidence), expected = run(path, input=distinct), selector(distinct)
    assert not torch.equal(confidence, expected.confidence)
    assert torch.equal(accepted, expected.accepted)
    assert 0 < accepted.sum() < 16
    assert (expected.confidence - selector.cutoff).abs().min() > (confidence - expected.confidence).abs().median()


def to_tf32(tensor):
    return (tensor.view(torch.int32) + 2**12 & -(2**13)).view(torch.float32)


def test_a_resnet_that_rounds_as_on_cuda_is_not_blamed(tmp_path):
    model = torchvision.models.resnet18(num_classes=100).eval().requires_grad_(False)
    model.fc.weight.mul_(20)
    for layer in (each for each in model.modules() if isinstance(each, nn.Conv2d)):
        layer.register_forward_pre_hook(lambda _, args: None if torch.compiler.is_compiling() else to_tf32(args[0]))
    x = torch.randn(400, 3, 16, 16)
    predictor = tc.ConformalClassifier(model).calibrate(
        [(x, torch.distributions.Categorical(logits=model(x)).sample())]
    )
    predictor.export(tmp_path / "model.onnx", x[:16])
    mask, _, logits = run(tmp_path / "model.onnx", x=x)
    assert (logits - predictor(x).logits).abs().max() > 1e-3
    assert share(mask == predictor(x).mask) > 0.99


def test_a_rankers_examples(tmp_path):
    (scores, right), path = lists(300), tmp_path / "model.onnx"
    ranker = tc.ConformalRanker(nn.Identity()).calibrate([(scores, right)])
    with pytest.raises(ValueError, match="B x K scores"):
        ranker.export(path, [torch.randn(3), torch.randn(5)])
    with pytest.raises(ValueError, match="one candidate"):
        ranker.export(path, scores[:, :1])
    ranker.export(path, scores)  # one of which is on the threshold
    for other in (lists(50, 300)[0], lists(1, 2)[0], lists(3, 1)[0]):
        assert torch.equal(run(path, input=other)[0], ranker(other).mask)


def test_the_ids_of_named_groups_are_in_the_metadata(tmp_path, monkeypatch):
    (x, y), names = labelled(1000), ["north", "south"] * 500
    selector = tc.ConformalSelector(classifier(), 0.3, groups=tc.features.Groups()).calibrate([(x, y, names)])
    selector.save(tmp_path / "file")
    monkeypatch.setattr(identifiers, "_names", {})  # as in a new process
    tc.load(tmp_path / "file", classifier()).export(path := tmp_path / "model.onnx", x[:1], groups=["north"])
    ids = json.loads(onnxruntime.InferenceSession(path).get_modelmeta().custom_metadata_map["groups"])
    accepted = run(path, input=x, groups=torch.tensor([ids[name] for name in names]))[0]
    assert torch.equal(accepted, selector(x, groups=names).accepted)
    assert accepted[1::2].any()


@pytest.mark.parametrize("suffix", ["onnx", "pt2"])
def test_it_is_written_as_save_writes(suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    predictor, x = calibrated(features=None), labelled(4)[0]
    predictor.export(url := f"memory://{tmp_path.name}/model.{suffix}", x)
    assert fsspec.filesystem("memory").size(url) > 0
    assert list(tmp_path.iterdir()) == []

    (target := tmp_path / "target").touch(0o600)
    (link := tmp_path / f"link.{suffix}").symlink_to(target)
    mode = target.stat().st_mode
    predictor.export(link, x)
    assert (link.is_symlink(), target.stat().st_mode, target.stat().st_size > 0) == (True, mode, True)

    before = target.read_bytes()
    monkeypatch.setattr(os, "fsync", mock.Mock(side_effect=OSError("no space left")))
    with pytest.raises(OSError, match="no space"):
        predictor.export(link, x)
    assert (sorted(tmp_path.iterdir()), target.read_bytes()) == ([link, target], before)


def test_autocast_bfloat16_and_an_empty_example(tmp_path):
    predictor, (x, y) = calibrated(features=None), labelled(600)
    with torch.autocast("cpu", torch.bfloat16):
        predictor.export(tmp_path / "model.pt2", x[:4])
    assert_same(torch.export.load(tmp_path / "model.pt2").module()(x), predictor(x))
    with pytest.raises(ValueError, match="example is empty"):
        predictor.export(tmp_path / "model.pt2", x[:0])
    with pytest.raises(ValueError, match=r"bfloat16.*predictor\.float\(\)"):
        predictor.bfloat16().export(tmp_path / "model.onnx", x[:4].bfloat16())
    predictor.export(tmp_path / "model.pt2", x[:4].bfloat16())
    predictor.float().calibrate([(x, y)]).export(tmp_path / "model.onnx", x[:4])


class TakesFloat64(nn.Module):
    def forward(self, x, float64=False):
        return 2 * x if float64 else x


def test_a_models_own_argument_named_float64(tmp_path):
    x, y = binary(300)
    predictor = tc.ConformalClassifier(TakesFloat64(), features=None).calibrate([(x, y)])
    for keywords in ({}, {"float64": True}):
        predictor.export(tmp_path / "model.pt2", x[:4], **keywords)
        assert_same(torch.export.load(tmp_path / "model.pt2").module()(x, **keywords), predictor(x, **keywords))


def test_telemetry_is_off_before_onnxruntime_is_imported():
    for package in ("tests", "benchmarks"):
        program = f"import os, sys, {package}; print(os.environ['ORT_DISABLE_TELEMETRY'], 'onnxruntime' in sys.modules)"
        env = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
        done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, env=env, capture_output=True, text=True)
        assert done.stdout.split() == ["1", "False"]
    assert "ORT_DISABLE_TELEMETRY" in blocks(DOCS / "tutorial.md")[0]


def noisy(scale, dtype=torch.float32, offset=0.0):
    x = offset + scale * torch.randn(2000, 1, dtype=dtype)
    return x, x + scale * torch.randn_like(x)


@pytest.mark.parametrize("case", ["tiny units", "a cap in float64"])
def test_numbers_that_onnx_would_round_or_drop(case, tmp_path):
    x, y = noisy(1e-9) if case == "tiny units" else noisy(1.0, torch.float64)
    ends = (-1, 1) if case == "tiny units" else (0.1, 0.7)
    predictor = tc.ConformalRegressor(nn.Identity(), features=None, target_range=ends).calibrate([(x, y.clamp(*ends))])
    predictor.export(tmp_path / "model.onnx", x[:4])
    served = tc.Intervals(*run(tmp_path / "model.onnx", input=x))
    assert share(served.covers(y.clamp(*ends)) != predictor(x).covers(y.clamp(*ends))) < 1e-3


def test_a_model_that_ends_in_a_sigmoid_keeps_its_tail(tmp_path):
    logit = 8 * torch.randn(5000, 1) - 12
    selector = tc.ConformalSelector(nn.Sigmoid(), 0.05, label=0)
    selector.calibrate([(logit, torch.bernoulli(((logit[:, 0] + 15) / 2).sigmoid()))])
    selector.export(tmp_path / "model.onnx", torch.randn(4, 1))
    assert_same(run(tmp_path / "model.onnx", input=logit), selector(logit))


class ShiftedWhenTraced(nn.Module):
    def forward(self, x):
        return x + 3 if torch.compiler.is_compiling() else x


def test_a_large_offset_excuses_no_error_and_float32_must_hold_the_outputs(tmp_path):
    x, y = noisy(1.0, offset=1013)
    with pytest.raises(RuntimeError, match="another lower"):
        tc.ConformalRegressor(ShiftedWhenTraced(), features=None).calibrate([(x, y)]).export(tmp_path / "m.pt2", x[:9])
    predictor = tc.ConformalRegressor(nn.Identity(), features=None).calibrate([(x.double(), y)])
    with pytest.raises(ValueError, match="float32 cannot hold"):
        predictor.export(tmp_path / "m.pt2", x.double(), float64=False)


@pytest.mark.parametrize("epsilon", [0, 1e-12])
def test_an_entropy_as_the_confidence(epsilon, tmp_path):
    def confidence(logits):
        return (logits.softmax(1) * (logits.softmax(1) + epsilon).log()).sum(1)

    selector, x = tc.ConformalSelector(classifier(), 0.2, confidence=confidence), labelled(1000)[0]
    selector.calibrate([labelled(1000)]).export(tmp_path / "model.onnx", x[:4])
    assert_same(run(tmp_path / "model.onnx", input=x), selector(x))


def test_a_buffer_that_is_a_view_does_not_bring_the_data_behind_it(tmp_path):
    (x, y), model = labelled(300), classifier()
    model.register_buffer("base", x[0])
    tc.ConformalClassifier(model, features=None).calibrate([(x, y)]).export(tmp_path / "model.pt2", torch.randn(2, 6))
    assert x[1].numpy().tobytes() not in (tmp_path / "model.pt2").read_bytes()
