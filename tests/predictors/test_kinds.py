"""Every kind of output is stored, exported and moved as a plain classifier is."""

import pickle

import onnxruntime
import pytest
import torch

import torchconformal as tc

from ..kinds import KINDS, SETS, assert_same, build, calibrated

BATCH = torch.export.Dim("batch")


@pytest.fixture(params=KINDS, scope="module")
def case(request):
    return calibrated(request.param), build(request.param)[1][0][:20], request.param


def dynamic_shapes(kind):
    return {"args": ({0: BATCH, 1: torch.export.Dim.DYNAMIC} if kind == "tokens" else {0: BATCH},)}


@pytest.mark.slow
def test_files_state_dicts_and_pickles(case, tmp_path):
    predictor, x, kind = case
    model, _, options = build(kind)
    predictor.save(tmp_path / "file")
    restored = type(predictor)(model, **options)
    restored.load_state_dict(predictor.state_dict())
    for same in (tc.load(tmp_path / "file", model), restored, pickle.loads(pickle.dumps(predictor))):
        assert type(same) is type(predictor)
        torch.testing.assert_close(same(x), predictor(x), rtol=0, atol=0)


@pytest.mark.slow
def test_export_and_onnx(case, tmp_path):
    predictor, x, kind = case
    program = torch.export.export(predictor, (x[:3].clone(),), dynamic_shapes=dynamic_shapes(kind))
    x = x[:, :4] if kind == "tokens" else x
    assert_same(program.module()(x), predictor(x))
    torch.onnx.export(program, (), tmp_path / "m.onnx", dynamo=True)
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx", providers=["CPUExecutionProvider"])
    assert_same(session.run(None, {session.get_inputs()[0].name: x.contiguous().numpy()}), predictor(x))


@pytest.mark.slow
def test_compile_without_graph_breaks(case):
    predictor, x, _ = case
    torch.compiler.reset()
    assert_same(torch.compile(predictor, fullgraph=True, backend="eager")(x), predictor(x))


def test_another_device_and_an_empty_batch(case):
    predictor, x, _ = case
    shapes = [field.shape for field in predictor(x)]
    assert [field.shape for field in pickle.loads(pickle.dumps(predictor)).to("meta")(x.to("meta"))] == shapes
    assert [field.shape[1:] for field in predictor(x[:0])] == [shape[1:] for shape in shapes]


def test_results_are_ordinary_tensors(case):
    """Thresholds are computed in inference mode, whose tensors could not be edited in place or used in a loss."""
    predictor, x, kind = case
    online = predictor.online()(x) if kind in SETS else ()
    assert not any(field.is_inference() for field in (*predictor(x), *online))
