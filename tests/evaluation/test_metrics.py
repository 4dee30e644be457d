import math
import pickle

import pytest
import torch
from torchmetrics import MetricCollection

import torchconformal as tc
from torchconformal import metrics

NAN, INF = math.nan, math.inf
MASK = torch.tensor([[1, 0, 0], [0, 0, 0], [1, 1, 1], [0, 1, 1], [1, 1, 1]]).bool()
SETS, LABELS = tc.LabelSets(MASK, torch.zeros(5), torch.zeros(5, 3)), torch.tensor([0, 0, 1, 0, -100])
INTERVALS = tc.Intervals(torch.tensor([0, 0, 5, -INF]), torch.tensor([2, 4, 5, INF]), torch.zeros(4))
TARGETS = torch.tensor([2.0, 5, 4, 1e30])
FINITE = tc.Intervals(*(field[:3] for field in INTERVALS)), TARGETS[:3]
TWO_TARGETS = tc.Intervals(*(field.view(2, 2) for field in INTERVALS)), TARGETS.view(2, 2)


@pytest.mark.parametrize(
    ("metric", "arguments", "expected"),
    [
        (metrics.Coverage(), (SETS, LABELS), 0.5),
        (metrics.Coverage(), (INTERVALS, TARGETS[:, None]), 0.5),
        (metrics.Coverage(), TWO_TARGETS, 0.5),
        (metrics.MeanSize(), (SETS, LABELS), 1.5),
        (metrics.MeanSize(), FINITE, 2),
        (metrics.EmptyShare(), (SETS, LABELS), 0.25),
        (metrics.FullShare(), (SETS, LABELS), 0.25),
        (metrics.ClassCoverage(3), (SETS, LABELS), [1 / 3, 1, NAN]),
        (metrics.GroupCoverage(3), (SETS, LABELS, torch.tensor([0, 1, 1, 1, 2])), [1, 1 / 3, NAN]),
        (metrics.GroupCoverage(3), (SETS, LABELS, MASK), [1, 0.5, 0.5]),
        (metrics.GroupCoverage(2), (*TWO_TARGETS, torch.tensor([1, 1])), [NAN, 0.5]),
        (metrics.SizeStratifiedCoverage([1, 2]), (SETS, LABELS), [0.5, 0, 1]),
        (metrics.SizeStratifiedCoverage([3]), (INTERVALS, TARGETS), [0.5, 0.5]),
        (metrics.IntervalScore(0.1), FINITE, (2 + 24 + 20) / 3),
        (metrics.IntervalScore(0.1), (INTERVALS, TARGETS), INF),
    ],
)
def test_by_hand_in_two_batches_across_a_pickle_and_a_cast(metric, arguments, expected):
    def part(rows):
        sets, *others = arguments
        return type(sets)(*(field[rows] for field in sets)), *(column[rows] for column in others)

    metric.update(*part(slice(1)))
    metric = pickle.loads(pickle.dumps(metric)).half()
    metric.update(*part(slice(1, None)))
    assert metric.compute().tolist() == pytest.approx(expected, nan_ok=True)


def test_infinite_and_empty_shares_stand_beside_the_size():
    summary = {name: value.item() for name, value in metrics.summary()(INTERVALS, TARGETS).items()}
    assert summary == {"coverage": 0.5, "mean_size": INF, "empty_share": 0.25, "full_share": 0.25}


def test_a_collection_keeps_apart_metrics_that_agree_at_first():
    collection = MetricCollection([metrics.EmptyShare(), metrics.FullShare()])
    for row in (0, 1):
        collection.update(tc.LabelSets(*(field[row, None] for field in SETS)), LABELS[row, None])
    assert {name: value.item() for name, value in collection.compute().items()} == {"EmptyShare": 0.5, "FullShare": 0}


def test_a_collection_keeps_apart_one_metric_at_two_levels():
    collection = MetricCollection({"a": metrics.IntervalScore(0.1), "b": metrics.IntervalScore(0.5)})
    for row in (0, 1):
        collection.update(tc.Intervals(*(field[row, None] for field in INTERVALS)), TARGETS[row, None])
    assert {name: value.item() for name, value in collection.compute().items()} == {"a": 13, "b": 5}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.Coverage()(MASK, LABELS), "LabelSets or Intervals"),
        (lambda: metrics.ClassCoverage(4)(SETS, LABELS), "that many classes"),
        (lambda: metrics.GroupCoverage(2)(SETS, LABELS, torch.arange(5)), r"ids in 0\.\.1"),
        (lambda: metrics.IntervalScore()(SETS, LABELS), "needs Intervals"),
        (lambda: metrics.SizeStratifiedCoverage([2, 1]), "must increase"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
