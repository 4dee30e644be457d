"""Slow, plain references that share no code with the package."""

import math

import numpy as np
from hypothesis import strategies as st
from scipy.linalg import orth
from scipy.optimize import linprog

# Statistical checks allow this many standard errors: a false alarm about once in 30,000.
Z = 4


def binomial_margin(p, *sizes):
    """For a share that carries the sampling error of samples of these sizes."""
    return Z * math.sqrt(p * (1 - p) * sum(1 / size for size in sizes))


def mean_margin(values):
    values = np.asarray(values)
    return Z * values.std(axis=0, ddof=1) / math.sqrt(len(values))


def with_intercept(features):
    return np.column_stack([np.ones(len(features)), features])


def highs(design, targets, quantile, tilt=None):
    """The theta that minimises the pinball loss minus tilt . theta, or None if there is none."""
    scale = np.abs(targets).max() or 1.0
    result = linprog(
        -targets / scale,
        A_eq=design.T,
        b_eq=np.zeros(design.shape[1]) if tilt is None else -tilt,
        bounds=(quantile - 1, quantile),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False},
    )
    assert result.status in (0, 2), result.message
    return -result.eqlin.marginals * scale if result.success else None


def pinball_loss(residual, quantile):
    return np.maximum(quantile * residual, (quantile - 1) * residual).mean()


def optimal_loss(features, targets, quantile):
    design = orth(with_intercept(features), rcond=1e-10) * math.sqrt(len(targets))
    return pinball_loss(targets - design @ highs(design, targets, quantile), quantile)


def full_threshold(features, scores, alpha, query, tilt=None):
    """By default the lowest optimum at the tilt 1 - alpha, which a tilt just below it picks out."""
    tilt = (1 - alpha) * (1 - 1e-7) if tilt is None else tilt
    row = np.append(1, query)
    theta = highs(with_intercept(features), scores, 1 - alpha, tilt * row)
    return math.copysign(math.inf, tilt) if theta is None else row @ theta


@st.composite
def problems(draw, extra_rows=(1, 2, 5, 30, 150, 600), max_columns=8):
    """Features and scores of the awkward kinds, and a generator of more features like them."""
    generator = np.random.default_rng(draw(st.integers(0, 2**31)))
    columns = draw(st.integers(1, max_columns))
    rows = columns + 1 + draw(st.sampled_from(extra_rows))
    kind = draw(st.sampled_from(["gaussian", "heavy tails", "overlapping groups", "partition", "dependent"]))

    def sample(count):
        if kind == "heavy tails":
            return generator.standard_t(2, (count, columns))
        if kind == "overlapping groups":
            return (generator.random((count, columns)) < 0.4).astype(float)
        if kind == "partition":
            return np.eye(columns)[generator.integers(columns, size=count)]
        values = generator.standard_normal((count, columns))
        if kind == "dependent":
            return np.column_stack([values, values[:, 0] - 2 * values[:, -1], np.full(count, 3.0), np.zeros(count)])
        return values

    features = sample(rows)
    scores = features[:, 0] + generator.standard_normal(rows) * (1 + np.abs(features[:, -1]))
    ties = draw(st.sampled_from(["none", "none", "rounded", "binary", "half on a plane"]))
    if ties == "rounded":
        scores = scores.round()
    elif ties == "binary":
        scores = (scores > np.median(scores)).astype(float)
    elif ties == "half on a plane":
        scores = np.where(generator.random(rows) < 0.6, features[:, 0], scores)
    return features, scores, sample


def claimed(predictor, quantity="coverage"):
    """Its claims of that quantity, by their place."""
    return {claim.where: claim for claim in predictor.calibration.claims if claim.quantity == quantity}


def is_proved(predictor):
    return any(claim.is_proved for claim in predictor.calibration.claims)
