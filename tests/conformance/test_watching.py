"""Every predictor can be monitored from a file, and every selector follows drift."""

import math
import pickle

import pytest
import torch

import torchconformal as tc

from .entries import ENTRIES, for_each_entry

SELECTORS = {name: entry for name, entry in ENTRIES.items() if entry.selects}


def days(entry, model, count, rows=100):
    """Each has clusters of its own."""
    torch.manual_seed(1)
    for day in range(count):
        x, y, *others = entry.world.draw(model, rows)
        yield (x, y, others[0] + (day + 1) * 10_000, *others[1:]) if "clusters" in entry.options else (x, y)


@for_each_entry()
def test_a_monitor_is_quiet_then_sees_other_inputs_and_restarts_exactly(entry, tmp_path):
    model, _ = entry.build()
    entry.calibrated().save(tmp_path / "predictor")
    monitor = tc.Monitor(tc.load(tmp_path / "predictor", model), false_alarm=0.001)
    batches = list(days(entry, model, 6, rows=200))
    for batch in batches[:3]:
        monitor.update([batch])
        if not entry.gives_chances:
            monitor.update_labelled([batch])
    assert not monitor.status.is_alarmed
    monitor.save(tmp_path / "monitor")
    monitors = [monitor, tc.load(tmp_path / "monitor", model), pickle.loads(pickle.dumps(monitor))]
    for x, y, *others in batches[3:]:
        first, *rest = (each.update([(3 * x + 2, y, *others)]).to_dict() for each in monitors)
        assert rest == [first] * 2
    assert (monitor.status.inputs_changed_since, monitor.status.is_promise_broken) == (4, False)


@for_each_entry()
def test_a_monitor_counts_losses_as_the_audit_does(entry):
    predictor, model = entry.calibrated(), entry.build()[0]
    (batch,) = days(entry, model, 1, rows=entry.rows)
    if entry.gives_chances:
        with pytest.raises(TypeError, match="promises no fixed rate"):
            tc.Monitor(predictor).update_labelled([batch])
        return
    status, report = tc.Monitor(predictor).update_labelled([batch]), tc.audit(predictor, [batch])
    name = "miss_rate" if "max_miss" in entry.options else "error_rate"
    expected = getattr(report, name) if entry.selects else 1 - report.coverage
    expected = report.rows[0].rate if entry.detects else expected  # that of its limit
    # Weights are capped, and a sample's targets share its weight. Either moves the rate by less than its error.
    is_exact = entry.selects or entry.detects or (batch[1].ndim == 1 and "weights" not in entry.options)
    assert status.rate == pytest.approx(expected, abs=1e-9 if is_exact else math.sqrt(0.09 / status.labelled))
    assert status.labelled == report.n


@pytest.mark.parametrize("entry", SELECTORS.values(), ids=SELECTORS)
@pytest.mark.filterwarnings("ignore::torchconformal.CalibrationWarning")
def test_an_online_selector_keeps_its_bound_when_the_model_turns_bad(entry, tmp_path):
    selector, model = entry.calibrated(), entry.build()[0]
    ((x, y),) = days(entry, model, 1, rows=1500)
    x, online = x[torch.randperm(len(x))], selector.online()  # the answers are now as good as random
    assert torch.equal(selector.online()(x).accepted, selector(x).accepted)
    replayed, served = online.replay([(x, y)], every=10), []
    for day, (rows, truth) in enumerate(zip(x.split(10), y.split(10), strict=True)):
        served.append(online(rows).accepted)
        if day == 50:
            online.save(tmp_path / "file")
            online = tc.load(tmp_path / "file", model)
        online.update(truth)
    assert torch.equal(torch.cat(served), replayed.accepted)
    losses = entry.losses(replayed, y)[:, 0]
    assert online.status.rate == pytest.approx(float(losses.nanmean()))
    cells = replayed.prediction if "by_prediction" in entry.options else torch.zeros(len(x))
    for cell in cells.unique():
        assert (losses[cells == cell] - entry.limit).nansum() <= 3 + 0.15 * math.sqrt((cells == cell).sum()) + 2 * 10
