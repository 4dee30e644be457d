"""Full conformal thresholds beside MAPIE's conditional conformal regressor. Neither time includes calibration."""

import statistics
import sys
from collections.abc import Iterator

import numpy as np
from sklearn.dummy import DummyRegressor

import torchconformal as tc

from .timing import Row, on_all_and_one, sample, seconds, speedup

ROWS = QUERIES = 10_000
# MAPIE solves queries one by one, so a sample of them gives its time for each.
PEER_QUERIES = 200


def beside_mapie() -> Iterator[Row]:
    for d in (11, 33):
        yield from compare(d)


def compare(d: int) -> Iterator[Row]:
    try:
        from mapie.conditional_conformal_prediction import ConditionalSplitConformalRegressor
    except ImportError:
        print("Skipping MAPIE: pip install mapie cvxpy", file=sys.stderr)
        return
    (features, scores), queries = sample(ROWS, d), sample(QUERIES, d, seed=1)[0]
    head = tc.fit_threshold(features, scores, correction="full")
    zero = DummyRegressor(strategy="constant", constant=0).fit(features, scores)
    peer = ConditionalSplitConformalRegressor(lambda x: np.column_stack([np.ones(len(x)), x]), zero)
    peer.conformalize(features, scores)
    np.testing.assert_allclose(peer.predict_interval(queries[:5])[1][:, 1, 0], head(queries[:5]), rtol=0.02)

    ours = [each / QUERIES for each in on_all_and_one(lambda: head(queries), repeats=7)]
    (theirs,) = seconds(lambda: peer.predict_interval(queries[:PEER_QUERIES]), repeats=1)
    work = f"Full conformal, {ROWS:,} x {d}"
    yield speedup(f"{work}, a query of {QUERIES:,}", ours, "MAPIE", theirs / PEER_QUERIES)
    if d == 11:
        alone = [
            statistics.mean(
                seconds(lambda row=row, call=call: call(row), repeats=1)[0] for row in queries[:PEER_QUERIES, None]
            )
            for call in (head, peer.predict_interval)
        ]
        yield speedup(f"{work}, a single query", alone[:1], "MAPIE", alone[1])
