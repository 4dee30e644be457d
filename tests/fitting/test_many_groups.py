"""Many disjoint groups travel as one column of their numbers, and are fitted in time that follows the rows."""

import numpy as np
import pytest
import torch
from scipy.stats import norm
from torch import nn

import torchconformal as tc
from torchconformal._api.predictors.base import server_of
from torchconformal.features import Custom, Groups, _supplied

from ..memory import peak_bytes
from ..models import classifier, labelled
from ..oracles import Z, binomial_margin, mean_margin, optimal_loss, pinball_loss

GROUPS = 200


class Zero(nn.Module):
    def forward(self, x):
        return 0 * x[:, 0]


def spread_of(x, group):
    return (0.2 + 3 * (group % GROUPS) / GROUPS) * (1 + x[:, 0].abs() / 2)


def sample(rows, groups=GROUPS):
    """The ids are large, negative and far apart, as hashes of names are."""
    x, number = torch.randn(groups * rows, 2), torch.randperm(groups * rows) % groups
    return x, spread_of(x, number) * torch.randn(len(x)), (number - 50) * GROUPS**7 + number


@pytest.mark.parametrize("options", [{}, {"delta": 0.3}, {"weights": lambda batch: 1 + (batch[0][:, 1] > 0)}])
def test_alone_they_give_what_indicators_give(options, monkeypatch):
    batch, (x, y, group) = sample(80), sample(2)
    group[:3] = torch.tensor([-(2**62), 12345, 2**62])

    def served():
        predictor = tc.ConformalRegressor(Zero(), features=Groups(), **options).calibrate([batch])
        return *predictor(x, groups=group), predictor.p_values(x, groups=group, targets=y), predictor.calibration

    *numbered, calibration = served()
    monkeypatch.setattr(_supplied, "MAX_INDICATORS", GROUPS)
    *expected, expected_calibration = served()
    assert calibration == expected_calibration
    torch.testing.assert_close(numbered, expected, rtol=0, atol=0)
    assert numbered[1].isinf().tolist()[:4] == [True, True, True, False]


@pytest.mark.parametrize("correction", ["auto", "loo"])
@pytest.mark.slow
def test_beside_auto_easy_and_hard_groups_are_both_covered(correction, tmp_path):
    predictor = tc.ConformalRegressor(Zero(), features=["auto", Groups()], correction=correction)
    predictor.calibrate([sample(60)]).save(tmp_path / "file")
    x, _, group = sample(50)
    upper = tc.load(tmp_path / "file", Zero())(x, groups=group).upper
    order = (group % GROUPS).argsort()
    coverage = (2 * norm.cdf(upper / spread_of(x, group)) - 1)[order].reshape(4, GROUPS // 4, -1).mean(2)
    for quarter in coverage:  # of the groups, from the least noisy
        assert quarter.mean() > 0.9 - mean_margin(quarter)
    assert upper[order].view(4, -1).mean(1).diff().min() > 0


def test_backfitting_comes_near_the_optimum_of_highs():
    x, y, group = sample(20, groups=140)
    features = [Custom(torch.abs), Groups()]
    predictor = tc.ConformalRegressor(Zero(), features=features, correction="loo").calibrate([(x, y, group)])
    conformalizer = server_of(predictor).conformalizer
    number = group.unique(return_inverse=True)[1]
    head = conformalizer.levels[0].rules[0].head(torch.cat([x.abs(), number[:, None]], 1).double())
    loss = pinball_loss((y.abs() - head + predictor.calibration.shift).numpy(), 0.9)
    best = optimal_loss(np.column_stack([x.abs(), np.eye(140)[number]]), y.abs().double().numpy(), 0.9)
    assert best * (1 - 1e-9) <= loss < 1.01 * best


def test_the_holdout_proof_and_its_p_values_hold():
    predictor = tc.ConformalRegressor(Zero(), features=[Custom(torch.abs), Groups()], correction="holdout")
    x, y, group = sample(20)
    predictor.calibrate([sample(40)])
    is_covered, p = predictor(x, groups=group).covers(y), predictor.p_values(x, groups=group, targets=y)
    assert is_covered[p > 0.1].all()
    assert abs((p > 0.1).double().mean() - 0.9) < binomial_margin(0.9, len(y), 20 * GROUPS)


@pytest.mark.parametrize("others", [[], ["auto"]])
def test_groups_that_are_too_small_get_infinite_intervals(others):
    x, y, group = sample(40)
    y, names = torch.stack([y, y], 1), np.array([f"shop {number}" for number in (group % GROUPS).tolist()])
    names[0] = "kiosk"
    y[(names == "shop 7").nonzero()[0][3:], 1] = torch.nan
    model = nn.Linear(2, 2)
    with pytest.warns(tc.CalibrationWarning) as caught:
        predictor = tc.ConformalRegressor(model, features=[*others, Groups()]).calibrate([(x, y, names)])
    assert [each.category for each in caught].count(tc.CalibrationWarning) == 2
    assert "groups kiosk" in str(caught[0].message)
    is_infinite = predictor(x[:4], groups=["kiosk", "shop 7", "shop 8", "new"]).upper.isinf()
    assert is_infinite.tolist() == [[True, True], [False, True], [False, False], [True, True]]


@pytest.mark.slow
def test_with_classes_two_partitions_and_in_an_exported_graph():
    def bins(column):
        return Groups(lambda x: (x[:, column] * 1000).long() % 150)

    predictor = tc.ConformalClassifier(classifier(), features=["auto", bins(0), bins(1)], by_class=True)
    predictor.calibrate([labelled(9000)])
    x, y = labelled(5000)
    is_covered = predictor(x).covers(y).double()
    for label in range(5):
        count = int((y == label).sum())
        assert is_covered[y == label].mean() > 0.9 - Z * (0.09 * 2 / count) ** 0.5
    program = torch.export.export(predictor, (x[:4].clone(),), dynamic_shapes={"args": ({0: torch.export.Dim("b")},)})
    assert torch.equal(program.module()(x).mask, predictor(x).mask)


@pytest.mark.parametrize("others", [[], ["auto"]])
@pytest.mark.slow
def test_memory_follows_the_rows(others):
    def peak(groups):
        x, y = labelled(40 * groups)
        predictor = tc.ConformalClassifier(classifier(), features=[*others, Groups()])
        return peak_bytes(lambda: predictor.calibrate([(x, y, torch.arange(len(x)) % groups)]))

    assert peak(1000) < 5 * 1.2 * peak(200)
