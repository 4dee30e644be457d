"""The claims of selectors and rankers, each measured over many calibrations on a large pool of fresh data."""

import numpy as np
import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal.features import Groups

from ..oracles import binomial_margin, mean_margin
from ..ranking.lists import lists

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchconformal.CalibrationWarning")]

TRIALS, POOL = 60, 30_000


def assert_within(excess, delta):
    """`excess` is by how much each calibration was worse than its claim."""
    excess, pool_error = np.array(excess), binomial_margin(0.1, POOL / 3)
    if delta is None:
        assert excess.mean() <= mean_margin(excess) + pool_error
    else:
        assert np.mean(excess > 0) <= delta + binomial_margin(delta, len(excess))


def classified(n):
    logits, group = 3 * torch.randn(n, 3), torch.arange(n) % 2
    return logits, torch.distributions.Categorical(logits=logits / (1 + group[:, None])).sample(), group


@pytest.mark.parametrize("delta", [0.1, None])
@pytest.mark.parametrize("split", [{}, {"groups": Groups()}], ids=lambda each: "".join(each))
@pytest.mark.parametrize("limit", ["max_error", "max_miss"])
def test_a_selectors_claims(limit, split, delta):
    (logits, y, group), excess = classified(POOL), {}
    is_right = logits.argmax(1) == y
    cells = {"overall": 0 * y, "groups": group}
    for _ in range(TRIALS):
        selector = tc.ConformalSelector(nn.Identity(), **{limit: 0.1}, delta=delta, **split).calibrate(
            [classified(3000)]
        )
        accepted = selector(logits, **({"groups": group} if "groups" in split else {})).accepted
        *limits, expected = selector.calibration.claims
        excess.setdefault("share", []).append(expected.bound - float(accepted.double().mean()))
        among, is_bad = (accepted, ~is_right) if limit == "max_error" else (is_right, ~accepted)
        for claim in limits:
            assert (
                claim.is_proved
                == selector.calibration.guarantee.startswith("Proved")
                == bool(delta or limit == "max_miss")
            )
            cell = cells[claim.where]
            rates = (cell.bincount((among & is_bad).double()) / cell.bincount(among.double())).nan_to_num(0)
            excess.setdefault(claim.where, []).append(float(rates.max() if delta else rates.mean()) - claim.bound)
    shares = excess.pop("share")
    assert abs(np.mean(shares)) < mean_margin(shares) + binomial_margin(0.5, POOL)
    assert len(excess) == 1 + bool(split)
    for each in excess.values():
        assert_within(each, delta)


RANKERS = [{}, {"delta": 0.1}, {"features": "auto"}, {"features": "auto", "delta": 0.1}, {"clusters": 2}]


@pytest.mark.parametrize(
    ("unanswerable", "options"), [(0.05, each) for each in RANKERS] + [(0.0, RANKERS[1]), (0.0, RANKERS[3])], ids=str
)
def test_a_rankers_claims(unanswerable, options):
    (scores, right), excess = lists(POOL, unanswerable=unanswerable), {}
    hardest = scores.softmax(1).amax(1).argsort()[: POOL // 3]
    for _ in range(TRIALS):
        copies = 3 if "clusters" in options else 1
        batch = [column.repeat_interleave(copies, 0) for column in (*lists(1200, 12, unanswerable), torch.arange(1200))]
        predictor = tc.ConformalRanker(nn.Identity(), **options).calibrate([batch])
        hits = predictor(scores).hits(right).double()
        found = {"coverage overall": hits, "coverage hard inputs": hits[hardest], "ceiling overall": right >= 0}
        for claim in predictor.calibration.claims:
            if (name := f"{claim.quantity} {claim.where}") in found:
                excess.setdefault(name, []).append(claim.bound - float(found[name].double().mean()))
    assert ("ceiling overall" in excess) == bool(unanswerable)
    assert_within(excess.pop("coverage overall"), options.get("delta"))
    for each in excess.values():
        assert_within(each, None)
