"""Several alphas from one pass."""

import pickle

import pytest
import torch
from torch import nn

import torchconformal as tc

from ..models import classifier, labelled, share
from ..oracles import binomial_margin

ALPHAS = [0.1, 0.05, 0.11]


@pytest.mark.parametrize("options", [{}, {"score": "aps"}, {"by_class": True}, {"correction": "holdout"}])
@pytest.mark.slow
def test_sets_nest_and_each_level_covers(options):
    (x, y), one_pass = labelled(5000), iter([labelled(3000)])
    predictor = tc.ConformalClassifier(classifier(), ALPHAS, **options).calibrate(one_pass)
    served = predictor(x)
    small, middle, large = (predictor.at(alpha)(x) for alpha in (0.11, 0.1, 0.05))
    assert torch.equal(served.mask, middle.mask)
    assert (small.mask <= middle.mask).all()
    assert (middle.mask <= large.mask).all()
    assert share(large.covers(y)) > 0.95 - binomial_margin(0.95, 1500, 5000)
    assert share(large.sizes()) > share(middle.sizes())


@pytest.mark.parametrize("score", ["absolute", "cqr"])
@pytest.mark.slow
def test_intervals_nest(score):
    x = torch.randn(2000, 2).sort(1).values
    output = 3 * x if score == "cqr" else x[:, 0]
    predictor = tc.ConformalRegressor(nn.Identity(), ALPHAS, score=score).calibrate(
        [(output, x[:, 0] * torch.randn(2000))]
    )
    inner, outer = predictor.at(0.11)(output), predictor(output)
    assert ((outer.lower <= inner.lower) & (inner.upper <= outer.upper)).all()


@pytest.mark.filterwarnings("ignore:This is data that the predictor was calibrated on")
def test_the_levels_are_stored_together_and_share_the_model(tmp_path, batch):
    model = classifier()
    predictor = tc.ConformalClassifier(model, ALPHAS, features=None).calibrate([batch])
    strict = predictor.at(0.05)
    assert (predictor.alpha, strict.alpha) == (0.1, 0.05)
    assert "at least 95%" in strict.calibration.guarantee
    assert tc.audit(strict, [batch]).alpha == 0.05

    predictor.save(tmp_path / "all"), strict.save(tmp_path / "strict")
    expected = tc.ConformalClassifier(model, 0.05, features=None).calibrate([batch])(batch[0])
    for same in (
        tc.load(tmp_path / "all", model).at(0.05),
        tc.load(tmp_path / "strict", model),
        pickle.loads(pickle.dumps(strict)),
    ):
        torch.testing.assert_close(same(batch[0]), expected)
    with pytest.raises(ValueError, match=r"only for \[0.1, 0.05, 0.11\]"):
        predictor.at(0.2)
    model[0].weight.data += 1
    with pytest.raises(tc.StaleCalibrationError):
        strict(batch[0])


@pytest.mark.parametrize("others", [[], ["auto"]])
def test_a_group_is_infinite_only_at_the_levels_for_which_it_is_too_small(others):
    x, features = torch.randn(1000), [*others, tc.features.Groups()]
    with pytest.warns(tc.CalibrationWarning, match="Too few"):
        predictor = tc.ConformalRegressor(nn.Identity(), [0.1, 0.01], features=features).calibrate(
            [(x, x + torch.randn(1000), torch.arange(1000) < 60)]
        )
    assert [bool(predictor.at(alpha)(x[:1], groups=[1]).sizes().isinf()) for alpha in (0.1, 0.01)] == [False, True]
