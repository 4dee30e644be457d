import json
import math

import numpy as np
import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal.features import Groups

from ..models import classifier, in_batches, labelled, pixels, segmenter, share, tagger, tokens
from ..reading.test_outputs import forecaster, forecasts, tags


def test_its_figures_are_those_of_predictors_on_the_same_splits():
    model, options = nn.Identity(), {"static": {"features": None}, "default": {}}
    x, y = labelled(1000)
    outputs = tc.read(model, in_batches(classifier()(x).detach(), y))
    for row in tc.compare(model, outputs, 0.2, options=options, trials=3).rows:
        splits = []
        for trial in range(3):
            held_out, fresh = outputs.split(0.5, trial)
            sets = tc.ConformalClassifier(model, 0.2, **options[row.option]).calibrate(held_out)(fresh.output)
            covered, hard = sets.covers(fresh.targets), fresh.output.softmax(1).amax(1).argsort()[:50]
            by_class = [share(covered[fresh.targets == label]) for label in range(sets.mask.shape[1])]
            splits.append(
                [share(covered), share(covered[hard]), share(sets.sizes()), share(sets.sizes() == 1), *by_class]
            )
        means, errors = np.mean(splits, 0), np.std(splits, 0, ddof=1) * math.sqrt(1 + 1 / 3)
        assert [row.coverage, row.hard_coverage, row.mean_size, row.single_share] == pytest.approx(means[:4])
        assert [row.coverage_error, row.mean_size_error] == pytest.approx(errors[[0, 2]])
        assert row.worst_class_coverage == pytest.approx(np.nanmin(means[4:]))


def test_the_model_runs_once_and_the_defaults_go_from_cheap_to_dear():
    model, rows = classifier(), []
    model[0].register_forward_hook(lambda _, inputs, output: rows.append(len(output)))
    comparison = tc.compare(model, in_batches(*labelled(600)), alpha=[0.1, 0.2], trials=2)
    assert sum(rows) == 600
    assert [(row.option, row.alpha) for row in comparison.rows] == [
        *((name, 0.1) for name in ("static", "floor=0.8", "floor=0.85", "default", "by_class")),
        *((name, 0.2) for name in ("static", "floor=0.6", "floor=0.7", "default", "by_class")),
    ]
    assert "will look a little too good" in str(comparison)
    assert len(json.loads(json.dumps(comparison.to_dict()))["rows"]) == 10


@pytest.mark.parametrize(
    ("build", "make", "task"),
    [(tagger, lambda n: tokens(n, 5), "auto"), (segmenter, pixels, "auto"), (forecaster, tags, "multilabel")],
    ids=["tokens", "pixels", "tags"],
)
def test_every_kind_of_label_set_can_be_compared(build, make, task):
    rows = tc.compare(build(), in_batches(*make(200)), task=task, trials=2).rows
    assert len(rows) == 5
    assert all(math.isfinite(figure) for row in rows for figure in row[1:])


def test_a_static_interval_is_judged_on_the_inputs_that_the_others_find_hard():
    options = {"static": {"features": None}, "default": {}}
    comparison = tc.compare(forecaster(), in_batches(*forecasts(2000)), options=options, trials=2)
    static, default = comparison.rows
    # The noisiest tenth has errors over 3.6 times the usual scale, and a static half-width is near 2.7.
    assert static.hard_coverage < 0.7 < default.hard_coverage
    assert "worst class" not in str(comparison)
    (alone,) = tc.compare(forecaster(), [forecasts(200)], options={"static": options["static"]}).rows
    assert math.isnan(alone.hard_coverage)


def test_names_stay_text_in_the_table_the_notebook_and_the_plot():
    name = "<b>$a$\n"
    comparison = tc.compare(classifier(), [labelled(100)], options={name: {"features": None}}, trials=2)
    assert str(comparison).splitlines()[1].startswith("<b>$a$\\n")
    assert "&lt;b&gt;" in comparison._repr_html_()
    (ax,) = comparison.plot().axes
    assert ax.get_legend().get_texts()[0].get_text() == name
    assert ax.lines[0].get_xydata().tolist() == [[comparison.rows[0].mean_size, comparison.rows[0].coverage]]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"options": {"typo": {"flor": 0.8}}}, "has flor="),
        ({"options": {"floor": 0.8}}, "maps names to"),
        ({"options": {"groups": {"features": Groups(torch.sign)}}}, "needs the model's inputs"),
        ({"options": {"high": {"floor": 0.95}}}, "floor"),
        ({"options": {}}, "nothing to compare"),
        ({"trials": 1}, "trials"),
    ],
)
def test_a_mistake_is_raised_before_the_model_runs(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tc.compare(classifier(), (pytest.fail("It read a batch.") for _ in range(1)), **keywords)


def test_a_class_that_some_splits_lack_can_be_the_worst_and_keywords_reach_all_options():
    logits, y = torch.randn(400, 3) - torch.tensor([0, 0, 20.0]), torch.randint(2, (400,))
    y[:2], y[2:9] = 2, 255
    comparison = tc.compare(nn.Identity(), [(logits, y)], trials=8, ignore_index=255)
    assert [row.worst_class_coverage for row in comparison.rows if row.option in ("static", "default")] == [0, 0]
