"""P-values: against their definition, against the sets, and for validity."""

import math

import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal.features import Groups

from ..conformance.entries import SETS
from ..models import CLASSES, calibrated, classifier, labelled, share
from ..oracles import binomial_margin, mean_margin


def by_definition(calibration_scores, scores):
    return (1 + (calibration_scores >= scores[..., None]).sum(-1).double()) / (1 + len(calibration_scores))


def noisy(n, targets=1):
    x = torch.randn(n, targets).double()
    return x, x + x.exp() / 3 * torch.randn(n, targets)


def regressor(batch, **options):
    return tc.ConformalRegressor(nn.Identity(), **options).calibrate([batch])


@pytest.mark.parametrize("by_class", [False, True])
def test_a_static_classifier_follows_the_definition(by_class):
    logits, y, new = torch.randn(300, 3).double(), torch.arange(300) % 3, torch.randn(200, 3).double()
    logits[torch.arange(300), y] += 1
    p = calibrated(nn.Identity(), logits, y, features=None, by_class=by_class).p_values(new)
    true = -logits.log_softmax(1)[torch.arange(300), y]
    for label in range(3):
        expected = by_definition(true[y == label] if by_class else true, -new.log_softmax(1)[:, label])
        torch.testing.assert_close(p[:, label], expected)


def test_disjoint_groups_follow_the_definition():
    (x, y), (new_x, new_y), groups = noisy(300), noisy(90), torch.arange(300) % 3
    p = regressor((x, y, groups), features=Groups()).p_values(new_x, targets=new_y, groups=groups[:90] + 1)
    for group in (1, 2):
        rows = groups[:90] + 1 == group
        expected = by_definition((y - x).abs()[groups == group, 0], (new_y - new_x).abs()[rows, 0])
        torch.testing.assert_close(p[rows], expected)
    assert (p[groups[:90] == 2] == 1).all()  # of a group that calibration did not see


@pytest.mark.slow
def test_what_is_stored_is_bounded_and_rounds_up(tmp_path):
    (x, y), (new_x, new_y) = noisy(300_000), noisy(300)
    regressor((x, y), features=None).save(tmp_path / "large.pt")
    assert (tmp_path / "large.pt").stat().st_size < 150_000
    p = tc.load(tmp_path / "large.pt", nn.Identity()).p_values(new_x, targets=new_y)
    ratio = p / by_definition((y - x).abs()[:, 0], (new_y - new_x).abs()[:, 0])
    assert ((ratio > 1 - 1e-12) & (ratio < 1.003)).all()


@pytest.mark.parametrize(
    "options",
    [
        {"features": None},
        {"features": None, "score": "topk"},
        {"features": None, "score": "aps"},
        {"features": None, "by_class": True},
        {"correction": "holdout"},
        {"correction": "holdout", "score": "raps"},
        {"correction": "holdout", "by_class": True},
        {"correction": "holdout", "floor": 0.8},
        {"delta": 0.1},
        {"correction": "holdout", "alpha": [0.1, 0.3]},
        {"features": None, "weights": lambda batch: batch[0][:, 0].exp().clamp(max=3)},
        {"features": None, "clusters": lambda batch: (100 * batch[0][:, 0]).long()},
    ],
)
@pytest.mark.slow
def test_labels_p_values_agree_with_the_sets_and_are_valid(options):
    predictor, (x, y) = calibrated(classifier(), *labelled(4000), **options), labelled(4000)
    before, sets = predictor.p_values(x), predictor(x)
    later_sets, after = predictor(x), predictor.p_values(x)
    assert before.shape == (4000, CLASSES)
    assert later_sets.mask[after > 0.1].all()
    assert sets.mask[before > 0.1].all()
    if options == {"features": None}:
        assert torch.equal(sets.mask, before > 0.1)
    true = predictor.p_values(x, targets=y)
    assert options.get("score") in ("aps", "raps") or torch.equal(true, before[torch.arange(4000), y])
    for level in (0.02, 0.1, 0.5) if not {"weights", "clusters"} & options.keys() else ():
        assert share(true <= level) <= level + binomial_margin(level, 2000, 4000)


@pytest.mark.parametrize("options", [{}, {"score": "signed"}, {"side": "upper"}, {"joint": True}])
@pytest.mark.parametrize("method", [{"features": None}, {"correction": "holdout"}])
@pytest.mark.slow
def test_targets_p_values_agree_with_the_intervals_and_are_uniform(options, method):
    predictor, (x, y) = regressor(noisy(2000, 2), **options, **method), noisy(4000, 2)
    p = predictor.p_values(x, targets=y)
    assert predictor(x).covers(y)[p > 0.1].all()
    for level in (0.02, 0.1, 0.5):
        margin = binomial_margin(level, 1000, 4000)
        # Twice the smaller of two sides' p-values is exact only while a target cannot be extreme on both.
        least = level / 2 if "score" in options and level == 0.5 else level
        assert least - margin < share(p[:, 1] <= level) < level + margin
    y[0, 0] = math.nan
    assert predictor.p_values(x, targets=y).isnan().nonzero().tolist() == [[0, 0]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchconformal.CalibrationWarning")
def test_held_out_p_values_are_valid_on_average_over_small_calibrations():
    levels, rates = torch.tensor([0.1, 0.25, 0.5]), []
    for seed in range(200):
        predictor = regressor(noisy(60), features=tc.features.Custom(torch.exp), correction="holdout", seed=seed)
        x, y = noisy(200)
        rates.append((predictor.p_values(x, targets=y)[:, None] <= levels).double().mean(0))
    rates = torch.stack(rates).numpy()
    assert (rates.mean(0) <= levels.numpy() + mean_margin(rates)).all()


def test_held_out_p_values_adapt_to_the_input():
    x = torch.tensor([[-1.5], [1.5]]).double()
    easy, hard = regressor(noisy(3000), correction="holdout").p_values(x, targets=x + 1)
    assert easy < 0.1 < hard


@pytest.mark.parametrize("kind", ["tokens", "pixels", "tags", "masks", "depth"])
def test_positions_and_several_labels(kind):
    model, (x, y) = SETS[kind].build()
    predictor = SETS[kind].predictor(model, features=None).calibrate([(x, y)])
    sets, true = predictor(x[:20]), predictor.p_values(x[:20], targets=y[:20])
    assert true.shape == y[:20].shape
    if kind == "depth":
        assert torch.equal(sets.covers(y[:20]), true > 0.1)
    else:
        p = predictor.p_values(x[:20])
        assert sets.mask[p > 0.1].all()
        assert share(sets.mask != (p > 0.1)) < 1e-3  # a score may be rounded onto its threshold


def test_the_errors_give_options_that_work():
    batch = noisy(500)
    for options, advice in (({}, "correction='holdout'"), ({"features": None, "delta": 0.9}, "without delta")):
        with pytest.raises(ValueError, match=advice):
            regressor(batch, **options).p_values(batch[0], targets=batch[1])
    predictor = regressor(batch, correction="holdout")
    with pytest.raises(ValueError, match="targets=y"):
        predictor.p_values(batch[0])
    assert predictor.p_values(batch[0], targets=batch[1]).shape == (500,)


def test_a_repeated_input_gets_fresh_draws():
    logits = torch.tensor([[2.0, 0.0]]).expand(1000, 2)
    y = torch.distributions.Categorical(logits=logits).sample()
    predictor = calibrated(nn.Identity(), logits, y, score="aps", features=None)
    p = torch.cat([predictor.p_values(logits[:1], targets=label) for label in y[:300]])
    assert share(p <= 0.3) == pytest.approx(0.3, abs=binomial_margin(0.3, 1000, 300))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("cap", [0.3, 0.7])  # which float32 rounds up, and down
def test_targets_at_the_end_of_their_range_are_possible(cap, dtype):
    x = torch.full((200, 1), cap - 0.01)
    y = (x.to(dtype) + 0.1 * torch.randn(200, 1)).clamp(max=cap)
    predictor, is_capped = regressor((x, y), features=None, target_range=(None, cap)), y[:, 0] == cap
    assert predictor(x).covers(y)[is_capped].all()
    assert predictor.online()(x).covers(y)[is_capped].all()
    assert (predictor.p_values(x, targets=y)[is_capped] > 0.1).all()
    assert (predictor.p_values(x, targets=y + 1) == 0).all()
