"""What must work on any device. Each check takes one, a function that gives a Trainer's options, and a folder."""

import io
import pickle
from unittest import mock

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.utils._pytree import tree_leaves, tree_map_only

import torchconformal as tc

from ..conformance.entries import ENTRIES, SETS, fields_of
from ..lightning.modules import FRESH, HELD_OUT, TRAIN, Module, loader, trainer
from ..models import classifier, labelled, share, tokens
from ..oracles import binomial_margin

CPU = torch.device("cpu")


def on_cpu(sets):
    return sets.cpu() if isinstance(sets, torch.Tensor) else type(sets)(*(field.cpu() for field in sets))


def assert_like(sets, expected):
    """A device rounds in its own way, which may tip a few labels or move an interval's ends a little."""
    if isinstance(sets, list):
        (is_served, outer), (theirs, expected_outer) = fields_of(sets), fields_of(expected)
        assert share(is_served != theirs) < 0.02
        assert (outer - expected_outer)[is_served & theirs].abs().mean() < 0.1
        return
    sets = on_cpu(sets)
    if isinstance(sets, tc.LabelSets):
        assert share(sets.mask != expected.mask) < 0.02
    elif isinstance(sets, tc.Decisions):
        assert share(sets.accepted != expected.accepted) < 0.02
    elif isinstance(sets, torch.Tensor):
        assert (sets - expected).abs().max() < 0.02
    elif isinstance(sets, tc.Distributions):
        assert (sets.cdf(expected.mean) - expected.cdf(expected.mean)).abs().mean() < 0.02
    else:
        assert (sets.upper - expected.upper).abs().mean() < 0.05 * expected.sizes().mean()


def assert_covers(sets, y, calibrated_on):
    assert share(sets.covers(y).cpu()) > 0.9 - binomial_margin(0.9, calibrated_on, len(y))


def every_kind_of_output(device, options, tmp_path):
    for kind, entry in ENTRIES.items():
        (model, batch), expected = entry.build(), entry.calibrated()
        sets = expected(batch[0])
        predictor = entry.predictor(model.to(device)).calibrate([batch])
        served = predictor(batch[0].to(device))
        assert all(field.device == device for field in tree_leaves(served)), kind
        assert_like(served, sets)
        assert_like(expected.to(device)(batch[0].to(device)), sets)
        if kind in SETS:
            assert all(field.device == device for field in predictor.online()(batch[0][:2].to(device))), kind
        if kind == "tokens":
            assert tc.audit(predictor, [tokens(200, 7)]).coverage > 0.9 - binomial_margin(0.9, 451, 200)


def every_score_and_method(device, options, tmp_path):
    (x, y), fresh = labelled(1000), labelled(2000)
    methods = [{"score": score} for score in ("nll", "logit", "lac", "margin", "topk", "aps", "raps", "saps")]
    methods += [{"by_class": True}, {"features": tc.features.PCA(3), "correction": "full"}]
    methods += [{"features": ["auto", tc.features.Groups(lambda x: x[:, 0] > 0), tc.features.Learned()]}]
    for method in methods:
        predictor = tc.ConformalClassifier(classifier().to(device), **method).calibrate([(x.to(device), y.to(device))])
        sets = predictor(fresh[0].to(device))
        assert_covers(sets, fresh[1], 1000)
        assert [len(labels) for labels in sets.labels()] == sets.sizes().tolist()


def online_and_p_values(device, options, tmp_path):
    cases = [(SETS[kind].wrapper, *SETS[kind].build()) for kind in ("tokens", "tags", "depth", "forecast")]
    for wrapper, model, (x, y) in [*cases, (tc.ConformalClassifier, classifier(), labelled(300))]:
        predictor = wrapper(model, features=None).calibrate([(x, y)])
        expected, p = predictor.online().replay([(x[:20], y[:20])], every=10), predictor.p_values(x[:5], targets=y[:5])
        online, x, y = predictor.to(device).online(), x.to(device), y.to(device)
        online(x[:10])
        online.update(y[:10])
        served = online(x[10:20])
        assert all(field.device == device for field in served)
        assert_like(served, type(expected)(*(field[10:] for field in expected)))
        torch.testing.assert_close(
            predictor.p_values(x[:5], targets=y[:5]).cpu().float(), p.float(), atol=0.02, rtol=0, equal_nan=True
        )


def changed_weights_are_an_error_and_leave_the_device_usable(device, options, tmp_path):
    model, x = classifier().to(device), FRESH[0].to(device)
    predictor = tc.ConformalClassifier(model).calibrate([HELD_OUT])
    predictor(x)
    model[4].weight.data.mul_(2)  # PyTorch does not count this write
    with pytest.raises(tc.StaleCalibrationError):
        predictor(x)
    assert predictor.calibrate([HELD_OUT])(x).mask.any()


class PlacesItsInput(Module):
    def forward(self, x):
        return self.network(x.to(self.device))


def the_model_is_moved_after_calibrating(device, options, tmp_path):
    for model, x in ((classifier(), FRESH[0].numpy()), (PlacesItsInput(classifier()), FRESH[0])):
        predictor = tc.ConformalClassifier(model).calibrate([HELD_OUT])
        expected = predictor(x)
        for place in (device, CPU):
            model.to(place)
            assert predictor(x).mask.device == place
            assert_like(predictor(x), expected)


def every_use_follows_a_move_of_the_model(device, options, tmp_path):
    x, y = FRESH
    uses = [
        lambda predictor, online: predictor.at(0.1)(x.numpy()),
        lambda predictor, online: predictor.online()(x.numpy()),
        lambda predictor, online: online(x.numpy()),
        lambda predictor, online: online.replay([FRESH], delay=len(y)),
    ]
    for build in (classifier, lambda: torch.jit.script(classifier())):
        for use in [*uses, lambda predictor, online: tc.audit(predictor, [FRESH]).coverage]:
            predictor = tc.ConformalClassifier(model := build()).calibrate([HELD_OUT])
            online, expected = predictor.online(), use(predictor, predictor.online())
            model.to(device)
            if use in uses:
                assert_like(use(predictor, online), expected)
            else:
                assert use(predictor, online) == pytest.approx(expected, abs=0.02)
        predictor.cpu()
        assert {tensor.device for tensor in model.state_dict().values()} == {CPU}


def conversions_that_need_numpy_or_the_models_type(device, options, tmp_path):
    model, x = nn.Linear(6, 1).requires_grad_(False), torch.randn(400, 6)
    y = 100 + 7 * (model(x) + 0.1 * torch.randn(400, 1))
    scaler = StandardScaler().fit([[93.0], [107.0]])
    expected = tc.ConformalRegressor(model, output=lambda out: 100 + 7 * out).calibrate([(x, y)])(x)
    predictor = tc.ConformalRegressor(model.to(device), output=scaler.inverse_transform).calibrate([(x, y)])
    assert predictor(x.to(device)).lower.device == device
    assert_like(predictor(x.to(device)), expected)

    x, y = HELD_OUT[0].double().numpy(), HELD_OUT[1]
    with mock.patch("torchconformal._core.devices.WITHOUT_FLOAT64", {device.type} - {"cpu"}):
        predictor = tc.ConformalClassifier(classifier()[:1].half().to(device), features=None).calibrate([(x, y)])
        assert torch.equal(predictor(x).mask.cpu(), predictor(HELD_OUT[0].half().to(device)).mask.cpu())


def many_groups_and_several_chunks(device, options, tmp_path):
    (x, y), group = labelled(6000), 7 * (torch.arange(6000) % 150)
    for features in (tc.features.Groups(), ["auto", tc.features.Groups()]):
        predictor = tc.ConformalClassifier(classifier(), features=features).calibrate([(x, y, group)])
        expected = predictor(x, groups=group)
        with mock.patch("torchconformal._api.serving.chunks.ACCELERATOR_NUMBERS", 2**19):
            assert_like(predictor.to(device)(x.to(device), groups=group), expected)


class Spread(nn.Module):
    """As under a `device_map`: the last layer is on another device than the first, to which the output returns."""

    def __init__(self, first, last):
        super().__init__()
        self.body, self.head = classifier()[:4].to(first), classifier()[4].to(last)

    def forward(self, x):
        hidden = self.body(x.flatten(0, -2)).unflatten(0, x.shape[:-1])
        return self.head(hidden.to(self.head.weight.device)).to(x.device)


def a_model_on_two_devices(device, options, tmp_path):
    for x, y in (HELD_OUT, (HELD_OUT[0][:450].view(-1, 2, 6), HELD_OUT[1][:450].view(-1, 2))):
        expected = tc.ConformalClassifier(Spread(CPU, CPU)).calibrate([(x, y)])(x)
        for first, last in ((device, CPU), (CPU, device)):
            assert_like(tc.ConformalClassifier(Spread(first, last)).calibrate([(x, y)])(x.to(first)), expected)


def stored_forms_that_were_opened_on_the_device(device, options, tmp_path):
    for settings in ({}, {"features": tc.features.PCA(2), "correction": "full"}):
        predictor = tc.ConformalClassifier(classifier(), **settings).calibrate([HELD_OUT])
        expected = predictor(FRESH[0])
        predictor.save(tmp_path / "file")
        if device.type != "mps":  # which cannot hold the file's float64
            state = tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), torch.load(tmp_path / "file"))
            assert_like(tc.load(state, classifier().to(device))(FRESH[0].to(device)), expected)
        restored = tc.ConformalClassifier(classifier().to(device), **settings)
        restored.load_state_dict({name: tensor.to(device) for name, tensor in predictor.state_dict().items()})
        assert_like(restored(FRESH[0].to(device)), expected)
        assert_like(_pickled_onto(device, predictor)(FRESH[0].to(device)), expected)


def _pickled_onto(device, predictor):
    if device.type != "sim":
        torch.save(predictor, file := io.BytesIO())
        return torch.load(io.BytesIO(file.getvalue()), map_location=device, weights_only=False)
    # torch cannot read a file onto the simulated device.
    restored, state = type(predictor).__new__(type(predictor)), pickle.loads(pickle.dumps(predictor.__getstate__()))
    state["_modules"]["model"].to(device)
    state["pickled"] = tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), state["pickled"])
    restored.__setstate__(state)
    return restored


def the_callback_and_its_checkpoints(device, options, tmp_path, precision="32-true"):
    module, callback = Module(classifier()), tc.ConformalCallback()
    saver = ModelCheckpoint(tmp_path, every_n_train_steps=3)
    fitted = trainer(callback, saver, max_steps=7, precision=precision, **options())
    fitted.fit(module, loader(TRAIN), loader(HELD_OUT))
    (results,) = trainer(callback, precision=precision, **options()).test(module, loader(FRESH), verbose=False)
    assert results["conformal/test_coverage"] > 0.9 - binomial_margin(0.9, 451, 301)
    restored = Module.load_from_checkpoint(saver.best_model_path, map_location="cpu")
    for predictor in (callback.predictor, tc.load(saver.best_model_path, restored)):
        assert predictor.calibration.n == 451
        assert_covers(predictor(FRESH[0]), FRESH[1], 451)
        assert_covers(predictor.to(device)(FRESH[0].to(device)), FRESH[1], 451)


class Recurrent(nn.LSTM):
    def forward(self, x):
        self.flatten_parameters()
        return super().forward(x[None])[0][0]


def a_recurrent_model_is_not_hashed_at_each_call(device, options, tmp_path):
    predictor = tc.ConformalClassifier(Recurrent(6, 5).to(device), features=None).calibrate([HELD_OUT])
    with mock.patch("torchconformal._running.model.weights.fingerprint", side_effect=AssertionError):
        for _ in range(3):
            predictor(FRESH[0].to(device))


def metrics(device, options, tmp_path):
    sets = tc.ConformalClassifier(classifier().to(device)).calibrate([HELD_OUT])(FRESH[0].to(device))
    for metric in (tc.metrics.Coverage(), tc.metrics.ClassCoverage(5)):
        expected = metric.clone()(on_cpu(sets), FRESH[1])
        torch.testing.assert_close(metric.to(device)(sets, FRESH[1].to(device)).cpu(), expected)


def half_precision(device, options, tmp_path):
    (x, y), held_out = labelled(5000), labelled(2000)
    predictor = tc.ConformalClassifier(classifier().to(device)).calibrate([held_out])
    assert_covers(predictor.half()(x.to(device).half()), y, 2000)
    assert predictor.calibrate([(held_out[0].half(), held_out[1])]).calibration.precision == "float16"
    assert_covers(predictor(x.to(device).half()), y, 2000)


def mixed_precision(device, options, tmp_path):
    the_callback_and_its_checkpoints(device, options, tmp_path, "bf16-mixed" if device == CPU else "16-mixed")
    (x, y), predictor = labelled(5000), tc.ConformalClassifier(classifier().to(device)).calibrate([labelled(2000)])
    with torch.autocast(device.type):
        assert_covers(predictor(x.to(device)), y, 2000)


def deterministic_mode(device, options, tmp_path):
    torch.use_deterministic_algorithms(True)
    try:
        for check in (every_kind_of_output, every_score_and_method, metrics):
            check(device, options, tmp_path)
    finally:
        torch.use_deterministic_algorithms(False)


ON_ANY_DEVICE = [
    every_kind_of_output,
    every_score_and_method,
    changed_weights_are_an_error_and_leave_the_device_usable,
    online_and_p_values,
    the_model_is_moved_after_calibrating,
    every_use_follows_a_move_of_the_model,
    conversions_that_need_numpy_or_the_models_type,
    many_groups_and_several_chunks,
    a_model_on_two_devices,
    stored_forms_that_were_opened_on_the_device,
    the_callback_and_its_checkpoints,
]
ON_REAL_DEVICES = [
    a_recurrent_model_is_not_hashed_at_each_call,
    metrics,
    half_precision,
    mixed_precision,
    deterministic_mode,
]
