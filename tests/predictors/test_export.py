import json
import subprocess
import sys
import sysconfig
from pathlib import Path

import onnx
import onnxruntime
import pytest
import torch
import transformers
from onnxruntime.quantization import quantize_dynamic
from torch import nn

import torchconformal as tc

from .. import kinds
from ..models import classifier, labelled, share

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


@pytest.mark.parametrize("kind", ["tokens", "masks", "forecast", "automate"])
def test_other_kinds_and_sizes_as_a_program(kind, tmp_path):
    predictor, x, files = kinds.calibrated(kind), kinds.build(kind)[1][0], {"guarantee": ""}
    predictor.export(tmp_path / "model.pt2", x[:3])
    served = torch.export.load(tmp_path / "model.pt2", extra_files=files).module()
    x = x[:9, :4] if kind == "tokens" else x[:9, :, :8] if kind == "masks" else x[:1]
    kinds.assert_same(served(x), predictor(x))
    assert files["guarantee"] == predictor.calibration.guarantee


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
    kinds.assert_same(run(tmp_path / "model.onnx", **shorter), predictor(shorter))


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
