"""Where a message suggests code, that code runs here, on the input that caused the message."""

import re
import warnings
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn.functional import one_hot
from torch.utils.data import TensorDataset

import torchconformal as tc
import torchconformal.plot
from torchconformal import features

from ..lightning.modules import FRESH, HELD_OUT, Module, NoForward, loader, trainer
from ..models import classifier
from .advice import SCOPE, C, R, X, Y, complaint, keywords, noisy, quoted
from .stand_ins import NodeClassifier, Returning, graph


def test_single_samples():
    dataset = TensorDataset(X, Y)
    line = quoted(complaint(lambda: C(classifier()).calibrate(dataset)), "torch.utils")
    assert C(classifier()).calibrate(eval(line, {"torch": torch, "dataset": dataset})).calibration.n == len(Y)


@pytest.mark.parametrize("given", [(X, Y), X, pd.DataFrame(X.numpy()), [X, Y]], ids=["pair", "tensor", "frame", "list"])
def test_data_without_a_loader(given):
    line = quoted(complaint(lambda: C(classifier()).calibrate(given)), "[(x, y)]")
    assert C(classifier()).calibrate(eval(line, {"x": X, "y": Y})).calibration.n == len(Y)


@pytest.mark.parametrize("name", ["model", "module_"])
def test_an_object_that_holds_the_model(name):
    holder = SimpleNamespace(**{name: classifier()})
    attribute = re.search(r"its \.(\w+)", complaint(lambda: C(holder)))[1]
    assert C(getattr(holder, attribute)).calibrate([HELD_OUT]).calibration.n == len(Y)


def test_the_callback_in_the_trainer_of_transformers():
    theirs = SimpleNamespace(model=classifier(), get_eval_dataloader=lambda: [HELD_OUT])
    assert "calibrate on its .get_eval_dataloader()" in complaint(lambda: C(theirs))
    line = quoted(complaint(lambda: tc.ConformalCallback().on_init_end(None, None, None)), "tc.Conformal")
    assert eval(line, {"tc": tc, "trainer": theirs}).calibration.n == len(Y)


def test_a_folder(tmp_path):
    C(classifier()).calibrate([HELD_OUT]).save(tmp_path / "calibration.pt")
    path = eval(quoted(complaint(lambda: tc.load(tmp_path, classifier())), f"'{tmp_path}"))
    assert tc.load(path, classifier()).calibration.n == len(Y)


@pytest.mark.parametrize("fault", [None, torch.ones(900, 10)], ids=["none", "several"])
def test_a_graphs_mask(fault):
    nodes = graph()
    nodes.val_mask = None if fault is None else fault * nodes.val_mask[:, None]
    message = complaint(lambda: C(NodeClassifier()).calibrate([nodes]))
    exec(message.split("as in ")[1].removesuffix("."), {"graph": nodes})
    assert C(NodeClassifier()).calibrate([nodes]).calibration.n == (600 if fault is None else 300)


def test_a_scale_from_dropout():
    class Sampling(nn.Linear):
        def forward(self, x):
            passes = torch.stack([nn.Linear.forward(self, self.drop(x)) for _ in range(8)])
            return torch.cat([passes.mean(0), passes.std(0)], 1)

    model = Sampling(6, 1)
    model.drop, batch = nn.Dropout(0.3), (X, noisy(lambda x: nn.Linear.forward(model, x)))
    line = quoted(complaint(lambda: R(model, score="normalized").calibrate([batch])), "nn.functional")
    del model.drop
    model.drop = eval(f"lambda x, p=0.3: {line}", dict(SCOPE))
    assert R(model, score="normalized", features=None).calibrate([batch])(X).sizes().isfinite().all()


def test_standardised_targets():
    model = Returning(lambda out: 100 + 10 * out)
    batch = X, noisy(model.network)
    assert re.search("standardised targets.*the targets with unpack=", complaint(lambda: R(model).calibrate([batch])))
    assert R(model, unpack=lambda b: (b[0], 100 + 10 * b[1])).calibrate([batch])(X).sizes().median() < 3


def test_sequences_of_varying_length():
    model = nn.Linear(6, 1)
    batches = [(x, noisy(model, x)[..., 0]) for x in (torch.randn(50, 3, 6), torch.randn(50, 4, 6))]
    advice = keywords(complaint(lambda: R(model).calibrate(batches)), "positions=")
    assert R(model, **advice).calibrate(batches)(torch.randn(2, 9, 6)).lower.shape == (2, 9)


def test_a_model_that_takes_one_dict():
    class OfDict(NodeClassifier):
        def forward(self, parts):
            return self.network(parts["left"] + parts["right"])

    batch = {"left": X / 2, "right": X / 2, "y": Y}
    line = quoted(complaint(lambda: C(OfDict()).calibrate([batch])), "((inputs,)")
    predictor = C(OfDict(), unpack=lambda b: eval(line, {"inputs": b, "target": b["y"]})).calibrate([batch])
    assert predictor(batch).mask.shape == (len(Y), 5)


def test_another_level():
    advice = keywords(complaint(lambda: C(classifier()).calibrate([HELD_OUT]).at(0.2)), "alpha=[")
    assert C(classifier(), **advice).calibrate([HELD_OUT]).at(0.2).alpha == 0.2


def test_groups_that_the_calibration_lacks():
    batch = X, Y, (X[:, 0] > 0).long()
    advice = keywords(complaint(lambda: C(classifier()).calibrate([batch])(X, groups=batch[2])), "features=")
    predictor = C(classifier(), **advice).calibrate([batch])
    line = quoted(complaint(lambda: predictor(X)), "predictor(x")
    assert len(eval(line.replace("...", "ids"), {"predictor": predictor, "x": X, "ids": batch[2]}).mask) == len(Y)


@pytest.mark.parametrize("name", ["clusters", "weights"])
def test_a_value_for_each_sample(name):
    values = torch.arange(1, len(Y) + 1)
    advice = keywords(complaint(lambda: C(classifier(), **{name: values})), f"{name}=2")
    assert C(classifier(), **advice).calibrate([(X, Y, values)]).calibration.n == len(Y)


def test_features_that_need_no_layer():
    model, batch = nn.Identity(), (classifier()(X).detach(), Y)
    line = quoted(complaint(lambda: C(model, features=features.PCA(2)).calibrate([batch])), "Confidence(")
    assert C(model, features=eval(line, dict(SCOPE))).calibrate([batch]).calibration.n == len(Y)


def test_a_layer_that_is_not_there():
    candidates = eval(quoted(complaint(lambda: C(classifier(), layer="head")), "['"))
    assert C(classifier(), layer=candidates[-1]).calibrate([HELD_OUT]).calibration.n == len(Y)


def test_several_true_labels():
    y = one_hot(Y).index_fill(1, torch.tensor(0), 1)
    name = re.search(r"Use (Conformal\w+)", complaint(lambda: C(classifier()).calibrate([(X, y)])))[1]
    assert getattr(tc, name)(classifier()).calibrate([(X, y)])(X).recall(y).mean() > 0.5


def test_one_of_several_targets_in_a_plot():
    model = nn.Linear(6, 2)
    intervals = R(model, features=None).calibrate([(X, noisy(model))])(X)
    line = quoted(complaint(lambda: tc.plot.interval_bands(X[:, 0], intervals)), "Intervals(")
    one = eval(line, {"Intervals": tc.Intervals, "intervals": intervals, "target": 1})
    assert tc.plot.interval_bands(X[:, 0], one).axes


def test_the_guarantees_advice():
    advice = keywords(
        " ".join(C(classifier(), alpha=0.9).calibrate([HELD_OUT]).calibration.guarantee.split()), "alpha="
    )
    assert "alpha=" not in C(classifier(), **advice).calibrate([HELD_OUT]).calibration.guarantee


@pytest.mark.parametrize(
    ("given", "kind", "start"),
    [
        (None, "", "features="),
        ("auto", "", "features="),
        (features.Learned(), "", "features="),
        (None, "group", "features="),
        (None, "class", "by_class="),
    ],
)
def test_the_audits_advice(given, kind, start):
    before = C(classifier(), features=given).calibrate([HELD_OUT])
    advice = keywords(tc.audit(before, [FRESH]).remedies[kind].replace("...", "fn"), start)
    with warnings.catch_warnings(action="ignore"):  # of rare classes
        mended = C(classifier(), **advice).calibrate([HELD_OUT])
    assert not torch.equal(mended(X).threshold, before(X).threshold)


def test_a_class_that_gets_less():
    logits = torch.tensor([3.0, 0.0]) + torch.randn(2000, 2)
    batch = logits, torch.distributions.Categorical(logits=logits).sample()
    advice = keywords(C(nn.Identity()).calibrate([batch]).calibration.guarantee, "by_class=")
    assert C(nn.Identity(), **advice).calibrate([batch])(logits).covers(batch[1])[batch[1] == 1].double().mean() >= 0.9


def validated(module, batches=None, **options):
    callback = tc.ConformalCallback(**options)
    trainer(callback).validate(module, batches or loader(HELD_OUT), verbose=False)
    return callback.predictor


def test_targets_that_look_like_probabilities():
    class Shares(Module):
        def loss(self, batch):
            return self(batch[0])

    module = Shares(nn.Sequential(classifier(), nn.Softmax(1)))
    batches = loader((X, module(X + 0.01).detach()))
    advice = keywords(complaint(lambda: validated(module, batches, features=None)), "task=")
    assert isinstance(validated(module, batches, features=None, **advice), R)


def test_a_module_with_two_networks():
    module = NoForward(classifier())
    module.other = nn.Linear(2, 2)
    candidates = eval(quoted(complaint(lambda: validated(module)), "['"))
    assert validated(module, submodule=candidates[0])(FRESH[0]).mask.shape == (len(FRESH[0]), 5)


def test_a_step_that_passes_a_mask():
    class Masking(Module):
        def forward(self, x, mask=1):
            return self.network(x * mask)

        def loss(self, batch):
            return self(batch[0], batch[2]).mean()

    def fitted(**options):
        callback = tc.ConformalCallback(when="fit_end", **options)
        trainer(callback, max_epochs=1, limit_train_batches=1).fit(Masking(), batches, batches)
        return callback.predictor

    batches = loader((X, Y, torch.rand_like(X) < 0.9))
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="unpack=lambda") as error:
        fitted()
    assert fitted(**keywords(str(error.value), "unpack=lambda")).calibration.n == len(Y)


def test_a_run_without_validation_data():
    def fitted(**options):
        callback = tc.ConformalCallback(**options)
        trainer(callback, max_epochs=1, limit_train_batches=1).fit(Module(), loader(FRESH))
        return callback.predictor

    assert "with dataloader=" in complaint(fitted)
    assert fitted(dataloader=loader(HELD_OUT)).calibration.n == len(Y)


def test_a_checkpoint_in_another_precision(tmp_path):
    running, path = trainer(tc.ConformalCallback(), max_epochs=1, precision="64-true"), tmp_path / "file"
    running.fit(Module(), loader(FRESH, drop_last=True), loader(HELD_OUT))
    running.save_checkpoint(path)
    model = Module.load_from_checkpoint(path)
    exec(quoted(complaint(lambda: tc.load(path, model)), "model.to("), {"model": model, "torch": torch})
    model.load_state_dict(torch.load(path)["state_dict"])
    assert tc.load(path, model).calibration.n == len(Y)


def test_a_cast_of_the_model_inside():
    spoiled, predictor = (C(classifier()).calibrate([HELD_OUT]) for _ in range(2))
    spoiled.model.half()
    line = quoted(complaint(lambda: spoiled(X.half())), "predictor.half")
    assert eval(line, {"predictor": predictor})(X.half()).covers(Y).double().mean() > 0.85
