"""`Outputs` stand in for their loader exactly, or are refused."""

import copy
import pickle
import warnings
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal._api import read
from torchconformal._core.columns import select
from torchconformal.features import PCA, Groups

from ..models import classifier, in_batches, labelled, pixels, segmenter, tagger, tokens


def forecaster():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 3)).requires_grad_(False)


def forecasts(n):
    x = torch.randn(n, 4)
    return x, forecaster()(x) + x[:, :1].exp() * torch.randn(n, 3)


def tags(n):
    x = torch.randn(n, 4)
    return x, forecaster()(x).mul(5).sigmoid().bernoulli()


def with_extra(make, extra):
    return lambda n: (*make(n), extra(n))


CASES = {
    "default": (tc.ConformalClassifier, classifier, labelled, {}),
    "randomised": (tc.ConformalClassifier, classifier, labelled, {"score": "aps", "features": PCA(3)}),
    "groups": (
        tc.ConformalClassifier,
        classifier,
        with_extra(labelled, lambda n: torch.arange(n) % 3),
        {"features": Groups()},
    ),
    "clusters": (
        tc.ConformalClassifier,
        classifier,
        with_extra(labelled, lambda n: torch.arange(n) // 2),
        {"clusters": 2},
    ),
    "weights": (tc.ConformalClassifier, classifier, with_extra(labelled, lambda n: 1 + torch.rand(n)), {"weights": 2}),
    "tokens": (tc.ConformalClassifier, tagger, lambda n: tokens(n, 7), {"by_class": True}),
    "pixels": (tc.ConformalClassifier, segmenter, pixels, {}),
    "tags": (tc.ConformalMultilabel, forecaster, tags, {}),
    "forecasts": (tc.ConformalRegressor, forecaster, forecasts, {}),
    "joint": (tc.ConformalRegressor, forecaster, forecasts, {"joint": True, "features": PCA(2)}),
}


@contextmanager
def never_running_a_model():
    def refuse(module, _):
        assert not isinstance(module, nn.Linear | nn.Conv2d)

    with nn.modules.module.register_module_forward_pre_hook(refuse):
        yield


def is_equal(first, second):
    return all(torch.equal(*pair) for pair in zip(first, second, strict=True))


@pytest.mark.parametrize(("wrapper", "build", "make", "options"), CASES.values(), ids=CASES)
def test_outputs_give_what_their_loader_gives_bit_for_bit(wrapper, build, make, options, tmp_path):
    model, loaders = build(), [in_batches(*make(n), size=64) for n in (300, 40)]
    reading = {name: options[name] for name in ("clusters", "weights") if name in options}
    tc.read(model, loaders[0], **reading).save(tmp_path / "outputs.pt")
    held_out, fresh = tc.Outputs.load(tmp_path / "outputs.pt"), tc.read(model, loaders[1], **reading)

    def results(held_out, fresh):
        predictor = wrapper(model, **options).calibrate(held_out)
        return predictor, tc.audit(predictor, fresh), predictor.online().replay(fresh)

    with warnings.catch_warnings(action="ignore"):  # of rare classes
        expected, expected_report, expected_replay = results(*loaders)
        with never_running_a_model():
            predictor, report, replay = results(held_out, fresh)
    x, groups = loaders[1][0][0], {"groups": loaders[1][0][2]} if isinstance(options.get("features"), Groups) else {}
    assert is_equal(predictor(x, **groups), expected(x, **groups))
    assert predictor.calibration == expected.calibration
    assert report.to_dict() == expected_report.to_dict()
    assert is_equal(replay, expected_replay)


def test_they_hold_the_output_the_last_layers_input_and_the_targets():
    model, (x, y) = classifier(), labelled(250)
    outputs = tc.read(model.train(), in_batches(x, y))
    assert model.training
    torch.testing.assert_close(outputs.output, model.eval()(x))
    torch.testing.assert_close(outputs.features, model[:-1](x))
    assert torch.equal(outputs.targets, y)
    for index in (7, -1, slice(90, 210, 3), [200, 3, 3], y == 1, torch.randperm(250)):
        assert torch.equal(outputs[index].targets, y[index].reshape(-1))
    assert torch.equal(pickle.loads(pickle.dumps(outputs)).output, outputs.output)


@pytest.mark.parametrize("form", [lambda x: x, lambda x: (x,), lambda x: [x]], ids=["tensor", "tuple", "list"])
def test_batches_may_lack_targets(form):
    outputs = tc.read(classifier(), [form(x) for x in labelled(30)[0].split(10)])
    assert (len(outputs), outputs.targets, outputs.features.shape) == (30, None, (30, 16))
    with pytest.raises(ValueError, match="have no targets"):
        tc.ConformalClassifier(classifier()).calibrate(outputs)


def test_sentences_of_several_lengths_are_padded():
    outputs = tc.read(tagger(), [tokens(2, 3), tokens(1, 5)])
    assert outputs.output[:2, 3:].isnan().all()
    assert (outputs.targets[:2, 3:] == -100).all()
    assert outputs.features.shape == (3, 5, 16)


def test_a_split_keeps_clusters_whole_and_follows_its_seed():
    patient = torch.arange(300) % 50
    outputs = tc.read(nn.Identity(), in_batches(torch.randn(300, 1), patient.float(), patient), clusters=2)
    first, second = (set(part.targets.tolist()) for part in outputs.split(0.2))
    assert (len(first), len(second), len(first | second)) == (10, 40, 50)
    assert [set(outputs.split(0.2, seed)[0].targets.tolist()) == first for seed in (0, 1)] == [True, False]


def test_outputs_of_other_weights_are_refused():
    predictor = tc.ConformalClassifier(classifier()).calibrate([labelled(100)])
    others = tc.read(classifier(seed=1), [labelled(100)])
    for use in (predictor.calibrate, predictor.online().replay, lambda outputs: tc.audit(predictor, outputs)):
        with pytest.raises(tc.StaleCalibrationError, match="other weights"):
            use(others)
    with pytest.raises(tc.StaleCalibrationError, match="other weights"):
        tc.compare(classifier(), others)
    assert predictor.calibrate(tc.read(copy.deepcopy(classifier()), [labelled(50)])).calibration.n == 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": Groups(lambda x: x[:, 0] > 0)}, "need the model's inputs"),
        ({"clusters": 2}, "Give both the same"),
        ({"output": lambda logits: 2 * logits}, "Give both the same"),
        ({"layer": "0"}, "Read them with layer='0'"),
    ],
)
def test_options_that_the_outputs_cannot_serve_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tc.ConformalClassifier(classifier(), **options).calibrate(tc.read(classifier(), [labelled(100)]))


@pytest.mark.parametrize("reading", [{"weights": 2}, {"clusters": 2}, {"layer": "0"}, {"output": torch.clone}])
def test_a_keyword_that_only_read_was_given_is_refused(reading):
    outputs = tc.read(classifier(), [(*labelled(100), torch.arange(100))], **reading)
    with pytest.raises(ValueError, match="the same"):
        tc.ConformalClassifier(classifier()).calibrate(outputs)
    assert tc.ConformalClassifier(classifier(), **reading).calibrate(outputs).calibration.n >= 99


def test_another_function_is_refused_and_one_that_cannot_be_checked_gets_a_warning():
    outputs = tc.read(classifier(), [labelled(100)], output=lambda logits: logits / 3)
    predictor = tc.ConformalClassifier(classifier(), output=lambda logits: logits)
    with pytest.raises(ValueError, match="the same object"):
        predictor.calibrate(outputs)
    with pytest.warns(tc.CalibrationWarning, match="was not stored"):
        predictor.calibrate(pickle.loads(pickle.dumps(outputs)))


def test_a_damaged_file_or_one_of_another_kind_is_refused(tmp_path):
    path = tmp_path / "file.pt"
    tc.read(classifier(), [labelled(100)]).save(path)
    whole, state = path.read_bytes(), torch.load(path, weights_only=True)
    with pytest.raises(ValueError, match=r"Outputs\.load"):
        tc.load(path, classifier())
    for damaged in (b"", whole[: len(whole) // 2]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            tc.Outputs.load(path)
    state["batches"][0]["target"] = state["batches"][0]["target"][1:]
    torch.save(state, path)
    with pytest.raises(ValueError, match="damaged"):
        tc.Outputs.load(path)
    tc.ConformalClassifier(classifier()).calibrate([labelled(100)]).save(path)
    with pytest.raises(ValueError, match=r"use torchconformal\.load"):
        tc.Outputs.load(path)


def test_too_much_is_refused_after_the_first_batch(monkeypatch):
    class Loader(list):
        def __iter__(self):
            yield self[0]
            pytest.fail("It read on.")

    monkeypatch.setattr(read, "MAX_BYTES", 100_000)
    with pytest.raises(ValueError, match="Pass the loader itself"):
        tc.read(classifier(), Loader([labelled(100)] * 100))


def test_a_first_batch_that_is_far_the_largest_is_no_measure_of_the_rest(monkeypatch):
    monkeypatch.setattr(read, "MAX_BYTES", 400_000)
    assert len(tc.read(classifier(), [labelled(100), *[labelled(2)] * 100])) == 300


def test_indices_are_read_as_torch_reads_them(monkeypatch):
    x, y = labelled(1000)
    outputs, mask = tc.read(classifier(), in_batches(x, y, size=50)), (torch.rand(1000) < 0.3).byte()
    assert torch.equal(outputs[mask].targets, y[mask.bool()])
    with pytest.raises(ValueError, match="cannot go backwards"):
        outputs[::-1]
    assert torch.equal(outputs[torch.arange(len(outputs)).flip(0)].targets, y.flip(0))

    # A shuffle selects once for each batch, and not once for each sample.
    selections, order = mock.Mock(side_effect=select), torch.randperm(1000)
    monkeypatch.setattr("torchconformal._core.outputs.outputs.select", selections)
    assert torch.equal(outputs[order].output, outputs.output[order])
    assert selections.call_count <= 1 + len(outputs.batches)


def test_concat_refuses_parts_that_do_not_belong_together(tmp_path):
    model, (x, y) = classifier(), labelled(40)
    first = tc.read(model, [(x, y, y)])
    others = {
        "other weights": tc.read(classifier(seed=1), [(x, y)]),
        "differ in output=": tc.read(model, [(x, y)], output=torch.neg),
        "differ in clusters=": tc.read(model, [(x, y, y)], clusters=2),
        "differ in layer=": tc.read(model, [(x, y)], layer="0"),
        "differ in class_names=": tc.read(model, [(x, y)], class_names=list("abcde")),
        "others have none": tc.read(model, [x]),
        "list of Outputs": [(x, y)],
    }
    for message, other in others.items():
        with pytest.raises((ValueError, TypeError), match=message):
            tc.Outputs.concat([first, other])
    with pytest.raises(ValueError, match="nothing to join"):
        tc.Outputs.concat([])

    # A function is not stored, so a predictor says that it cannot compare it.
    others["differ in output="].save(tmp_path / "old.pt")
    joined = tc.Outputs.concat([tc.read(model, [labelled(40)], output=torch.neg), tc.Outputs.load(tmp_path / "old.pt")])
    with pytest.warns(tc.CalibrationWarning, match="not stored"):
        tc.ConformalClassifier(model, output=torch.neg).calibrate(joined)
