import json
import math

import numpy as np
import pytest
import torch
from scipy.stats import binomtest
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchconformal as tc
from torchconformal._core.origin import Origin
from torchconformal._monitoring.audit import searches
from torchconformal._monitoring.audit.statistics import estimate
from torchconformal.features import Groups

from ..models import classifier, in_batches, labelled, share
from ..oracles import binomial_margin


def exact_predictor(**options):
    """Its interval is [-0.9, 0.9] whatever the input, so it covers exactly 90% of targets uniform on [-1, 1]."""
    model = nn.Linear(8, 1)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    batch = torch.zeros(1999, 8), torch.arange(1, 2000) / 2000, torch.arange(1999)
    return tc.ConformalRegressor(model, features=None, **options).calibrate([batch])


def uniform(n):
    return torch.randn(n, 8), 2 * torch.rand(n) - 1


def test_every_figure_matches_a_direct_count():
    predictor, (x, y) = tc.ConformalClassifier(classifier()).calibrate([labelled(1000)]), labelled(1000)
    report = tc.audit(predictor, in_batches(x, y), groups=lambda x: (x[:, 0] > 0).long())
    sets = predictor(x)
    covered, order = sets.covers(y), sets.logits.double().softmax(1).amax(1).argsort()
    assert (report.n, report.coverage, report.mean_size) == (1000, share(covered), share(sets.sizes()))
    assert (report.empty_share, report.full_share) == (share(sets.sizes() == 0), share(sets.sizes() == 5))
    members = {
        "confidence": order.split(100),
        "class": [y == k for k in range(5)],
        "group": [x[:, 0] <= 0, x[:, 0] > 0],
    }
    for kind, parts in members.items():
        for row, member in zip(report.of_kind(kind), parts, strict=True):
            interval = binomtest(int(covered[member].sum()), len(covered[member])).proportion_ci(0.95, "exact")
            expected = len(covered[member]), share(covered[member]), *interval, share(sets.sizes()[member])
            assert row[2:7] == pytest.approx(expected)
    assert [row.n for row in report.of_kind("slice")] == [200] * 20


@pytest.mark.slow
def test_flags_a_planted_group_and_no_other():
    x, y = uniform(4000)
    group = torch.arange(4000) % 20
    report = tc.audit(exact_predictor(), [(x, torch.where(group == 7, 1.25 * y, y))], groups=group)
    assert [row.name for row in report.undercovered if row.kind == "group"] == ["7"]
    assert "UNDERCOVERED" in next(line for line in str(report).splitlines() if line.split()[:2] == ["group", "7"])


@pytest.mark.slow
def test_the_slab_finds_what_nobody_named():
    x, y = uniform(6000)
    is_hard = x @ torch.ones(8) / 8**0.5 > 1.28
    (slab,) = tc.audit(exact_predictor(), [(x, torch.where(is_hard, 1.6 * y, y))]).of_kind("slab")
    assert slab.is_undercovered
    assert slab.coverage < 0.75  # it is 0.56 within the planted slab, and 0.87 overall


@pytest.mark.slow
def test_stays_quiet_at_its_false_alarm_rate(monkeypatch):
    monkeypatch.setattr(searches, "SLAB_DIRECTIONS", 30)
    monkeypatch.setattr("torchconformal._fitting.difficulty.training.MAX_STEPS", 3)
    predictor, trials = exact_predictor(), 400
    reports = [tc.audit(predictor, [uniform(600)], groups=lambda x: x > 0, seed=seed) for seed in range(trials)]
    assert share(torch.tensor([bool(report.undercovered) for report in reports])) < 0.05 + binomial_margin(0.05, trials)
    for kind in ("slab", "learned"):  # the two that search for a shortfall
        rows = [report.of_kind(kind)[0] for report in reports]
        n = sum(row.n for row in rows)
        assert abs(sum(row.n * row.coverage for row in rows) / n - 0.9) < binomial_margin(0.9, n)


@pytest.mark.slow
def test_groups_in_every_form():
    x, y = uniform(200)
    ids = (x[:, 0] > 0).long()

    def rows(groups, predictor=None):
        report = tc.audit(predictor or exact_predictor(), in_batches(x, y, ids, size=64), groups=groups)
        return [(row.name, row.n) for row in report.of_kind("group")]

    low, high = int((ids == 0).sum()), int(ids.sum())
    for groups in (ids, ids.tolist(), ids[:, None] == torch.arange(2), lambda x: x[:, 0] > 0, Groups()):
        assert rows(groups) == [("0", low), ("1", high)]
    assert rows({"high": ids.bool().numpy(), "side": ids}) == [("high", high), ("side 0", low), ("side 1", high)]
    own = tc.ConformalRegressor(nn.Linear(8, 1), features=Groups()).calibrate([(x + 1, y, ids)])
    assert rows(None, own) == [("0", low), ("1", high)]


def test_several_targets_ignored_labels_and_a_single_row():
    y = torch.randn(300, 2)
    predictor = tc.ConformalRegressor(nn.Identity()).calibrate([(torch.zeros(300, 2), y)])
    report = tc.audit(predictor, [(torch.zeros(300, 2), y * torch.tensor([1, 3]))])
    assert [(row.name, row.is_undercovered) for row in report.of_kind("overall")] == [
        ("target 0: all", False),
        ("target 1: all", True),
    ]
    x, labels = labelled(3)
    predictor = tc.ConformalClassifier(classifier()).calibrate([labelled(100)])
    assert tc.audit(predictor, [(x, labels.index_fill(0, torch.arange(2), -100))], groups=[5, 6, 7]).n == 1


def test_names_stay_text():
    name = "<script>$a^$\n\x1b[2J"
    report = tc.audit(exact_predictor(), [uniform(100)], groups={name: torch.ones(100, dtype=torch.bool)})
    assert "<script>" not in report._repr_html_()
    assert "&lt;script&gt;" in report._repr_html_()
    assert r"<script>$a^$\n\x1b[2J" in str(report)
    assert name in [row["name"] for row in json.loads(json.dumps(report.to_dict()))["rows"]]
    report.plot().canvas.draw()  # as a formula, the name would not parse


def test_bad_input():
    predictor, (x, y) = exact_predictor(), uniform(10)
    for arguments, options, message in [
        ((nn.Linear(8, 1), [(x, y)]), {}, "calibrated predictor"),
        ((predictor, []), {}, "nothing to audit"),
        ((predictor, [(x, y * math.inf)]), {}, "infinity"),
        ((predictor, [(x, y * math.nan)]), {}, "every target NaN"),
        ((predictor, [(x, y)]), {"groups": [0, 1]}, "groups has 2 rows"),
        ((predictor, DataLoader(TensorDataset(x, y), shuffle=True)), {"groups": [0] * 10}, "shuffle=False"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            tc.audit(*arguments, **options)
    predictor.model.bias.data += 1
    with pytest.raises(tc.StaleCalibrationError):
        tc.audit(predictor, [(x, y)])


@pytest.mark.slow
def test_the_learner_finds_what_no_slice_does():
    x, y = uniform(6000)
    is_hard = x[:, :2].prod(1).abs() > 1.5
    report = tc.audit(exact_predictor(), [(x, torch.where(is_hard, 2 * y, y))])
    (learned,) = report.of_kind("learned")
    assert learned.is_undercovered
    assert learned.upper < min(row.coverage for row in report.of_kind("slice"))


def clustered(count):
    """Clusters of 1 to 60 rows that share their input and, but for a little noise, their target."""
    cluster = torch.arange(count).repeat_interleave(1 + (60 * torch.rand(count) ** 3).long())
    x, y = uniform(count)
    return x[cluster], (y[cluster] + 0.05 * torch.randn(len(cluster)) + 1) % 2 - 1, cluster


@pytest.mark.slow
def test_stays_quiet_on_clusters_and_counts_them(monkeypatch):
    monkeypatch.setattr(searches, "SLAB_DIRECTIONS", 5)
    monkeypatch.setattr("torchconformal._fitting.difficulty.training.MAX_STEPS", 3)
    predictor, trials = exact_predictor(clusters=2), 60
    reports = [tc.audit(predictor, [clustered(200)], seed=seed) for seed in range(trials)]
    assert np.mean([bool(report.undercovered) for report in reports]) < 0.05 + binomial_margin(0.05, trials)
    assert np.mean([bool(tc.audit(exact_predictor(), [clustered(200)]).undercovered) for _ in range(10)]) > 0.5
    assert "on 200 clusters" in str(reports[0])
    x, y, cluster = clustered(400)
    assert tc.audit(predictor, [(x, 1.2 * y, cluster)]).of_kind("overall")[0].is_undercovered


@pytest.mark.parametrize("spread", [0.2, 20], ids=["all or nothing", "alike"])
@pytest.mark.slow
def test_intervals_and_p_values_for_clusters_are_valid(spread):
    trials, sampling = (
        400,
        Origin(torch.arange(40), cluster=torch.arange(40), importance=torch.linspace(1, 2, 40).double()),
    )
    shares = torch.distributions.Beta(0.9 * spread, 0.1 * spread).sample((trials, 40)).double()
    estimates = [estimate(covered, sampling, 0.9, 0.05) for covered in shares]
    assert np.mean([not each.lower <= 0.9 <= each.upper for each in estimates]) < 0.05 + binomial_margin(0.05, trials)
    assert np.mean([each.p_value < 0.05 for each in estimates]) < 0.05 + binomial_margin(0.05, trials)


@pytest.mark.slow
def test_the_verdict_says_what_is_weakest_and_what_mends_it():
    x, y = uniform(4000)
    assert tc.audit(exact_predictor(), [(x, 0.98 * y)]).verdict.startswith("The promise is kept. Coverage 0.9")
    assert "not kept" in tc.audit(exact_predictor(), [(x, 1.1 * y)]).verdict
    is_rural = torch.arange(4000) < 200
    verdict = tc.audit(
        exact_predictor(), [(x, torch.where(is_rural, 1.5, 0.95) * y)], groups={"rural": is_rural}
    ).verdict
    assert all(part in verdict for part in ("kept overall, but", "Weakest: group rural", "Groups("))

    logits = 2 * torch.randn(6000, 3)
    batch = logits - torch.tensor([3, 0, 0]), torch.distributions.Categorical(logits=logits).sample()
    report = tc.audit(
        tc.ConformalClassifier(nn.Identity(), features=None).calibrate([batch]), [(batch[0] + 1e-3, batch[1])]
    )
    assert report.of_kind("class")[0].is_undercovered
    assert "by_class=True" in report.verdict
    assert "least confident tenth" in str(report)
    assert report.of_kind("confidence")[0].name == "decile 1"


@pytest.mark.slow
def test_with_a_floor_hard_inputs_are_held_to_the_floor():
    x = torch.rand(10_000)
    y = x + (3 * x).exp() * torch.randn(10_000)
    predictor = tc.ConformalRegressor(nn.Identity(), floor=0.8).calibrate([(x[:5000], y[:5000])])
    hardest = tc.audit(predictor, [(x[5000:], y[5000:])]).of_kind("prediction")[-1]
    assert hardest.upper < 0.9
    assert not hardest.is_undercovered
