import copy
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.stats import binom

import torchconformal as tc
from torchconformal._fitting import linear

from ..models import share
from ..oracles import binomial_margin, highs, mean_margin, with_intercept

CORRECTIONS = ["none", "naive", "scaling", "loo", "holdout", "full"]


def sample(n, p=3):
    features = torch.rand(n, p).double()
    return features, torch.randn(n).abs() * (1 + 3 * features[:, 0])


@pytest.mark.parametrize(
    ("n", "alpha", "rank"), [(19, 0.1, 18), (9, 0.7, 3), (19, 1 - 0.9, 18), (19, np.float32(0.1), 18)]
)
@pytest.mark.parametrize("features", [None, "no columns", "constant"])
def test_static_threshold_is_the_exact_order_statistic(n, alpha, rank, features):
    features = {None: None, "no columns": torch.empty(n, 0), "constant": torch.full((n, 2), 0.1)}[features]
    head = tc.fit_threshold(features, torch.randperm(n) + 1, alpha)
    assert (head(features) == rank).all()
    assert (head.calibration.rank, head.calibration.correction) == (1, "order-statistic")


@pytest.mark.slow
def test_more_scores_than_torch_quantile_takes():
    n = 2**24 + 1
    assert tc.fit_threshold(None, torch.arange(1, n + 1))() == -(-9 * (n + 1) // 10)


@pytest.mark.parametrize(
    ("n", "options", "needed"), [(8, {}, 9), (28, {"delta": 0.05}, 29), (15, {"correction": "holdout"}, 18)]
)
def test_too_few_samples_give_an_infinite_threshold(n, options, needed):
    features, scores = sample(n, p=1)
    with pytest.warns(tc.CalibrationWarning, match=f"{needed} are needed"):
        head = tc.fit_threshold(features, scores, **options)
    assert head(features).isposinf().all()
    assert "of no use" in head.calibration.guarantee


@pytest.mark.parametrize(
    ("correction", "level"), [("none", 0.1), ("naive", 1.01 * 0.1 - 0.01), ("scaling", (0.1 - 0.005) / 0.99)]
)
def test_level_corrections_use_the_rank(correction, level):
    features, scores = sample(400)
    padded = torch.column_stack([features, features[:, 0], torch.zeros(400), torch.ones(400)])
    head = tc.fit_threshold(padded, scores, correction=correction)
    assert (head.calibration.rank, head.calibration.level) == (4, pytest.approx(level))
    design = with_intercept(features.numpy())
    np.testing.assert_allclose(head(padded), design @ highs(design, scores.numpy(), 1 - level), atol=1e-4)


@pytest.mark.parametrize(("correction", "n"), [("naive", 36), ("scaling", 20)])
def test_an_undefined_level_names_the_remedies(correction, n):
    with pytest.raises(ValueError, match=f"needs more than {n} samples.*'loo' or 'holdout'"):
        tc.fit_threshold(*sample(n), correction=correction)


@pytest.mark.parametrize("solver", ["lp", "minibatch"])
@pytest.mark.slow
def test_holdout_has_the_exact_coverage_even_when_the_fit_is_poor(solver, monkeypatch):
    monkeypatch.setattr("torchconformal._solvers.minibatch.MIN_STEPS", 1)
    draws, coverage = np.random.default_rng(0), []
    for trial in range(300):
        features, scores = draws.standard_normal((258, 12)), np.sort(draws.exponential(size=58))
        head = tc.fit_threshold(
            features[:58], draws.permutation(scores), solver=solver, correction="holdout", seed=trial
        )
        coverage.append(np.mean(1 - np.exp(-head(features[58:]).numpy().clip(min=0))))
    held_out = np.arange(59)  # each of the 58 rows tosses a coin, and m rows cover ceil(0.9 (m + 1)) / (m + 1)
    exact = binom.pmf(held_out, 58, 0.5) @ (np.ceil(9 * (held_out + 1) / 10) / (held_out + 1))
    assert abs(np.mean(coverage) - exact) < mean_margin(coverage)


def test_holdout_is_not_fooled_by_sorted_data():
    scores = torch.rand(4000).sort().values
    head = tc.fit_threshold(torch.randn(4000, 1), scores, correction="holdout")
    assert abs(head(torch.zeros(1, 1)).item() - 0.9) < binomial_margin(0.9, 2000)


def test_auto_chooses_as_documented(monkeypatch):
    features, scores = sample(300)
    assert tc.fit_threshold(features, scores).calibration.correction == "loo"
    for options in ({"delta": 0.1}, {"solver": "minibatch"}):
        assert tc.fit_threshold(features, scores, **options).calibration.correction == "holdout"
    monkeypatch.setattr(linear, "MAX_LOO_RANK", 3)
    assert tc.fit_threshold(features, scores).calibration.correction == "holdout"


def test_disjoint_groups_get_an_order_statistic_each():
    features = np.repeat([[1, 0], [0, 1], [0, 0]], [19, 29, 9], axis=0)
    head = tc.fit_threshold(features, np.concatenate([np.arange(1, n + 1) for n in (19, 29, 9)]))
    assert head([[1, 0], [0, 1], [0, 0], [1, 1], [0.5, 0]]).tolist() == [18, 27, 9, math.inf, math.inf]


@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("is_tied", [False, True])
@pytest.mark.slow
def test_scale_and_shift_change_no_set(correction, is_tied):
    features, scores = sample(1500)
    if is_tied:
        features, scores = (features > 0.5).double(), scores.round()

    def covered(scores):
        return scores[500:] <= tc.fit_threshold(features[:500], scores[:500], correction=correction)(features[500:])

    for changed in (scores * 1e-6, scores * 1e6, scores + 1e6):
        assert torch.equal(covered(changed), covered(scores))


@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_an_atom_on_the_fit_stays_in_the_set(correction, dtype):
    """95% of the scores equal a feature, as the smallest score does for an accurate classifier."""
    features = torch.rand(3000, 4).to(dtype)
    is_atom = torch.rand(3000) < 0.95
    scores = torch.where(is_atom, features[:, 0], features[:, 0] + 1)
    threshold = tc.fit_threshold(features[:1500], scores[:1500], correction=correction)(features[1500:])
    assert torch.equal(scores[1500:] <= threshold, is_atom[1500:])


@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("value", [0.0, 1e-20, 3e8])
def test_constant_scores_are_covered(correction, value):
    features = torch.randn(400, 3)
    threshold = tc.fit_threshold(features[:200], np.full(200, value), correction=correction)(features[200:])
    assert (threshold >= value).all()
    assert (threshold <= value + 1e-12 * max(value, 1)).all()


def test_outliers_and_infinite_scores_do_not_loosen_the_threshold():
    features, scores = sample(1000)
    expected = tc.fit_threshold(features, scores)
    highest = (scores - expected(features)).argmax()
    torch.testing.assert_close(
        tc.fit_threshold(features, scores.index_fill(0, highest, 1e20))(features), expected(features), atol=1e-5, rtol=0
    )
    with pytest.warns(tc.CalibrationWarning, match="1 of 1000 calibration scores are infinite"):
        head = tc.fit_threshold(features, scores.index_fill(0, highest, math.inf))
    torch.testing.assert_close(head(features), expected(features), atol=1e-5, rtol=0)


@pytest.mark.parametrize("correction", [*CORRECTIONS, "full-randomized"])
def test_a_group_with_many_infinite_scores_gets_an_infinite_threshold(correction):
    member = (torch.arange(2000) % 4 == 0).double()
    scores = torch.rand(2000).masked_fill((member == 1) & (torch.rand(2000) < 0.3), math.inf)
    with pytest.warns(tc.CalibrationWarning, match="scores are infinite"):
        head = tc.fit_threshold(member, scores, correction=correction)
    assert head([0.0, 1.0]).isposinf().tolist() == [False, True]


def test_a_rank_too_high_for_the_sample():
    features, scores = sample(40, p=100)
    with pytest.raises(ValueError, match=r"rank 40, too high.*fewer features"):
        tc.fit_threshold(features, scores, correction="loo")
    with pytest.warns(tc.CalibrationWarning, match="coverage may fall well short"):
        tc.fit_threshold(features[:, :20], scores, correction="none")
    with pytest.warns(tc.CalibrationWarning, match="sets will be large"):
        assert tc.fit_threshold(features, scores).calibration.correction == "holdout"


@pytest.mark.parametrize("correction", ["loo", "full"])
def test_head_survives_casts_copies_and_state_dicts(correction):
    features, scores = sample(300)
    head = tc.fit_threshold(features, 1e5 * scores, correction=correction)
    expected = head(features)
    assert share(1e5 * scores <= expected) >= 0.9
    other = tc.fit_threshold(None, scores)
    other.load_state_dict(head.state_dict())
    for same in (copy.deepcopy(head).half(), other):
        assert torch.equal(same(features), expected)
    assert head(torch.tensor([[math.nan, 0, 0], [-math.inf, 0, 0]])).isposinf().all()
    with pytest.raises(ValueError, match="must be B x 3"):
        head(features[:, :2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"alpha": alpha}, "alpha must be.*0.1 asks for 90%") for alpha in (0, 1, 90, math.nan, "0.1")],
        ({"correction": "lo"}, "Unknown correction 'lo'. Choose one of"),
        ({"solver": "sgd"}, "Unknown solver"),
        ({"solver": "minibatch", "correction": "loo"}, "needs the exact solver"),
        *[
            ({"delta": 0.1, "correction": name}, "Use correction='auto' or 'holdout'")
            for name in ("loo", "full", "none")
        ],
        ({"delta": 1}, "delta must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tc.fit_threshold(*sample(50), **options)


def test_nan_scores():
    with pytest.raises(ValueError, match="2 of 4 rows, first in row 1"):
        tc.fit_threshold(None, [1, math.nan, math.nan, 2])


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak memory")
@pytest.mark.slow
def test_memory_stays_linear_for_the_full_method():
    """One 50,000 x 50,000 matrix would take 2.5 GB as booleans."""
    program = """
import re, torch, torchconformal as tc
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) // 1024
x, y = torch.randn(100_000, 4), torch.rand(100_000)
before = peak()
assert tc.fit_threshold(x[:50_000], y[:50_000], correction="full")(x[50_000:]).isfinite().all()
print(peak() - before)
"""
    assert int(subprocess.check_output([sys.executable, "-c", program])) < 300
