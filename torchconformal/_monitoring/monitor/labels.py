"""The rate that labels are held to, and what each labelled sample adds to it."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from ..._calibration.conformalizer import Conformalizer
from ..._fitting.guarantees.claims import Claim, accepted_share
from ..._fitting.threshold_options import complement
from ..._tasks.interface import AnyTask
from ..audit.judged import Judged

# Without `delta`, a rate is promised on average. The bound is what this share of correct calibrations keep.
LUCKY_SHARE = 0.99
RATES = {
    "coverage": "the share of misses",
    "error rate": "the share of errors among the accepted answers",
    "miss rate": "the share of right answers that are turned away",
}


class WatchedRate(NamedTuple):
    name: str
    promised: float
    bound: float


def watched_rate(conformalizer: Conformalizer) -> WatchedRate | None:
    """None if the calibration promises no rate."""
    claims = conformalizer.summary.claims
    if (claim := next((each for each in claims if each.quantity in RATES), None)) is None:
        return None
    samples = None
    if conformalizer.scorer.options.threshold.delta is None:
        counted = None if conformalizer.reference is None else conformalizer.reference.counted
        samples = counted or claim.samples * (accepted_share(claims) or 1)
    return rate_of(claim, RATES[claim.quantity], samples)


def rate_of(claim: Claim, name: str, samples: float | None) -> WatchedRate:
    """The claim holds on average over calibrations on so many `samples`. With None it holds for this one."""
    bound = promised = complement(claim.bound) if claim.quantity == "coverage" else claim.bound
    if samples is not None:
        bound = max(promised, float(betaincinv(promised * (samples + 1), (1 - promised) * (samples + 1), LUCKY_SHARE)))
    return WatchedRate(name, promised, bound)


class Losses(NamedTuple):
    """A number for each independent unit: a sample, or a cluster. They are weighted as the guarantee weighs them."""

    lost: np.ndarray
    counted: np.ndarray
    weight: np.ndarray  # the user's, and otherwise 1


def losses_of(task: AnyTask, judged: Judged) -> Losses:
    """In the order of the units' ids. A sample's targets or positions share its weight."""
    loss, is_counted = (each.reshape(len(each), -1).double() for each in task.losses(judged.outcomes))
    origin, has_target = judged.origin, judged.outcomes.counts > 0
    if has_target.shape[1] == 1 and origin.stands_for is not None:
        origin = origin._replace(stands_for=origin.stands_for * judged.outcomes.counts[:, 0])
    weight, unit = origin.weights(), origin.units()[0]
    lost, counted = (each.sum(1) / has_target.sum(1) for each in (loss.where(is_counted > 0, 0), is_counted))
    return Losses(*(unit.bincount(weight * each).numpy() for each in (lost, counted, 1)))
