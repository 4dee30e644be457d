"""`ConformalCallback(wrapper=, options=)`."""

import pickle
import sys

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI

import torchconformal as tc

from ..conformance.entries import assert_same, for_each_entry
from ..models import classifier
from .modules import FRESH, HELD_OUT, TRAIN, Frozen, Module, fit, loader

TASK_NAMES = {
    tc.ConformalClassifier: "classification",
    tc.ConformalMultilabel: "multilabel",
    tc.ConformalRegressor: "regression",
}


class WithNote(tc.ConformalClassifier):
    def __init__(self, model, note="", **keywords):
        super().__init__(model, **keywords)
        self.note = note


class Sharpening(tc.ConformalClassifier):
    def __init__(self, model):
        super().__init__(torch.nn.Sequential(model, torch.nn.Softmax(1)))


class Loose(tc.ConformalClassifier):
    def __init__(self, model, alpha=0.3):
        super().__init__(model, alpha, layer="network.0")


class Counting(tc.ConformalClassifier):
    def __init__(self, model):
        super().__init__(model, min_size=model.classes)


class Choosing(tc.ConformalClassifier):
    def __init__(self, model):
        super().__init__(model, alpha=0.2 if list(model.parameters()) else 0.1)


@for_each_entry()
def test_it_is_the_same_callback_as_that_of_the_keywords(entry):
    """So each opens the other's checkpoints."""
    wrapped = tc.ConformalCallback(wrapper=entry.wrapper, options=entry.options)
    task = TASK_NAMES.get(entry.wrapper)
    by_keywords = entry.callback() if task is None else tc.ConformalCallback(**entry.options, task=task)
    assert wrapped.state_key == by_keywords.state_key


def test_a_subclass_with_its_own_keywords_and_the_callbacks(tmp_path):
    module, saver = Frozen(classifier()), ModelCheckpoint(tmp_path)
    callback = tc.ConformalCallback(alpha=0.2, wrapper=WithNote, options={"note": "mine", "score": "lac"})
    fit(module, callback, saver, max_epochs=1)
    expected = tc.ConformalClassifier(module, 0.2, score="lac").calibrate([HELD_OUT])(FRESH[0])
    for predictor in (callback.predictor, pickle.loads(pickle.dumps(callback)).predictor):
        assert (type(predictor), predictor.note) == (WithNote, "mine")
        assert_same(predictor(FRESH[0]), expected)
    assert_same(tc.load(saver.best_model_path, module)(FRESH[0]), expected)


def test_a_layer_among_the_options():
    module = Frozen(classifier())
    layer = next(each for each in module.modules() if isinstance(each, torch.nn.Linear))
    callback = tc.ConformalCallback(wrapper=tc.ConformalClassifier, options={"layer": layer})
    fit(module, callback, max_epochs=1)
    expected = tc.ConformalClassifier(module, layer=layer).calibrate([HELD_OUT])
    assert_same(callback.predictor(FRESH[0]), expected(FRESH[0]))


def test_a_layer_that_the_wrapper_names():
    module, callback = Frozen(classifier()), tc.ConformalCallback(wrapper=Loose, options={"alpha": 0.3})
    fit(module, callback, max_epochs=1)
    assert_same(callback.predictor(FRESH[0]), Loose(module).calibrate([HELD_OUT])(FRESH[0]))


def test_a_wrapper_whose_options_depend_on_the_model_gets_no_calibration_for_others():
    fit(Frozen(classifier()), callback := tc.ConformalCallback(wrapper=Choosing), max_epochs=1)
    with pytest.raises(ValueError, match=r"made with alpha=0\.1, not 0\.2"):
        callback.predictor(FRESH[0])


def test_a_label_by_name_waits_for_the_model():
    callback = tc.ConformalCallback(wrapper=tc.ConformalSelector, options={"max_error": 0.1, "label": "cat"})
    with pytest.raises(ValueError, match="Pass class_names="):
        fit(Frozen(classifier()), callback, max_epochs=1)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"options": {"alpha": 0.2}}, "Name it too"),
        ({"wrapper": torch.nn.Linear}, "wrapper must be a class"),
        ({"wrapper": tc.ConformalRanker, "options": [("alpha", 0.2)]}, "must be a dict"),
        ({"wrapper": tc.ConformalRanker, "task": "ranking"}, "Leave out task="),
        ({"wrapper": tc.ConformalRanker, "by_class": True}, "ConformalRanker cannot take .*by_class"),
        ({"wrapper": tc.ConformalRanker, "options": {"alhpa": 0.2}}, "It takes alpha, features"),
        ({"wrapper": tc.ConformalRanker, "alpha": 0.3, "options": {"alpha": 0.2}}, "alpha is given both"),
        ({"wrapper": tc.ConformalRegressor, "options": {"side": "left"}}, "side"),
        ({"wrapper": tc.ConformalSelector}, "either max_error"),
        ({"wrapper": Sharpening}, "changes the model"),
        ({"wrapper": Loose, "alpha": 0.1}, "another default for alpha"),
        ({"wrapper": Counting}, "stand-in for the model"),
    ],
)
def test_mistakes_are_refused_before_training(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        tc.ConformalCallback(**keywords)


class WithData(Module):
    def train_dataloader(self):
        return loader(TRAIN)

    def val_dataloader(self):
        return loader(HELD_OUT)


def test_from_lightning_cli_and_its_saved_config(tmp_path, monkeypatch):
    (tmp_path / "run.yaml").write_text("""
trainer:
  max_epochs: 1
  logger: false
  enable_checkpointing: false
  callbacks:
    - class_path: torchconformal.ConformalCallback
      init_args:
        wrapper: torchconformal.ConformalClassifier
        options:
          alpha: 0.2
          features: {class_path: torchconformal.features.PCA, init_args: {dim: 3}}
""")
    monkeypatch.chdir(tmp_path)
    for config in ("run.yaml", "config.yaml"):
        monkeypatch.setattr(sys, "argv", ["train.py", "fit", "--config", config])
        cli = LightningCLI(WithData, save_config_kwargs={"overwrite": True})
        expected = tc.ConformalClassifier(cli.model, 0.2, features=tc.features.PCA(3)).calibrate([HELD_OUT])
        assert_same(cli.trainer.callbacks[0].predictor(FRESH[0]), expected(FRESH[0]))
