"""Tensor subclasses, frames and series give the result of plain tensors."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchconformal as tc
from torchconformal.features import Groups

from ..conformance.entries import SETS
from ..lightning.modules import FRESH, HELD_OUT, Module, assert_calibrated_for, fit
from ..models import classifier, labelled
from .stand_ins import Tagged

NAMES = list("abcdef")
frames = pytest.mark.parametrize(
    "make", [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch], ids=["pandas", "polars", "arrow", "arrow batch"]
)


def frame(make, values, names=NAMES, backwards=False):
    columns = list(zip(names, values.numpy().T.copy(), strict=False))
    return make(dict(columns[::-1] if backwards else columns))


@pytest.mark.parametrize("kind", ["tokens", "pixels", "masks", "depth", "tags", "joint"])
def test_a_tensor_subclass(kind):
    model, batch = SETS[kind].build()
    batch = [column[:150] for column in batch]
    expected = SETS[kind].predictor(model).calibrate([batch])(batch[0][:5])
    predictor = SETS[kind].predictor(model).calibrate([[column.as_subclass(Tagged) for column in batch]])
    sets = predictor(batch[0][:5].as_subclass(Tagged))
    assert {type(field) for field in sets} == {torch.Tensor}
    assert_close(sets, expected)


def test_a_tensor_subclass_in_fit():
    module, callback = Module(), tc.ConformalCallback()
    batches = torch.utils.data.DataLoader([[column.as_subclass(Tagged) for column in HELD_OUT]], batch_size=None)
    fit(module, callback, held_out=batches, max_epochs=1)
    assert_calibrated_for(callback.predictor, module)


class TwoParts(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = classifier()

    def forward(self, first, second):
        return self.network(torch.cat([first, second], 1))


@frames
@pytest.mark.parametrize("by_keyword", [False, True])
def test_every_frame_is_matched_by_name(make, by_keyword, tmp_path):
    def parts(x, backwards):
        return {"first": frame(make, x[:, :3], "abc", backwards), "second": frame(make, x[:, 3:], "def", backwards)}

    (x, y), model, new = HELD_OUT, TwoParts(), parts(FRESH[0], backwards=True)
    expected = tc.ConformalClassifier(model).calibrate([((x[:, :3], x[:, 3:]), y)])(*FRESH[0].split(3, 1))
    halves = [(parts(x[:200], False), y[:200]), (parts(x[200:], True), y[200:])]
    batches = [{**inputs, "y": labels} if by_keyword else (tuple(inputs.values()), labels) for inputs, labels in halves]
    tc.ConformalClassifier(model).calibrate(batches).save(tmp_path / "file")
    predictor = tc.load(tmp_path / "file", model)
    for sets in (
        predictor(*new.values()),
        predictor(**new),
        predictor(new),
        predictor(new["first"], second=new["second"]),
    ):
        assert_close(sets, expected, rtol=1e-4, atol=1e-4)
    with pytest.raises(ValueError, match="calibration began with"):
        predictor(new["second"], new["first"])


def test_the_first_frame_may_come_in_a_later_batch():
    x, y = labelled(600)
    predictor = tc.ConformalClassifier(classifier()).calibrate(
        [(x[:10], y[:10]), (frame(pd.DataFrame, x[10:]), y[10:])]
    )
    assert_close(predictor(frame(pd.DataFrame, x, backwards=True)), predictor(x))


def test_names_that_repeat():
    (x, y), columns = HELD_OUT, list("aabbcc")
    predictor = tc.ConformalClassifier(classifier()).calibrate([(pd.DataFrame(x.numpy(), columns=columns), y)])
    assert_close(predictor(pd.DataFrame(x.numpy(), columns=columns)), predictor(x))


@frames
def test_the_features_of_fit_threshold_are_matched_by_name(make):
    x = HELD_OUT[0]
    head = pickle.loads(pickle.dumps(tc.fit_threshold(frame(make, x), x[:, 0] + torch.rand(len(x)))))
    assert_close(head(frame(make, x, backwards=True)), head(x))


def test_one_row_as_a_series():
    predictor = tc.ConformalClassifier(classifier()).calibrate([(frame(pd.DataFrame, HELD_OUT[0]), HELD_OUT[1])])
    assert_close(predictor(frame(pd.DataFrame, FRESH[0], backwards=True).iloc[7]), predictor(FRESH[0][7:8]))


@frames
def test_targets_are_matched_by_name(make):
    model, x = nn.Linear(6, 2), HELD_OUT[0]
    y = model(x).detach() + torch.randn(len(x), 2) * torch.tensor([0.01, 0.1])
    batches = [(x[:100], frame(make, y[:100])), (x[100:], frame(make, y[100:], backwards=True))]
    expected = tc.ConformalRegressor(model, features=None).calibrate([(x, y)])(x)
    assert_close(tc.ConformalRegressor(model, features=None).calibrate(batches)(x), expected)


@frames
@pytest.mark.parametrize("types", [[int] * 6, [bool] * 6, [int, bool, float] * 2], ids=["int", "bool", "mixed"])
def test_integers_and_booleans(make, types):
    columns = {
        name: (2 * column.numpy()).clip(0).astype(t)
        for name, column, t in zip(NAMES, HELD_OUT[0].T, types, strict=True)
    }
    x, y = torch.tensor(np.stack(list(columns.values()), 1)).float(), HELD_OUT[1]
    predictor = tc.ConformalClassifier(classifier()).calibrate([(make(columns), make({"y": y.numpy()})["y"])])
    assert_close(predictor(make(columns)), tc.ConformalClassifier(classifier()).calibrate([(x, y)])(x))


def test_integers_stay_whole_for_an_embedding():
    model, ids = nn.Sequential(nn.Embedding(9, 3), nn.Flatten()), torch.randint(9, (200, 1))
    predictor = tc.ConformalClassifier(model).calibrate([(frame(pl.DataFrame, ids), ids % 3)])
    assert_close(predictor(frame(pl.DataFrame, ids)), predictor(ids))


DAYS = [datetime.date(2020, 1, 1) + datetime.timedelta(day) for day in range(3)]
IDENTIFIERS = {
    "dates": lambda ids: [DAYS[each] for each in ids],
    "pandas times": lambda ids: pd.Series(pd.to_datetime(DAYS)[ids]),
    "zoned times": lambda ids: pd.Series(pd.to_datetime(DAYS, utc=True)[ids]),
    "polars dates": lambda ids: pl.Series(DAYS)[ids],
    "periods": lambda ids: pd.Series(pd.period_range("2020-01", periods=3, freq="M")[ids]),
    "bins": lambda ids: pd.qcut(pd.Series([0.0, 1.0, 2.0]), 3).iloc[ids],
    "bare bins": lambda ids: pd.qcut([0.0, 1.0, 2.0], 3)[ids],
    "polars categories": lambda ids: pl.Series(list("xyz"), dtype=pl.Categorical)[ids],
}


@pytest.mark.parametrize("named", IDENTIFIERS.values(), ids=IDENTIFIERS)
def test_dates_periods_and_bins_as_groups_and_clusters(named):
    (x, y), ids = HELD_OUT, np.arange(len(HELD_OUT[1])) % 3
    for options, groups in [({"features": Groups()}, True), ({"clusters": 2, "alpha": 0.5}, False)]:
        expected, actual = (
            tc.ConformalClassifier(classifier(), **options).calibrate([(x, y, each)]) for each in (ids, named(ids))
        )
        given = ({"groups": each} if groups else {} for each in (ids[1:3], named(ids[1:3])))
        assert_close(expected(x[:2], **next(given)), actual(x[:2], **next(given)))


def test_a_day_is_the_same_group_in_every_library():
    ids = np.arange(len(HELD_OUT[1])) % 3
    predictor = tc.ConformalClassifier(classifier(), features=Groups()).calibrate(
        [(*HELD_OUT, IDENTIFIERS["dates"](ids))]
    )
    expected = predictor(HELD_OUT[0], groups=IDENTIFIERS["dates"](ids))
    for name in ("pandas times", "polars dates"):
        assert_close(predictor(HELD_OUT[0], groups=IDENTIFIERS[name](ids)), expected)


def test_an_output_function_that_returns_an_array():
    model, x = nn.Linear(6, 1), HELD_OUT[0]
    y = 10 * model(x).detach() + torch.randn(len(x), 1)
    array, tensor = (
        tc.ConformalRegressor(model, output=output, features=None).calibrate([(x, y)])(x)
        for output in (lambda out: 10 * np.asarray(out), lambda out: 10 * out)
    )
    assert_close(array, tensor)


def test_a_polars_column_of_unsigned_labels():
    (x, y), model = labelled(300), classifier()
    predictor = tc.ConformalClassifier(model).calibrate([(x, labels := pl.Series(y.numpy(), dtype=pl.UInt32))])
    assert torch.equal(predictor(x).covers(labels), tc.ConformalClassifier(model).calibrate([(x, y)])(x).covers(y))
