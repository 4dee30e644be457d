"""Test whether a risk is within its limit at each of many settings, with one chance of error for them all."""

import math
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy.special import bdtr

# No bet stakes more than this share of the wealth.
MAX_STAKE = 0.9

Starts = dict[int, float]
"""The level of each place at which a sequence of tests starts. The first place is 1."""


def binomial_p_values(losses: np.ndarray, trials: np.ndarray, limit: float) -> np.ndarray:
    """The chance of so few losses in so many trials, if each is lost with a chance of `limit` or more."""
    return np.asarray(bdtr(losses, trials, limit))


def betting_p_values(excess: np.ndarray, largest: np.ndarray | float, level: float) -> np.ndarray:
    """For each column of `excess` (n x m), against a mean of 0 or more. No value can exceed `largest`.

    It bets on each row in turn that its excess is negative (Waudby-Smith and Ramdas, 2024). By Ville's inequality, a
    fair bet ever multiplies the wealth by 1 / p with a chance of at most p. The stakes are tuned to reach `level`.
    """
    scaled, rows = excess / largest, len(excess)
    squares = np.square(scaled)
    # A stake may follow only the earlier rows. The first is as bold as is allowed.
    mean_square = (squares.cumsum(0) - squares + 1 / rows) / np.arange(1, rows + 1)[:, None]
    stakes = np.sqrt(-2 * math.log(level) / (rows * mean_square)).clip(max=MAX_STAKE)
    return np.asarray(np.exp(-np.log1p(-stakes * scaled).cumsum(0).max(0, initial=0)))


def summed(levels: Iterable[tuple[int, float]]) -> Starts:
    """Starts at the same place become one."""
    starts: Starts = {}
    for place, level in levels:
        starts[place] = starts.get(place, 0.0) + level
    return starts


def passed_in_sequence(p_values: np.ndarray, starts: Starts) -> np.ndarray:
    """Which places pass. A sequence goes on until a test fails, and if it reaches the next start it adds its level."""
    has_passed, handed_on = np.zeros(len(p_values), dtype=bool), 0.0
    for start, stop in pairwise([*sorted(starts), len(p_values) + 1]):
        places, level = slice(start - 1, stop - 1), handed_on + starts[start]
        has_passed[places] = np.logical_and.accumulate(p_values[places] <= level)
        handed_on = level if has_passed[places].all() else 0.0
    return has_passed
