"""Upper confidence bounds on how common events truly are, from the calibration's counts.

The data chose the histograms' edges, so those bounds are statements on order statistics: see `docs/algorithms.md`.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaincinv

from ..._calibration.data_summaries import BINS, EDGE_WINDOW

# Of the edges' budget, this share is for the counts that they have without ties, and the rest for any count.
LIKELY_SHARE = 0.9


def share_bounds(hits: np.ndarray, trials: int, failure: float) -> np.ndarray:
    """Clopper and Pearson's. Each is too low with a chance of `failure`."""
    return np.where(hits < trials, 1 - betaincinv((trials - hits).clip(min=1), hits + 1, failure), 1)


def tails_of(counts: np.ndarray) -> np.ndarray:
    """From S histograms to S x 2 x BINS: how many samples are below each edge, and how many above."""
    below = counts.cumsum(1)
    return np.stack([below[:, :-1], below[:, -1:] - below[:, :-1]], axis=1)


def edge_bounds(counts: np.ndarray, edges: list[int], failure: float) -> np.ndarray:
    """S x 2 x edges: on the shares below and above those. With a chance of `1 - failure`, they all hold."""
    samples, hits = int(counts[0].sum()), tails_of(counts)[..., edges]
    likely = _likely_tails(samples)[:, edges]
    loose = share_bounds(hits, samples, (1 - LIKELY_SHARE) * failure / (2 * len(counts) * samples))
    tight = share_bounds(likely, samples, LIKELY_SHARE * failure / hits.size)
    return np.where(hits <= likely, np.minimum(tight, loose), loose)


def mean_bounds(counts: np.ndarray, failure: float) -> np.ndarray:
    """S x 2: the same for the mean of those shares over all edges. Ties can leave a bound of 1."""
    samples = int(counts[0].sum())
    likely = _likely_tails(samples)
    bounds = [_mean_of_order_statistics(each, samples, failure / (2 * len(counts))) for each in likely]
    return np.where((tails_of(counts) <= likely).all(2), bounds, 1)


def _likely_tails(samples: int) -> np.ndarray:
    """2 x BINS. Without ties, an edge lies among the values of its window."""
    first = np.arange(BINS) * max(1, samples - EDGE_WINDOW + 1) // BINS
    return np.stack([first + EDGE_WINDOW - 1, samples - first])


def _mean_of_order_statistics(below: np.ndarray, samples: int, failure: float) -> float:
    """Chernoff's bound on the mean of the uniform order statistics that have these counts of samples below them."""
    weights = (np.arange(samples + 1)[:, None] <= below).mean(1)  # of each gap between neighbours
    tilt = min(0.9, math.sqrt(-2 * math.log(failure) / (samples + 1) / max(weights.var(), 1e-9)))

    def spare(bound: float) -> float:
        return float(np.log1p(tilt * (bound - weights)).sum()) + math.log(failure)

    return float(brentq(spare, 0, 1)) if spare(1) > 0 else 1.0
