"""Ids of every kind, many series and waiting rows, and weights that change."""

import hashlib
import threading
import tracemalloc
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal._core.convert.identifiers import Keys, as_clusters, as_membership
from torchconformal._monitoring.online import trackers, waiting
from torchconformal.features import Custom

from .streams import assert_equal, noisy, regressor, scale_of

VERSION_3 = Path(__file__).parents[1] / "fixtures" / "version3"
IDS = [7, "7", "new", 2**62 + 1, 0.5, date(2024, 1, 1), ("north", 3), ("north", "3"), (3, "north"), b"\xff", None]


def test_one_id_is_one_id_whatever_is_beside_it():
    alone = [Keys.of("ids", [each]).numbers[0] for each in IDS]
    assert len(set(alone)) == len(IDS)
    for first in range(len(IDS)):
        for second in range(len(IDS)):
            assert Keys.of("ids", [IDS[first], IDS[second]]).numbers == [alone[first], alone[second]]
    for together in (IDS, tuple(IDS), pd.Series(IDS, dtype=object)):
        assert Keys.of("ids", together).numbers == as_clusters(together, len(IDS)).tolist() == alone
        assert as_membership(together).tolist() == alone


def test_an_outer_tuple_is_one_id_a_row_and_a_multi_index_is_tuples():
    assert Keys.of("series", ("north", 3)).numbers == [*Keys.of("series", "north").numbers, 3]
    pairs = [("north", 3), ("south", 3), ("north", 4)]
    index = pd.MultiIndex.from_tuples(pairs)
    assert Keys.of("ids", index).numbers == Keys.of("ids", pairs).numbers == as_clusters(index, 3).tolist()
    assert Keys.of("ids", np.array([b"a", b"b"])).numbers == Keys.of("ids", ["a", "b"]).numbers


def test_a_series_learns_alike_alone_and_among_names():
    (x, y), alone, mixed = noisy(2, noise=9), regressor().online(), regressor().online()
    alone(x[:1], series=7)
    alone.update(y[:1])
    mixed(x, series=[7, "new"])
    mixed.update(y)
    assert_equal(mixed(x, series=7), alone(x, series=7))


def test_numbers_that_format_3_stored_among_names_keep_their_keys():
    """The files were written by that release, with the ids [7, "new"] as groups, series and sample ids."""
    x, y, expected = torch.load(VERSION_3 / "mixed-ids.answer.pt", weights_only=True)
    online, ids = tc.load(VERSION_3 / "mixed-ids.state-of-online.pt", nn.Identity()), [7, "new"]
    online.update(y, sample_ids=ids)
    torch.testing.assert_close(tuple(online(x, series=ids, groups=ids)), expected)


def test_a_label_for_a_row_that_was_dropped_does_not_cost_the_others(monkeypatch):
    monkeypatch.setattr(waiting, "MAX_ROWS", 10)
    monkeypatch.setattr(waiting, "REMEMBERED_IDS", 2)
    online, (x, y) = regressor().online(), noisy(30)
    online(x[:10], sample_ids=range(10))
    for start in (10, 20):
        with pytest.warns(tc.CalibrationWarning, match="oldest were dropped"):
            online(x[start : start + 10], sample_ids=range(start, start + 10))
    with pytest.warns(tc.CalibrationWarning, match="1 of the sample ids are unknown, the first being '0'"):
        online.update(y[[0, *range(20, 30)]], [0, *range(20, 30)])
    assert (online.status.labelled, online.status.waiting) == (10, 0)


def test_a_correction_is_noticed_after_a_restart(tmp_path):
    online, (x, y) = regressor(features=None).online(), noisy(3)
    online(x, sample_ids=list("abc"))
    online.update(y, list("abc"))
    online.save(tmp_path / "file")
    with pytest.warns(tc.CalibrationWarning, match="1 of these rows have had another truth"):
        tc.load(tmp_path / "file", regressor().model).update([y[0, 0], 99], ["a", "b"])


def test_the_state_outlives_a_change_of_the_weights(tmp_path):
    model, x = nn.Linear(2, 1).requires_grad_(False), torch.randn(200, 2)
    online = (
        tc.ConformalRegressor(model, features=None).calibrate([(x, model(x) + 0.01 * torch.randn(200, 1))]).online()
    )
    online(x)
    model.weight += 0.1
    online.update(model(x))
    online.save(tmp_path / "file")
    loaded = tc.load(tmp_path / "file", model, allow_changed_weights=True)
    assert loaded.status.labelled == 200
    assert "weights were cast or changed" in loaded.guarantee
    assert "weights were cast or changed" not in online.guarantee


def test_a_backtest_copies_only_the_series_that_it_serves(monkeypatch):
    online, (x, y) = regressor().online(), noisy(1000, noise=3)
    online(x, series=range(1000))
    online.update(y)
    before, copies, copy = online(x[:10], series=range(10)), [], trackers.Tracker.copy
    monkeypatch.setattr(trackers.Tracker, "copy", lambda tracker: copies.append(1) or copy(tracker))
    online.replay([(x[:10], y[:10], range(10))], series=2)
    assert 0 < len(copies) <= 10
    assert_equal(online(x[:10], series=range(10)), before)


def test_a_series_can_be_forgotten():
    online, (x, y) = regressor().online(), noisy(4, noise=9)
    online(x, series=["old", "kept"] * 2, sample_ids=range(4))
    online.update(y[:2], range(2))
    kept = online(x, series="kept", sample_ids=range(4, 8))
    online.forget(["old", "never seen"])
    assert online.status.waiting == 5
    online.update(y[2:3], [2])
    assert_equal(online(x, series="old"), regressor().online()(x))
    assert_equal(online(x, series="kept"), kept)


@pytest.mark.slow
def test_waiting_rows_are_counted_at_about_the_memory_that_they_take():
    online, x = regressor().online(), noisy(20_000)[0]
    online(x[:600])
    tracemalloc.start()
    online(x, sample_ids=range(10**6, 10**6 + len(x)))
    taken = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert online._state.waiting._bytes == pytest.approx(taken, rel=0.25)


def test_a_save_lets_other_threads_serve_and_holds_one_moment(monkeypatch, tmp_path):
    online, (x, y), pack = regressor(2, features=None, joint=True).online(), noisy(4, 2, noise=9), waiting._packed
    online(x, sample_ids=range(4))
    online.update(y.index_fill(1, torch.tensor(1), torch.nan))
    before = online.get_extra_state()

    def update_meanwhile(rows):
        thread = threading.Thread(target=online.update, args=(y, range(4)), daemon=True)
        thread.start()
        thread.join(30)
        assert not thread.is_alive()
        return pack(rows)

    monkeypatch.setattr(waiting, "_packed", update_meanwhile)
    assert torch.equal(online.get_extra_state(), before)
    assert online.status.waiting == 0


def test_a_duration_is_one_id_whichever_library_it_comes_from():
    index = pd.to_timedelta([1, 36], unit="h")
    forms = [index, list(index), np.array([1, 36], dtype="timedelta64[h]"), list(index.to_pytimedelta())]
    (numbers,) = {tuple(Keys.of("ids", form).numbers) for form in forms}
    assert len(set(numbers)) == 2


@pytest.mark.parametrize("ids", [np.array([1, 2], dtype="timedelta64[h]"), [2**70, 2**71], [1, "b"]])
def test_ids_that_version_3_stored_as_numpys_text_are_found(ids):
    texts = np.array(ids).astype(str)
    stored = [int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], signed=True) for text in texts]
    assert Keys.of("ids", ids).as_text(stored).numbers == stored
    assert as_membership(ids, numbers_as_text=True).tolist() == stored


@pytest.mark.parametrize("ids", [[("a", 1), ("b", 2, 3)], [("a", 1), "b"], [("a", 1), ("b", 2)], [b"\xff", b"a"]])
def test_ids_that_version_3_refused_work_in_a_state_that_it_saved(ids):
    assert Keys.of("ids", ids).as_text([]).numbers == Keys.of("ids", ids).numbers


@pytest.mark.parametrize("collection", [set, lambda names: dict.fromkeys(names).keys()])
def test_after_forgetting_some_series_a_mistyped_id_is_still_an_error(collection):
    online, (x, y) = regressor().online(), noisy(3)
    online(x, sample_ids=[1, 2, 3], series=["a", "b", "c"])
    online.forget(collection(["a", "b"]))
    assert online.status.waiting == 1
    with pytest.raises(ValueError, match="is unknown"):
        online.update(y[1:], sample_ids=[3, 4])


def test_an_empty_call_can_be_answered():
    online, (x, y) = regressor().online(), noisy(3)
    for rows in (slice(0), slice(3), slice(0)):
        online(x[rows])
        online.update(y[rows])
    assert online.status.labelled == 3


def test_recent_joint_coverage_is_that_of_the_latest_rows_when_their_truth_comes_in_parts(tmp_path):
    online, (x, y) = regressor(4, joint=True).online(), noisy(900, 4, noise=1.5)
    is_covered = online(x, sample_ids=range(900)).covers(y).all(1).double()
    for step in range(4):
        online.update(y.where(torch.arange(4) == step, torch.nan), sample_ids=range(900))
        online.save(tmp_path / "state.pt")
        online = tc.load(tmp_path / "state.pt", regressor().model, features=Custom(scale_of))
    assert online.status.coverage == pytest.approx(is_covered.mean())
    assert online.status.recent_coverage == pytest.approx(is_covered[-500:].mean())


@pytest.mark.parametrize("joint", [False, True])
def test_a_range_does_not_let_broken_rows_earn_credit(joint):
    x, y = noisy(400, 2, noise=2.0)
    x[::2, :2] = torch.nan
    served = []
    for rows in (slice(None), slice(1, None, 2)):
        online = regressor(2, joint=joint, target_range=(-50, 50)).online()
        served.append(online.replay([(x[rows], y[rows])]))
    assert (served[0].upper[::2] == 50).all()
    assert torch.allclose(served[0].upper[1::2], served[1].upper)
