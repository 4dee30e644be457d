import gc
import math
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal.features import PCA

from ..lightning.modules import Module, fit, loader
from ..models import assert_same_sets, calibrated, classifier, in_batches, labelled


@pytest.mark.parametrize("options", [{"score": "aps"}, {"correction": "holdout"}])
def test_the_batch_size_changes_nothing(options):
    x, y = labelled(5001)

    def sets(size):
        return tc.ConformalClassifier(classifier(), **options).calibrate(in_batches(x, y, size=size))(x[:200])

    assert_same_sets(sets(50), sets(5001))


def test_nan_in_calibration_names_the_count_and_the_batch_and_keeps_the_old_calibration():
    x, y = labelled(600)
    predictor = calibrated(classifier(), x, y)
    expected = predictor(x)
    broken_x, broken_y = x.clone(), y.float()
    broken_x[[250, 251], 0], broken_y[599] = math.nan, math.nan
    with pytest.raises(ValueError, match="of 3 calibration rows, first in batch 2"):
        predictor.calibrate(in_batches(broken_x, broken_y))
    assert_same_sets(predictor(x), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 90}, "alpha must be"),
        ({"score": "thr"}, "Unknown score 'thr'"),
        ({"score": "cqr"}, "a score for regression"),
        ({"score": tc.scores.APS}, "not the class"),
        ({"features": "pca"}, "Unknown features"),
        ({"features": PCA}, "Unknown features"),
        ({"layer": "head"}, r"no layer 'head'.*\['0', '4'\]"),
        ({"layer": nn.Linear(1, 1)}, "one of the model's own modules"),
        ({"min_size": -1}, "min_size must be"),
        ({"unpack": "x"}, "unpack must be a function"),
    ],
)
def test_bad_options_are_refused_at_construction(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tc.ConformalClassifier(classifier(), **options)


@pytest.mark.slow
def test_calibration_keeps_a_few_numbers_a_row():
    """Of 1,000 logits and 300 features a row, only the reduced ones are alive once the pilot is past."""

    def live_elements():
        return sum(item.numel() for item in gc.get_objects() if type(item) is torch.Tensor)

    counts = []

    def loader():
        for index in range(60):
            if index in (19, 59):
                counts.append(live_elements())
            yield torch.randn(500, 300), torch.randint(1000, (500,))

    tc.ConformalClassifier(nn.Linear(300, 1000)).calibrate(loader())
    assert (counts[1] - counts[0]) / 20_000 < 60


@pytest.mark.parametrize("is_terminal", [True, False])
def test_long_work_shows_a_progress_bar_but_not_in_a_log_file(monkeypatch, capsys, is_terminal):
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    calibrated(classifier(), *labelled(100))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("torchconformal._running.reader.PROGRESS_DELAY_SECONDS", 0)
    calibrated(classifier(), *labelled(100))
    assert ("Calibrating" in capsys.readouterr().err) == is_terminal


def test_one_process_runs_no_distributed_code(batch):
    files = set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        calibrated(classifier(), *batch)
        fitted = fit(Module(), callback := tc.ConformalCallback(), max_steps=5)
        fitted.test(dataloaders=loader(batch), model=fitted.lightning_module, verbose=False)
    finally:
        sys.setprofile(None)
    packages = {Path(file).parent.name for file in files if "torchconformal" in Path(file).parts}
    assert callback.predictor.calibration.n == 451
    assert "_calibration" in packages
    assert "_distributed" not in packages
