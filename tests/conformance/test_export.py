"""A graph is its predictor. `export` also tries ties and borderline outputs itself, and would raise here."""

import math
import re
import zipfile

import onnx
import onnxruntime
import pytest
import torch
from torch import nn

from .entries import ENTRIES, assert_same, fields_of, for_each_entry, our_warnings

pytestmark = pytest.mark.slow


class Loud(nn.Module):
    """The network itself on ordinary inputs. On huge ones its outputs grow without end."""

    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, x):
        output, gain = self.network(x), (x.flatten(1).abs().amax(1) / 20).clamp(min=1)
        return output * gain.view(-1, *[1] * (output.ndim - 1))


def assert_serves_as(predictor, graph, x):
    extreme = x * torch.logspace(0, 4, len(x)).view(-1, *[1] * (x.ndim - 1))
    smaller = x[:9, :4] if x.ndim == 3 else x[:9, :, :8, :12] if x.ndim == 4 else x[:9]
    with our_warnings():
        for inputs in (x, x[:1], smaller.contiguous()):
            assert_same(graph(inputs), predictor(inputs))
        # The model's own rounding error, of about 1e-6, grows with the gain.
        assert_same(graph(extreme), predictor(extreme), atol=1e-3 + 1e-5 * float(extreme.max()) / 20)
        theirs, ours = (torch.as_tensor(fields_of(each(x[:2] * math.nan))[0]) for each in (graph, predictor))
        assert_same(theirs.nan_to_num(-7), ours.nan_to_num(-7))


def loud_predictor(entry):
    model, batch = entry.build()
    return entry.predictor(Loud(model)).calibrate([batch]), batch[0][:200]


def as_function(path):
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return lambda x: session.run(None, {"x": x.numpy()})


@for_each_entry("graph")
def test_onnx(entry, tmp_path):
    predictor, x = loud_predictor(entry)
    predictor.export(path := tmp_path / "graph.onnx", x[:3])
    assert_serves_as(predictor, as_function(path), x)
    assert b".py" not in path.read_bytes()


@pytest.mark.parametrize("name", ["classes", "tags", "automate", "trust"])
def test_onnx_without_float64(name, tmp_path):
    """`tests/devices` serves every entry in float32, as this graph does."""
    predictor, x = loud_predictor(ENTRIES[name])
    predictor.export(path := tmp_path / "graph.onnx", x[:3], float64=False)
    graph = onnx.shape_inference.infer_shapes(onnx.load(path)).graph
    types = {each.type.tensor_type.elem_type for each in (*graph.value_info, *graph.output)}
    assert onnx.TensorProto.FLOAT in types
    assert onnx.TensorProto.DOUBLE not in types | {each.data_type for each in graph.initializer}
    for served, expected in zip(as_function(path)(x), predictor(x), strict=True):
        assert_same([torch.as_tensor(served).to(expected.dtype)], [expected])


@for_each_entry("graph")
def test_a_program(entry, tmp_path):
    (predictor, x), files = loud_predictor(entry), {"guarantee": ""}
    predictor.export(path := tmp_path / "graph.pt2", x[:3])
    graph = torch.export.load(path, extra_files=files).module()
    assert_serves_as(predictor, graph, x)
    assert files["guarantee"] == predictor.calibration.guarantee
    assert type(graph(x)) is type(predictor(x))
    assert not any(each.requires_grad for each in (*fields_of(graph(x.requires_grad_())), *graph.parameters()))

    with zipfile.ZipFile(path) as archive:
        content = b"".join(map(archive.read, archive.namelist()))
    assert x[0].detach().flatten()[:6].numpy().tobytes() not in content
    assert b".py" not in content


@for_each_entry("graph")
def test_compile_without_graph_breaks(entry):
    predictor, x = entry.calibrated(), entry.build()[1][0][:20]
    torch.compiler.reset()
    assert_same(torch.compile(predictor, fullgraph=True, backend="eager")(x), predictor(x))


@pytest.mark.parametrize("name", [name for name, entry in ENTRIES.items() if "graph" in entry.exempt])
def test_what_has_no_graph_refuses_and_gives_its_cutoff(name, tmp_path):
    predictor, x = ENTRIES[name].calibrated(), ENTRIES[name].build()[1][0]
    with pytest.raises(ValueError, match=f"cannot be exported.*{re.escape(str(predictor.cutoff))}"):
        predictor.export(tmp_path / "graph.onnx", x[:3])
    assert list(tmp_path.iterdir()) == []
