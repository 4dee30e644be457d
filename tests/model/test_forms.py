"""Models and data as users have them give the sets of the plain form."""

from collections import namedtuple

import pandas as pd
import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal._core import devices as _devices
from torchconformal.features import Custom, Groups

from ..models import assert_same_sets, calibrated, classifier, labelled


@pytest.fixture
def plain():
    x, y = labelled(400)
    return x, y, calibrated(classifier(), x, y)(x)


class Returns(nn.Module):
    def __init__(self, wrap):
        super().__init__()
        self.network, self.wrap = classifier(), wrap

    def forward(self, x):
        features = self.network[:-1](x)
        return self.wrap(self.network[-1](features), features)


@pytest.mark.parametrize(
    ("wrap", "output"),
    [
        (lambda logits, features: (logits, features), None),
        (lambda logits, features: [features, logits], None),
        (lambda logits, features: (logits.sum(), logits), None),
        (lambda logits, features: {"out": logits, "aux": -logits}, None),
        (lambda logits, features: {"scores": logits, "ids": logits.argmax(1), "note": "text"}, None),
        (lambda logits, features: (-logits, logits), 1),
        (lambda logits, features: {"a": logits, "b": -logits}, "a"),
        (lambda logits, features: namedtuple("Pair", "a b")(-logits, logits), "b"),
        (lambda logits, features: logits / 2, lambda half: 2 * half),
    ],
)
def test_outputs_of_several_parts(plain, wrap, output, tmp_path):
    x, y, expected = plain
    calibrated(Returns(wrap), x, y, output=output).save(tmp_path / "file")
    assert_same_sets(
        tc.load(tmp_path / "file", Returns(wrap), output=output if callable(output) else None)(x), expected
    )


@pytest.mark.parametrize(
    ("wrap", "output", "message"),
    [
        (lambda logits, features: (logits, -logits), None, "unclear which part.*output="),
        (lambda logits, features: (logits, 2 * features), None, "unclear which part.*output="),
        (lambda logits, features: "cat", None, "returned a str"),
        (lambda logits, features: {"a": logits}, "b", r"output='b' selects nothing.*\['a'\]"),
        (lambda logits, features: logits, 0, "output=0 selects nothing from a Tensor"),
    ],
)
def test_an_unclear_output_names_the_option(plain, wrap, output, message):
    with pytest.raises((TypeError, ValueError), match=message):
        calibrated(Returns(wrap), *plain[:2], output=output)


def test_a_function_as_output_is_asked_for_again(plain, tmp_path):
    calibrated(classifier(), *plain[:2], output=torch.neg).save(tmp_path / "file")
    with pytest.raises(ValueError, match="Pass output= to load"):
        tc.load(tmp_path / "file", classifier())


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x.numpy(),
        lambda x: x.double(),
        lambda x: x.double().numpy(),
        lambda x: pd.DataFrame(x.double().numpy()),
        lambda x: pd.DataFrame(x.numpy()).astype({0: "Float64"}),
    ],
)
def test_arrays_float64_and_data_frames(plain, form):
    x, y, expected = plain
    predictor = tc.ConformalClassifier(classifier()).calibrate([(form(x), pd.Series(y.numpy()))])
    assert_same_sets(predictor(form(x)), expected)
    assert_same_sets(calibrated(classifier(), x, y)(form(x)), expected)


def test_a_model_that_takes_float64_gets_it_unrounded(plain):
    class Centres(Returns):
        def forward(self, time):
            return self.network((time - 1e9).float())

    x, y, expected = plain
    assert_same_sets(calibrated(Centres(None), x.double() + 1e9, y)(x.double() + 1e9), expected)


def test_no_float64_reaches_a_device_without_it(monkeypatch):
    x, y = torch.randn(300, 2), torch.randn(300)
    custom = Custom(lambda inputs: x[: len(inputs)].double().numpy())
    predictor = tc.ConformalRegressor(nn.Linear(2, 1), features=custom).calibrate([(x, y)])
    monkeypatch.setattr(_devices, "WITHOUT_FLOAT64", {"meta"})

    class RefusesFloat64(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            assert not (isinstance(result, torch.Tensor) and result.is_meta and result.dtype == torch.float64)
            return result

    with RefusesFloat64():
        assert predictor.to("meta")(x.to("meta")).covers(y.double().numpy()).is_meta


@pytest.mark.filterwarnings("ignore:This is data that the predictor was calibrated on")
def test_groups_and_classes_with_names(plain):
    x, y, _ = plain
    ids = (x[:, 0] > 0).long()
    names = [("north", "<south>")[number] for number in ids]
    predictor = tc.ConformalClassifier(classifier(), features=Groups()).calibrate([(x, y, names)])
    expected = tc.ConformalClassifier(classifier(), features=Groups()).calibrate([(x, y, ids)])(x, groups=ids)
    assert_same_sets(predictor(x, groups=pd.Series(names, dtype="category")), expected)
    assert predictor(x[:1], groups="west").mask.all()

    report = tc.audit(predictor, [(x, y, names)], class_names=list("abcde"))
    assert {row.name for row in report.of_kind("group")} == {"north", "<south>"}
    assert "class c " in str(report)
    assert expected.labels(names=list("abcde")) == [["abcde"[k] for k in row] for row in expected.labels()]
    with pytest.warns(tc.CalibrationWarning, match="in groups east:"):
        tc.ConformalClassifier(classifier(), features=["auto", Groups()]).calibrate([(x, y, ["east", *names[1:]])])
    with pytest.raises(ValueError, match="each of the 5 classes"):
        expected.labels(names=["a"])


class Graphs:
    """Like chemprop's batch, it moves in place. Like torch_geometric's, it holds its target."""

    def __init__(self, x, y=None):
        self.x, self.edge_index, self.y = x, torch.zeros(2, 0), y

    def to(self, device):
        self.x = self.x.to(device)


class TakesGraphs(Returns):
    def forward(self, data):
        return self.network(data.x)


class TakesTheirParts(Returns):
    def forward(self, x, edge_index):
        return self.network(x)


class TakesArguments(Returns):
    def forward(self, *args):
        return self.network(*args)


class HandsEverythingOn(Returns):
    def forward(self, *args, **kwargs):
        return self.network(*args, **kwargs)


class TakesOneDict(Returns):
    def forward(self, sample):
        return self.network(sample["x"])


@pytest.mark.parametrize(
    ("kind", "batch", "inputs"),
    [
        (TakesGraphs, lambda x, y: (Graphs(x), y), lambda x: [Graphs(x)]),
        (TakesGraphs, lambda x, y: namedtuple("Batch", "bmg X_d Y")(Graphs(x), None, y), lambda x: [Graphs(x)]),
        (TakesGraphs, Graphs, lambda x: [Graphs(x)]),
        (TakesTheirParts, Graphs, lambda x: [x, None]),
        (TakesArguments, lambda x, y: {"image": x, "label": y, "id": y}, lambda x: [x]),
        (HandsEverythingOn, lambda x, y: {"image": x, "label": y, "path": ["a"] * len(y)}, lambda x: [{"image": x}]),
        (TakesOneDict, lambda x, y: (({"x": x},), y), lambda x: [{"x": x}]),
    ],
)
def test_batch_objects(plain, kind, batch, inputs):
    x, y, expected = plain
    assert_same_sets(tc.ConformalClassifier(kind(None)).calibrate([batch(x, y)])(*inputs(x)), expected)


def test_a_data_frames_columns_go_by_their_names(plain, tmp_path):
    x, y, expected = plain
    frame = pd.DataFrame(x.numpy(), columns=list("abcdef"))
    backwards = frame[list("fedcba")]
    tc.ConformalClassifier(classifier()).calibrate([(frame[:200], y[:200]), (backwards[200:], y[200:])]).save(
        tmp_path / "file"
    )
    predictor = tc.load(tmp_path / "file", classifier())
    assert_same_sets(predictor(backwards), expected)
    with pytest.raises(ValueError, match=r"columns \['z', 'b'.*began with \['a', 'b'"):
        predictor(frame.rename(columns={"a": "z"}))
    with pytest.raises(TypeError, match=r"pass \[\(x, y\)\]"):
        predictor.calibrate(frame)


@pytest.mark.filterwarnings("ignore:This is data that the predictor was calibrated on")
def test_a_model_that_takes_data_frames_gets_them(plain):
    class TakesFrames(Returns):
        def forward(self, frame):
            return self.network(torch.tensor(frame[list("abcdef")].to_numpy()))

    x, y, expected = plain
    frame = pd.DataFrame(x.numpy(), columns=list("abcdef"))
    predictor = tc.ConformalClassifier(TakesFrames(None)).calibrate([(frame.assign(note="text"), y)])
    assert_same_sets(predictor(frame), expected)
    assert tc.audit(predictor, [(frame, y)]).n == 400
