"""The state of a service: late and bad updates, series, restarts, threads and limits."""

import copy
import io
import math
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchconformal as tc
from torchconformal._monitoring.online import waiting

from ..conformance.entries import SETS
from ..lightning.modules import FRESH, HELD_OUT, Module, loader, trainer
from ..models import tokens
from .streams import (
    FirstColumns,
    assert_equal,
    classifier,
    guessed,
    joined,
    noisy,
    one_by_one,
    regressor,
    scale_of,
)

CASES = {
    "regressor": lambda n: (regressor(), *noisy(n, bias=1)),
    "forecast": lambda n: (regressor(3), *noisy(n, 3, noise=2)),
    "joint": lambda n: (regressor(3, joint=True), *noisy(n, 3, noise=2)),
    "random sets": lambda n: (classifier(score="aps"), *guessed(n, 0.3)),
    "by class": lambda n: (classifier(by_class=True), *guessed(n, 0.3)),
}


def bytes_of(online):
    return online.get_extra_state().numpy().tobytes()


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=4)
@given(st.lists(st.integers(1, 6), min_size=3, max_size=3), st.integers(1, 5), st.integers(1, 30))
@pytest.mark.slow
def test_replay_equals_the_loop_of_calls_and_updates(case, delays, every, batch_size):
    predictor, x, y = CASES[case](30)
    online, y, results = predictor.online(), y.double().view(30, -1), []
    delay = torch.tensor(delays[: y.shape[1]])
    replayed = online.replay(list(zip(x.split(batch_size), y.split(batch_size), strict=True)), delay, every)
    for time in range(len(x)):
        if time:
            is_known = torch.arange(time)[:, None] <= time - time % every - delay
            online.update(y[:time].masked_fill(~is_known, math.nan), range(time))
        results.append(online(x[time : time + 1], sample_ids=[time]))
    assert_equal(replayed, joined(results))


def through_file(online, predictor, folder):
    online.save(folder / "online.pt")
    features = predictor._options.maps if isinstance(predictor.model, FirstColumns) else None
    return tc.load(folder / "online.pt", predictor.model, features=features and list(features))


def through_state_dict(online, predictor, folder):
    buffer, fresh = io.BytesIO(), predictor.online(recenter=False)
    torch.save(online.state_dict(), buffer)
    fresh.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    return fresh


RESTARTS = [through_file, through_state_dict, lambda online, *_: pickle.loads(pickle.dumps(online))]


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=4)
@given(st.sampled_from(RESTARTS), st.integers(0, 2**31))
@pytest.mark.slow
def test_a_restart_at_any_moment_changes_nothing(tmp_path_factory, case, restart, seed):
    predictor, x, y = CASES[case](40)

    def run(stop):
        draws, online, results = np.random.default_rng(seed), predictor.online(), []
        for step in range(20):
            online = restart(online, predictor, tmp_path_factory.mktemp("state")) if step == stop else online
            served = 4 * (step // 2)
            if step % 2 == 0:
                ids = range(served, served + 4) if step % 4 == 0 else None
                results.append(online(x[served : served + 4], sample_ids=ids, series=draws.choice(["a", "b"], 4)))
            elif step % 4 == 3:
                online.update(y[served : served + 4])
            else:
                ids = draws.choice([each for each in range(served + 4) if each % 8 < 4], 3)
                truth = y[ids].double()
                online.update(truth.masked_fill(torch.tensor(draws.random(truth.shape) < 0.3), math.nan), ids)
        return joined(results), str(online.status)

    (expected, status), (actual, restarted_status) = run(None), run(seed % 20)
    assert all(map(torch.equal, actual, expected))
    assert restarted_status == status


@pytest.mark.slow
@pytest.mark.parametrize("kind", SETS)
def test_every_kind_is_saved_with_its_waiting_rows(kind, tmp_path):
    model, (x, y, *_) = SETS[kind].build()
    online = SETS[kind].calibrated().online()
    online(x[:8], sample_ids=range(8))
    online.save(tmp_path / "online.pt")
    loaded = tc.load(tmp_path / "online.pt", model)
    for each in (online, loaded):
        each.update(y[8:16], range(8))
    assert all(map(torch.equal, loaded(x[:8]), online(x[:8])))
    assert loaded.status.labelled > 0


def test_each_series_adapts_as_if_it_were_alone():
    (x, y), online = noisy(60, noise=3), regressor().online()
    names = ["first"] * 20 + ["first", "later"] * 20
    results = []
    for row, truth, name in zip(x.split(1), y.split(1), names, strict=True):
        results.append(online(row, series=name))
        online.update(truth)
    for name in set(names):
        rows = torch.tensor([each == name for each in names])
        assert_equal([field[rows] for field in joined(results)], one_by_one(regressor().online(), x[rows], y[rows]))
    assert_equal(regressor().online().replay([(x, y, names)], series=2), joined(results))


START = datetime(2024, 1, 1)


@pytest.mark.parametrize(
    ("served", "answered"),
    [
        (torch.tensor([7, 8]), [8.0, 7.0]),
        ([0.25, 0.5], np.array([0.5, 0.25])),
        ([1, 2**64 - 1], np.array([2**64 - 1, 1], dtype=np.uint64)),
        ([pd.Timestamp(1), pd.Timestamp(2)], pd.to_datetime([2, 1])),
        (["a", "b"], pd.Series(["b", "a"])),
        (pd.date_range(START, periods=2), [START + timedelta(1), START]),
        (np.array(["2024-01-01", "2024-01-02"], dtype="datetime64[D]"), pd.date_range(START, periods=2)[::-1]),
    ],
)
def test_ids_may_be_numbers_strings_or_times(served, answered):
    x, online = noisy(2, 2)[0], regressor(2).online()
    x[1] += 100
    online(x, sample_ids=served)
    online.update(x[:, :2].flip(0).numpy(), answered)
    assert (online.status.coverage, online.status.waiting) == (1, 0)


def test_a_target_counts_once():
    (x, y), online = noisy(3, 2), regressor(2).online()
    online(x, sample_ids=[1, 2, 3])
    online.update(y.index_fill(1, torch.tensor(1), math.nan))
    assert (online.status.labelled, online.status.waiting) == (3, 3)
    online.update(y[[0, 0, 1, 2]], [1, 1, 2, 3])
    online.update(y.float(), [1, 2, 3])
    for ids in ([1, 2, 3], None):
        with pytest.warns(tc.CalibrationWarning, match="3 of these rows have had another truth"):
            online.update(y + 100, ids)
    assert (online.status.labelled, online.status.waiting) == (6, 0)


def test_the_ignored_label_means_not_yet():
    logits, online = guessed(3)[0], classifier(ignore_index=255).online()
    online(logits)
    online.update(torch.tensor([255, 1, 255], dtype=torch.uint8))
    online.update([math.nan, math.nan, 2])
    assert (online.status.labelled, online.status.waiting) == (2, 1)
    online(logits)
    online.update(torch.eye(3, 6).index_fill(0, torch.tensor(1), math.nan))
    assert (online.status.labelled, online.status.waiting) == (4, 1)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda online: online.update([0.0, 0.0]), "3 rows of the last call"),
        (lambda online: online.update([0.0, 0.0], ["a", "b", "c"]), "3 sample ids"),
        (lambda online: online.update(torch.zeros(3, 2)), "Expected targets of shape 3 x 1"),
        (lambda online: online.update([0.0, 0.0], ["a", "z"]), "'z' is unknown"),
        (lambda online: online.update([0.0, 0.0, math.inf]), "infinite"),
        (lambda online: online.update([0.0, 0.0, 10.0]), "outside target_range"),
        (lambda online: online(noisy(2)[0], sample_ids=["d", "a"], series="new"), "'a' is given twice, or"),
        (lambda online: online(noisy(2)[0], sample_ids=["d", "d"]), "'d' is given twice"),
        (lambda online: online(noisy(2)[0], sample_ids=["d"]), "one value for each of the 2 rows"),
        (lambda online: online(noisy(2)[0], sample_ids=[1, math.nan]), "NaN"),
        (lambda online: online(noisy(2)[0], series=torch.ones(2, 2)), "list of tuples"),
        (lambda online: online.replay([noisy(2)], delay=0), "at least 1"),
        (lambda online: online.replay([noisy(2)], delay=[1, 2]), "does not broadcast"),
        (lambda online: online.replay([]), "nothing to replay"),
        (lambda online: tc.audit(online, [noisy(2)]), "online.status"),
    ],
)
def test_a_bad_call_is_a_clear_error_and_changes_nothing(action, message):
    online = regressor(target_range=(-9, 9)).online()
    online(noisy(3)[0], sample_ids=["a", "b", "c"])
    before = bytes_of(online)
    with pytest.raises((ValueError, TypeError), match=message):
        action(online)
    assert bytes_of(online) == before


def test_a_bad_label_changes_nothing():
    online = classifier().online()
    with pytest.raises(ValueError, match="Call online"):
        online.update([0])
    online(guessed(2)[0])
    before = bytes_of(online)
    with pytest.raises(ValueError, match="outside the range"):
        online.update([0, 6])
    assert bytes_of(online) == before


def test_an_empty_batch_is_served():
    assert regressor().online()(noisy(0)[0]).lower.shape == (0,)
    assert classifier().online()(guessed(1)[0][:0]).mask.shape == (0, 6)


def test_the_predictor_and_the_state_are_left_alone():
    predictor, (logits, y) = copy.deepcopy(classifier(score="aps")), guessed(50)
    twin, online = copy.deepcopy(predictor), predictor.online()
    one_by_one(online, logits, y)
    before = bytes_of(online)
    online.replay([(logits, y)])
    assert_equal(predictor(logits), twin(logits))
    predictor.calibrate([guessed(500)])
    assert bytes_of(online) == before


def test_threads_answer_their_own_rows():
    online, barrier = regressor().online(), threading.Barrier(4)

    def work(number):
        x = noisy(1)[0] + torch.tensor([1000.0 * number, 0])
        for _ in range(20):
            online(x)
            barrier.wait(timeout=60)
            online.update(x[:, 0])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert (online.status.served, online.status.labelled, online.status.coverage) == (80, 80, 1)


def test_workers_may_take_turns():
    online, draws, workers = regressor().online(), np.random.default_rng(0), [ThreadPoolExecutor(1) for _ in range(3)]
    x = noisy(30)[0] + torch.arange(30)[:, None] * torch.tensor([100, 0])
    for row in x.split(1):
        workers[draws.integers(3)].submit(online, row).result()
        workers[draws.integers(3)].submit(online.update, row[:, 0]).result()
    assert (online.status.labelled, online.status.coverage) == (30, 1)

    online(x[:2])
    online.update([0, None])
    workers[0].submit(online, x[:2]).result()
    with pytest.raises(ValueError, match="Pass sample_ids"):
        online.update([0, 0])
    for worker in workers:
        worker.shutdown()


@pytest.mark.parametrize(("limit", "value"), [("MAX_ROWS", 10), ("MAX_BYTES", 8000)])
def test_past_the_limit_the_oldest_rows_are_dropped(monkeypatch, limit, value):
    monkeypatch.setattr(waiting, limit, value)
    online, (x, y) = regressor().online(), noisy(12)
    online(x[:8], sample_ids=range(8))
    with pytest.warns(tc.CalibrationWarning, match="oldest were dropped"):
        online(x[8:], sample_ids=range(8, 12))
    assert online.status.waiting == 10
    online.update(y[:2], range(2))
    assert online.status.labelled == 0
    online.update(y[2:], range(2, 12))
    assert online.status.labelled == 10


@pytest.mark.parametrize("has_ids", [True, False])
def test_memory_does_not_grow_with_time(has_ids):
    online, sizes = regressor().online(), []
    for step in range(12):
        x, y = noisy(500)
        online(x, sample_ids=range(10**6 + 500 * step, 10**6 + 500 * (step + 1)) if has_ids else None)
        if has_ids:
            online.update(y)
        sizes.append(len(bytes_of(online)))
    assert sizes[-1] <= 1.01 * sizes[2]


def test_changed_weights_are_refused(tmp_path):
    model = nn.Linear(2, 1).double()
    online, x = tc.ConformalRegressor(model, features=None).calibrate([with_own_targets(model)]).online(), noisy(1)[0]
    online.save(tmp_path / "online.pt")
    with torch.no_grad():
        model.weight += 1
    for action in (
        lambda: online(x),
        lambda: online.replay([noisy(1)]),
        lambda: tc.load(tmp_path / "online.pt", model),
    ):
        with pytest.raises(tc.StaleCalibrationError):
            action()


def with_own_targets(model):
    x = noisy(200)[0]
    return x, model(x).detach() + 0.01 * torch.randn(200, 1)


def test_it_starts_alike_from_a_saved_calibration(tmp_path):
    regressor().save(tmp_path / "calibration.pt")
    loaded = tc.load(tmp_path / "calibration.pt", FirstColumns(), features=tc.features.Custom(scale_of))
    batch = noisy(50, noise=2)
    assert_equal(loaded.online().replay([batch]), regressor().online().replay([batch]))


def test_the_full_correction_is_refused():
    with pytest.raises(ValueError, match="correction='auto'"):
        regressor(correction="full").online()


def test_the_status_tells_what_is_going_on():
    online, (x, y) = regressor().online(recenter=False), noisy(1500, noise=3)
    assert "No truth has come yet" in str(online.status)
    results = []
    for rows, truth in zip(x.split(10), y.split(10), strict=True):
        results.append(online(rows))
        online.update(truth)
    online(x[:0])
    status, intervals = online.status, joined(results)
    covered, size = intervals.covers(y).double(), intervals.sizes()
    expected = tuple(float(each.mean()) for each in (covered, covered[-500:], size, size[-500:]))
    assert (status.coverage, status.recent_coverage, status.mean_size, status.recent_mean_size) == pytest.approx(
        expected
    )
    assert status.threshold_ratio == pytest.approx(float(size[-500:].mean() / regressor()(x[-500:]).sizes().mean()))
    assert f"Coverage is {covered.mean():.3f} so far, on 1,500 labels" in str(status)
    online(100 * x[:500])
    assert status.unfamiliar_share < 0.05 < 0.9 < online.status.unfamiliar_share


def test_the_guarantee_says_what_it_leaves_out():
    online = regressor().online()
    promise, limits = online.guarantee.split("Not promised:")
    assert "in the long run, at least 90% of intervals" in promise
    assert "stretch of time" in limits
    assert "never comes" in limits
    assert "five bands" in promise
    assert "bands" not in regressor(features=None).online().guarantee
    assert online.calibration.guarantee == online.guarantee


def test_the_plot_shows_rolling_coverage_and_size():
    x, y = noisy(300)
    y[5] = math.nan
    intervals = regressor()(x)
    top, bottom = tc.plot.coverage_over_time({"$once$": intervals}, y, 100, alpha=0.1).axes
    covered = intervals.covers(y).double().masked_fill(y[:, 0].isnan(), math.nan)
    np.testing.assert_allclose(top.lines[0].get_ydata(), covered.unfold(0, 100, 1).nanmean(1))
    assert bottom.lines[0].get_ydata()[-1] == pytest.approx(float(intervals.sizes()[-100:].mean()))
    assert [text.get_text() for text in top.get_legend().get_texts()] == ["$once$", "target"]


def test_it_starts_from_the_callback():
    callback = tc.ConformalCallback()
    trainer(callback).validate(Module(), loader(HELD_OUT), verbose=False)
    batch = next(iter(loader(FRESH)))
    alone = tc.ConformalClassifier(callback.predictor.model).calibrate(loader(HELD_OUT))
    assert torch.equal(callback.predictor.online().replay([batch]).mask, alone.online().replay([batch]).mask)


def test_replay_needs_batches_of_one_length():
    online = SETS["tokens"].calibrated().online()
    with pytest.raises(ValueError, match="pad all batches"):
        online.replay([tokens(2, 6), tokens(2, 4)])
