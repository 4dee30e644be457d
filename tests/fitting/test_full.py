import math

import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

import torchconformal as tc
from torchconformal._fitting.rules.full import FullRule
from torchconformal._solvers import exact, simplex, tilted

from ..oracles import full_threshold, mean_margin, problems

pytestmark = pytest.mark.filterwarnings("ignore::torchconformal.CalibrationWarning")

ALPHAS = st.sampled_from([0.01, 0.05, 0.1, 0.3, 0.5, 0.9])


def assert_within_slack(actual, expected, scores):
    """The slack is 1e-5 of the scores' scale, and the jitter of 1e-7 grows with a query's leverage."""
    scale = np.abs(scores - np.median(scores)).mean() or 1e-9
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=3e-5 * scale)
    assert (actual >= np.asarray(expected) - 1e-6 * (scale + np.abs(np.nan_to_num(expected, posinf=0, neginf=0)))).all()


@given(problems(), ALPHAS, st.sampled_from([1e-6, 1, 1e6]))
@pytest.mark.slow
def test_agrees_with_a_fresh_lp_for_each_query(problem, alpha, scale):
    features, scores, sample = problem
    queries = np.concatenate([sample(6), features[:2]])
    expected = [full_threshold(features, scores, alpha, query) for query in queries]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tilted, "solve_with_highs", None)  # HiGHS must not be on both sides
        actual = tc.fit_threshold(features, scale * scores, alpha, correction="full")(queries).numpy() / scale
    assert_within_slack(actual, expected, scores)


@given(problems(extra_rows=(30, 150, 600)), ALPHAS)
@pytest.mark.slow
def test_randomized_agrees_with_a_fresh_lp_at_its_draw(problem, alpha):
    features, scores, _ = problem
    assume(len(scores) >= 1 / alpha)
    tilts = 1 - alpha - np.random.default_rng(len(scores)).random(8)
    expected = [full_threshold(features, scores, alpha, *query) for query in zip(features[:8], tilts, strict=True)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FullRule, "_tilts", lambda *_: torch.tensor(tilts))
        actual = tc.fit_threshold(features, scores, alpha, correction="full-randomized")(features[:8])
    assert_within_slack(actual.numpy(), expected, scores)


def test_is_the_classical_threshold_on_disjoint_groups():
    """With 19 rows, (1 - alpha)(n + 1) is whole and the optimum is flat. 8 are too few, and 9 just enough."""
    sizes = [19, 8, 9, 30]
    features = np.repeat(np.eye(4), sizes, axis=0)
    scores = np.concatenate([np.arange(1.0, size + 1) for size in sizes])
    head = tc.fit_threshold(features, scores, 0.1, correction="full")
    np.testing.assert_allclose(head(np.eye(4)), [18, math.inf, 9, 28], rtol=1e-4)


@pytest.mark.parametrize("correction", ["full", "full-randomized"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_query_outside_the_span_is_infinite(correction, dtype):
    x = torch.randn(300, 2, dtype=dtype)
    features = torch.column_stack([x, x.sum(1), torch.zeros(300), torch.full((300,), 7.0)])
    head = tc.fit_threshold(features, torch.rand(300), correction=correction)
    assert head(features).isfinite().all()
    for column in (2, 3, 4):
        strayed = features[:20].clone()
        strayed[:, column] += 1e-3
        assert head(strayed).isposinf().all()
    assert head(torch.full((1, 5), torch.nan)).isposinf().all()

    constant = tc.fit_threshold(features[:, 3:], torch.rand(300), correction=correction)
    assert constant([[0.0, 7.0], [1.0, 7.0]]).isposinf().tolist() == [False, True]


@pytest.mark.parametrize("sabotage", ["no pivots", "wrong pivots", "no basis"])
def test_what_cannot_be_verified_goes_to_highs(monkeypatch, sabotage):
    features, scores = torch.randn(80, 4).double().numpy(), torch.rand(80).double().numpy()
    if sabotage == "no basis":
        monkeypatch.setattr(exact, "_nearest_basis", lambda *_: None)
    head = tc.fit_threshold(features, scores, correction="full")
    if sabotage == "no pivots":
        monkeypatch.setattr(simplex, "PIVOTS_PER_COLUMN", 0)
        monkeypatch.setattr(simplex, "EXTRA_PIVOTS", 0)
    elif sabotage == "wrong pivots":

        def drifting(*arguments):
            pivoted = simplex.run_simplex(*arguments)
            return pivoted._replace(move=pivoted.move * 1.01)

        monkeypatch.setattr(tilted, "run_simplex", drifting)
    queries = np.concatenate([features[:6], 50 * features[:1]])
    assert_within_slack(head(queries).numpy(), [full_threshold(features, scores, 0.1, q) for q in queries], scores)


def test_chunks_change_nothing(monkeypatch):
    features, queries = torch.randn(2000, 6), torch.randn(300, 6)
    head = tc.fit_threshold(features, torch.rand(2000), correction="full")
    whole = head(queries)
    monkeypatch.setattr(tilted, "CHUNK_ELEMENTS", 500)
    torch.testing.assert_close(head(queries), whole)
    torch.testing.assert_close(head(queries[7:8]), whole[7:8])
    assert head(queries[:0]).shape == (0,)


@pytest.mark.slow
def test_coverage_in_overlapping_groups():
    """Scores are exponential, so each threshold's coverage is known exactly."""
    draws = np.random.default_rng(0)
    coverage = {"full": [], "full-randomized": []}
    for trial in range(400):
        member = draws.random((160, 4)) < [0.2, 0.3, 0.5, 0.7]
        scale = 1 + member @ [3, 1, 0, 2] + 4 * member[:, 0] * member[:, 1]
        scores = draws.exponential(scale[:60])
        for correction, trials in coverage.items():
            head = tc.fit_threshold(member[:60], scores, correction=correction, seed=trial)
            covered = 1 - np.exp(-head(member[60:]).numpy().clip(min=0) / scale[60:])
            trials.append(covered @ member[60:] / member[60:].sum(0))
    randomized, full = coverage["full-randomized"], coverage["full"]
    assert (np.abs(np.mean(randomized, 0) - 0.9) < mean_margin(randomized)).all()
    assert (np.mean(full, 0) - mean_margin(full) > 0.9).all()
