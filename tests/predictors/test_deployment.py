import copy
import pickle
import shutil

import onnxruntime
import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode

import torchconformal as tc
from torchconformal._core import devices as _devices
from torchconformal.features import Groups

from ..models import WIDTH, assert_same_sets, classifier, labelled, share
from ..oracles import binomial_margin

DYNAMIC_BATCH = {"args": ({0: torch.export.Dim("batch")},)}


def sign_of_first(x):
    return x[:, 0] > 0


def build(kind):
    x, y = labelled(1000)
    if kind in ("signed", "cqr"):
        model = nn.Sequential(nn.Linear(WIDTH, 8), nn.Tanh(), nn.Linear(8, 2))
        targets = x[:, :2] * torch.randn(1000, 2) if kind == "signed" else x[:, 0]
        return tc.ConformalRegressor(model, score=kind).calibrate([(x, targets)])
    options = {
        "default": {},
        "static": {"features": None, "score": "margin", "min_size": 1},
        "by class": {"by_class": True, "score": tc.scores.RAPS(randomized=False)},
        "groups": {"features": Groups(sign_of_first)},
        "randomized": {"score": "aps"},
        "full": {"correction": "full"},
    }
    return tc.ConformalClassifier(classifier(), **options[kind]).calibrate([(x, y)])


def assert_same(actual, expected):
    for ours, theirs in zip(actual, expected, strict=True):
        torch.testing.assert_close(torch.as_tensor(ours), theirs, rtol=1e-4, atol=1e-4)


@pytest.fixture(params=["static", "by class", "groups", "signed", "cqr"])
def predictor(request):
    """`tests/conformance` has the defaults."""
    return build(request.param)


@pytest.fixture
def x():
    """The first row checks that NaN still gives a whole set."""
    return torch.randn(37, WIDTH).index_fill(0, torch.tensor(0), torch.nan)


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


@pytest.mark.slow
def test_strict_export_with_a_dynamic_batch_saved_and_reloaded(predictor, x, tmp_path):
    program = torch.export.export(predictor, (x[1:5].clone(),), dynamic_shapes=DYNAMIC_BATCH, strict=True)
    torch.export.save(program, tmp_path / "model.pt2")
    served = torch.export.load(tmp_path / "model.pt2").module()
    assert type(served(x)) is type(predictor(x))
    assert_same(served(x)[:2], predictor(x)[:2])
    assert_same(served(x[1:2]), predictor(x[1:2]))


@pytest.mark.slow
def test_onnx(predictor, x, tmp_path):
    names = list(predictor(x)._fields)
    torch.onnx.export(
        predictor, (x[1:5].clone(),), tmp_path / "m.onnx", dynamo=True, output_names=names, dynamic_shapes=DYNAMIC_BATCH
    )
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx", providers=["CPUExecutionProvider"])
    assert_same(session.run(names[:2], {session.get_inputs()[0].name: x.numpy()}), predictor(x)[:2])


@pytest.mark.slow
def test_compile_without_graph_breaks(predictor, x):
    assert_same(torch.compile(predictor, fullgraph=True, backend="aot_eager")(x)[:2], predictor(x)[:2])


@pytest.mark.parametrize("kind", ["by class", "signed"])
@pytest.mark.slow
def test_a_compiled_predictor_rules_nothing_out_once_the_weights_have_changed(kind, x):
    predictor = build(kind)
    compiled = torch.compile(predictor, fullgraph=True, backend="aot_eager")
    assert not rules_nothing_out(compiled(x))
    for parameter in predictor.parameters():
        parameter.data += 1
    assert rules_nothing_out(compiled(x))


def rules_nothing_out(sets):
    if isinstance(sets, tc.Intervals):
        return bool(sets.lower.isneginf().all() and sets.upper.isposinf().all())
    return bool(sets.mask.all() and sets.threshold.isposinf().all())


@pytest.mark.skipif(shutil.which("g++") is None, reason="Inductor needs a C++ compiler")
@pytest.mark.slow
def test_inductor_serves_the_same_sets_and_notices_new_weights(x):
    predictor = build("default")
    compiled = torch.compile(predictor, fullgraph=True)
    assert_same(compiled(x)[:2], predictor(x)[:2])
    predictor.model[4].bias.data += 1
    assert rules_nothing_out(compiled(x))


@pytest.mark.slow
def test_export_with_groups_as_an_input():
    x, y = labelled(500)
    groups = torch.arange(500) % 3
    predictor = tc.ConformalClassifier(classifier(), features=["auto", Groups()]).calibrate([(x, y, groups)])
    served = torch.export.export(predictor, (x,), {"groups": groups}).module()
    assert_same(served(x, groups=groups + 1), predictor(x, groups=groups + 1))


@pytest.mark.parametrize("convert", [lambda *call: torch.export.export(*call).module(), torch.jit.trace])
@pytest.mark.slow
def test_an_exported_randomized_score_still_covers(convert):
    x, y = labelled(10_000)
    served = convert(build("randomized"), (x,))
    first, second = (tc.LabelSets(*served(x)) for _ in range(2))
    assert abs(share(first.covers(y)) - 0.9) < binomial_margin(0.9, 1000, 10_000)
    assert not torch.equal(first.mask, second.mask)


@pytest.mark.parametrize("strict", [False, True])
def test_stale_weights_are_not_exported(x, strict):
    predictor = build("default")
    predictor.model[1].running_mean += 1
    with pytest.raises(RuntimeError, match="weights have changed"):
        torch.export.export(predictor, (x,), strict=strict)


@pytest.mark.slow
def test_the_full_method_says_that_it_cannot_be_exported(x):
    predictor = build("full")
    with pytest.raises(Exception, match="cannot be exported or compiled"):
        torch.export.export(predictor, (x,))
    # The oldest compiler that we support reports an exception without its text.
    with pytest.raises(
        Exception, match="cannot be exported or compiled" if torch.__version__ >= "2.9" else "RuntimeError"
    ):
        torch.compile(predictor, fullgraph=True)(x)


@pytest.mark.parametrize("kind", ["default", "groups", "randomized", "full", "signed"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
@pytest.mark.slow
def test_a_copy_stands_alone(kind, clone, x):
    predictor = build(kind)
    copied, expected = clone(predictor), predictor(x)
    next(predictor.parameters()).data.zero_()
    assert_same(copied(x)[:2], expected[:2])
    next(copied.parameters()).data.zero_()
    with pytest.raises(tc.StaleCalibrationError):
        copied(x)


@pytest.mark.parametrize("mode", ["half", "bfloat16", "autocast"])
def test_low_precision_keeps_the_coverage(mode):
    predictor, (x, y) = build("default"), labelled(20_000)
    exact = predictor(x).covers(y)
    if mode == "autocast":
        with torch.autocast("cpu", torch.bfloat16):
            sets = predictor(x)
    else:
        sets = getattr(predictor, mode)()(getattr(x, mode)())
    assert sets.threshold.dtype == torch.float64
    changed = share(sets.covers(y) != exact)
    assert changed < 0.01
    assert abs(share(sets.covers(y)) - share(exact)) < binomial_margin(changed, 20_000)


def test_half_does_not_overflow_a_large_threshold():
    model, x = nn.Linear(1, 1), torch.randn(500, 1)
    predictor = tc.ConformalRegressor(model).calibrate([(x, 1e5 * torch.randn(500))])
    expected = predictor(x).sizes()
    torch.testing.assert_close(predictor.half()(x.half()).sizes(), expected, rtol=0.01, atol=0)
    assert "cast" in predictor.calibration.guarantee
    assert model.weight.dtype == torch.float16


@pytest.mark.parametrize("has_float64", [True, False])
@pytest.mark.slow
def test_another_device(predictor, monkeypatch, has_float64):
    if not has_float64:
        monkeypatch.setattr(_devices, "WITHOUT_FLOAT64", {"meta"})

    class Dtypes(torch.overrides.TorchFunctionMode):
        seen = frozenset()

        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and result.is_meta:
                self.seen |= {result.dtype}
            return result

    with Dtypes() as dtypes:
        result = predictor.to("meta")(torch.empty(3, WIDTH, device="meta"))
    assert all(field.is_meta and len(field) == 3 for field in result)
    assert (torch.float64 in dtypes.seen) == has_float64


@pytest.mark.slow
def test_fake_tensors(predictor):
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert len(predictor(torch.empty(3, WIDTH))[0]) == 3


def test_float32_devices_lose_no_label(monkeypatch, tmp_path):
    """An accurate classifier, for which many thresholds sit on the smallest score."""
    logits = 30 * torch.randn(4000, 5)
    y = torch.distributions.Categorical(logits=logits).sample()
    predictor = tc.ConformalClassifier(nn.Identity()).calibrate([(logits, y)])
    predictor.save(tmp_path / "file")
    expected = predictor(logits)
    monkeypatch.setattr(_devices, "WITHOUT_FLOAT64", {"cpu"})
    with torch.autocast("cpu", torch.bfloat16):
        sets = tc.load(tmp_path / "file", nn.Identity())(logits)
    assert sets.threshold.dtype == torch.float32
    assert share(sets.covers(y) != expected.covers(y)) < 0.002


@pytest.mark.filterwarnings("ignore:This is data that the predictor was calibrated on")
def test_a_default_device_does_not_reach_the_solvers():
    batch = labelled(500)
    predictor = tc.ConformalClassifier(classifier(), correction="full")
    expected = predictor.calibrate([batch])(batch[0])
    with torch.device("meta"):
        assert_same_sets(predictor.calibrate([batch])(batch[0]), expected)
        assert tc.audit(predictor, [batch]).n == 500
