"""What differs on other platforms, imitated on this one: CUDA's sort, float16's range, and NumPy on Windows."""

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchconformal as tc

from ..oracles import binomial_margin

aten = torch.ops.aten


class TiesGoToTheLastClass(TorchDispatchMode):
    """As a sort may have it unless it is asked to be stable, and as `topk` always may."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        is_sort = func.overloadpacket is aten.sort and not kwargs.get("stable")
        if not (is_sort or func is aten.topk.default) or args[0].ndim != 2:
            return func(*args, **kwargs)
        values = func(*args, **kwargs)[0]
        is_falling = bool((values[:, 0] > values[:, -1]).any() or (values[:, 0] > args[0].amin(1)).any())
        order = args[0].flip(1).argsort(dim=1, descending=is_falling, stable=True)[:, : values.shape[1]]
        return values, args[0].shape[1] - 1 - order


def tied(rows):
    """A ReLU ties most logits at 0, and the true label is often the first of those."""
    logits = (3 * torch.randn(rows, 10) - 4).relu()
    return logits, torch.where(torch.rand(rows) < 0.5, logits.argmax(1), logits.argmin(1))


TIE_OPTIONS = [
    *({"score": score, "features": None} for score in ("topk", tc.scores.APS(False), tc.scores.RAPS(randomized=False))),
    {"score": "lac", "alpha": 0.95, "min_size": 2, "features": None},
]


@pytest.mark.parametrize("options", [*TIE_OPTIONS, {"score": "aps"}])
def test_ties_break_by_class_whatever_the_sort_does(options):
    batch, (x, _) = tied(1000), tied(500)
    first, second = (tc.ConformalClassifier(nn.Identity(), **options).calibrate([batch]) for _ in range(2))
    with TiesGoToTheLastClass():
        assert torch.zeros(2, 3).sort(dim=1).indices[0, 0] == 2
        mask = first(x).mask
    assert torch.equal(mask, second(x).mask)


@pytest.mark.parametrize("options", TIE_OPTIONS[::3])
@pytest.mark.slow
def test_and_in_exported_graphs(options):
    predictor, (x, _) = tc.ConformalClassifier(nn.Identity(), **options).calibrate([tied(1000)]), tied(500)
    program = torch.export.export(predictor, (x[:4].clone(),), dynamic_shapes={"args": ({0: torch.export.Dim("b")},)})
    expected, served = predictor(x).mask, program.module()
    with TiesGoToTheLastClass():
        assert torch.equal(served(x).mask, expected)
    session = onnxruntime.InferenceSession(torch.onnx.export(program, verbose=False).model_proto.SerializeToString())
    assert np.array_equal(session.run(None, {session.get_inputs()[0].name: x.numpy()})[0], expected.numpy())


def prices(rows):
    model, x = nn.Linear(1, 1).requires_grad_(False), torch.randn(rows, 1)
    model.weight.fill_(0.2)
    model.bias.fill_(12)
    return model, x, (model(x) + 0.1 * torch.randn(rows, 1)).exp()


@pytest.mark.parametrize("calibrates_in_half", [False, True])
def test_a_conversion_does_not_overflow_float16(calibrates_in_half):
    (model, x, y), (_, fresh, truth) = prices(1000), prices(2000)
    with torch.autocast("cpu", torch.float16, enabled=calibrates_in_half):
        predictor = tc.ConformalRegressor(model, output=torch.exp, features=None).calibrate([(x, y)])
    with torch.autocast("cpu", torch.float16):
        intervals = predictor(fresh)
    assert predictor.calibration.precision == ("float16" if calibrates_in_half else "float32")
    assert abs(intervals.covers(truth).double().mean() - 0.9) < binomial_margin(0.9, 1000, 2000)


def test_a_conversion_that_holds_half_weights():
    model, head, x = nn.Linear(3, 4).half(), nn.Linear(4, 1).half(), torch.randn(500, 3).half()
    batch = x, torch.randn(500)
    ours = tc.ConformalRegressor(model, output=head, features=None).calibrate([batch])
    joined = tc.ConformalRegressor(nn.Sequential(model, head), features=None).calibrate([batch])
    assert torch.equal(ours(x).upper, joined(x).upper)


def test_a_conversions_own_error_is_the_one_that_is_raised():
    with pytest.raises(RuntimeError, match="shape"):
        tc.ConformalRegressor(nn.Identity(), output=lambda out: out.view(7)).calibrate(
            [(torch.ones(9).bfloat16(),) * 2]
        )


class Int32Generator(np.random.Generator):
    def permutation(self, count):
        return super().permutation(count).astype(np.int32)


@pytest.mark.parametrize("solver", ["lp", "minibatch"])
def test_permutations_of_int32(solver, monkeypatch):
    model, x, y = prices(500)

    def served():
        predictor = tc.ConformalRegressor(model, solver=solver).calibrate([(x, y.log())])
        return predictor(x).upper, tc.audit(predictor, [(x + 0.01, y.log())]).rows

    expected = served()
    monkeypatch.setattr(np.random, "default_rng", lambda seed: Int32Generator(np.random.PCG64(seed)))
    upper, rows = served()
    assert torch.equal(upper, expected[0])
    assert rows == expected[1]
