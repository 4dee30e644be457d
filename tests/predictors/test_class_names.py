import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import transformers
from torch import nn

import torchconformal as tc

from ..models import assert_same_sets, classifier, labelled, tagger, tokens

MODEL, NAMES = classifier(), ["ant", "bee", "cat", "dog", "eel"]


def named(y):
    return np.array(NAMES)[y.numpy()]


@pytest.mark.parametrize(
    "form", [np.asarray, list, tuple, pd.Series, pl.Series, lambda y: pd.Series(y, dtype="category")]
)
def test_labels_may_be_names_everywhere(form, tmp_path):
    (x, y), (new, truth) = labelled(500), labelled(300)
    expected = tc.ConformalClassifier(MODEL, features=None).calibrate([(x, y)])
    for data in ([(x, form(named(y)))], tc.read(MODEL, [(x, form(named(y)))], class_names=NAMES)):
        tc.ConformalClassifier(MODEL, features=None, class_names=NAMES).calibrate(data).save(tmp_path / "file")
        predictor = tc.load(tmp_path / "file", MODEL)
        assert_same_sets(predictor(new), expected(new))
    words, sets = form(named(truth)), predictor(new)
    assert predictor.class_names == NAMES
    assert sets.labels() == expected(new).labels()
    assert torch.equal(sets.covers(words, names=NAMES), sets.covers(truth))
    assert torch.equal(predictor.p_values(new, targets=words), expected.p_values(new, targets=truth))
    assert [row.name for row in tc.audit(predictor, [(new, words)]).of_kind("class")] == NAMES
    online = predictor.online()
    online(new)
    online.update(words)
    assert online.status.labelled == 300


def test_names_for_each_token_with_none_for_padding():
    x, y = tokens(200, 5)
    words = [[None if label < 0 else NAMES[label] for label in row] for row in y.tolist()]
    predictor = tc.ConformalClassifier(tagger(), class_names=NAMES).calibrate([(x, words)])
    assert_same_sets(predictor(x), tc.ConformalClassifier(tagger()).calibrate([(x, y)])(x))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["ant", "Bee", *NAMES[2:]], "'bee' is not among the class names. Did you mean 'Bee'"),
        ([*NAMES, "fox"], "each of the 5 classes"),
        ([*NAMES, "ant"], "Several classes are named 'ant'"),
        ("abcde", "must be a list"),
        (None, "Pass class_names="),
    ],
)
def test_names_that_do_not_fit(names, message):
    x, y = labelled(300)
    with pytest.raises((ValueError, TypeError), match=message):
        tc.ConformalClassifier(MODEL, class_names=names).calibrate([(x, named(y))])


def test_outputs_with_the_names_in_another_order_are_refused():
    x, y = labelled(300)
    with pytest.raises(ValueError, match="another order"):
        tc.ConformalClassifier(MODEL, class_names=NAMES).calibrate(
            tc.read(MODEL, [(x, named(y))], class_names=NAMES[::-1])
        )


@pytest.mark.parametrize("id2label", [None, {0: "no", 1: "yes"}])
@pytest.mark.filterwarnings("ignore::torchconformal.CalibrationWarning")
def test_a_hugging_face_models_own_names_are_the_default(id2label):
    sizes = {
        "vocab_size": 20,
        "hidden_size": 8,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
        "intermediate_size": 8,
    }
    model = transformers.BertForSequenceClassification(transformers.BertConfig(**sizes, id2label=id2label))
    batch = {"input_ids": torch.randint(20, (100, 4)), "labels": ["no", "yes"] * 50 if id2label else [0, 1] * 50}
    assert tc.ConformalClassifier(model).calibrate([batch]).class_names == (id2label and ["no", "yes"])


def test_the_guarantee_and_the_plot_name_the_worst_of_many_classes():
    def draw():
        y = torch.randint(40, (8000,))
        return torch.randn(8000, 40) + 6 * nn.functional.one_hot(y) * (y != 17)[:, None], y

    names = [f"$class_{number}$" for number in range(40)]
    predictor = tc.ConformalClassifier(nn.Identity(), features=None, class_names=names).calibrate([draw()])
    assert "class $class_17$ got" in predictor.calibration.guarantee
    (ax,) = tc.audit(predictor, [draw()]).plot("class").axes
    ax.figure.canvas.draw()
    coverages = ax.containers[0].lines[0].get_ydata()
    assert list(coverages) == sorted(coverages)
    assert ax.get_xlabel().startswith("40 true classes, from the worst: $class_17$, ")
