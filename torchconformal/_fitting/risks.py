"""Find the settings at which some risks are within their limits. `docs/algorithms.md` has the proof."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._core.columns import select, take
from .._core.randomness import Stream, generator, permutation
from .sequences import Starts, betting_p_values, binomial_p_values, passed_in_sequence, summed

# This share of delta is spread over all settings, so that a good stretch is found wherever it lies.
SPREAD_SHARE = 0.1
# The safest settings may count too few rows for a ratio to pass. So its tests start at these shares of the way.
STARTS_OF_RATIOS = (0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
# Settings are tested a few at a time, so that the working space stays near this many numbers.
NUMBERS_AT_ONCE = 2**20
# Advice tries up to this many copies of the rows, while they stay this few. It tries limits in steps of this factor.
MAX_COPIES, MAX_COPIED_ROWS, LIMIT_STEP = 1024, 2**21, 1.1
# It loosens a limit on a ratio that has no highest value by at most this factor.
MAX_LOOSENING = 1000


class Risk(NamedTuple):
    """Of n independent rows at m settings: the mean of the `losses`, or its ratio to the mean of `out_of`."""

    losses: Tensor  # n x m
    out_of: Tensor | None  # n x m
    limit: float
    bound: float | np.ndarray  # no loss can exceed this, at each setting
    is_share: bool = False  # no loss can exceed its `out_of` either

    @property
    def is_binary(self) -> bool:
        """Decided by the types, since the values of the tested rows must not choose their test."""
        has_flags = self.out_of is None or (self.out_of.dtype == torch.bool and self.is_share)
        return self.losses.dtype == torch.bool and has_flags

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """At each setting: the sum of the losses, and what that is a share of."""
        lost = self.losses.sum(0, dtype=torch.float64).numpy()
        if self.out_of is None:
            return lost, np.full(len(lost), len(self.losses))
        return lost, self.out_of.sum(0, dtype=torch.float64).numpy()

    def estimates(self) -> np.ndarray:
        """NaN where nothing is counted."""
        lost, counted = self.totals()
        return np.asarray(lost / np.where(counted > 0, counted, np.nan))

    def at(self, settings: np.ndarray) -> Self:
        losses, out_of = select(self[:2], (slice(None), torch.from_numpy(settings)))  # type: ignore[arg-type]
        bound = self.bound[settings] if isinstance(self.bound, np.ndarray) else self.bound
        return self._replace(losses=losses, out_of=out_of, bound=bound)

    def p_values(self, rows: Tensor, delta: float) -> np.ndarray:
        """At each setting, against a risk of `limit` or more. It is tested on these `rows`, in their order."""
        settings = np.arange(self.losses.shape[1])
        chunks = np.array_split(settings, min(len(settings), 1 + len(rows) * len(settings) // NUMBERS_AT_ONCE))
        return np.concatenate([self.at(chunk)._p_values(rows, delta) for chunk in chunks])

    def _p_values(self, rows: Tensor, delta: float) -> np.ndarray:
        losses, out_of = take(self[:2], rows)
        if self.is_binary:
            lost, counted = self._replace(losses=losses, out_of=out_of).totals()
            return binomial_p_values(lost, counted.astype(np.int64), self.limit)
        if out_of is None:
            return betting_p_values(losses.double().numpy() - self.limit, self.bound - self.limit, delta)
        largest = self.bound * (1 - self.limit * self.is_share)
        return betting_p_values((losses.double() - self.limit * out_of.double()).numpy(), largest, delta)


class RiskTests(NamedTuple):
    """A setting passes if every risk passes there. That costs no share of delta: any one bad risk would stop it."""

    risks: Sequence[Risk]
    starts: Starts
    seed: int

    def passed(self, copies: int = 1) -> np.ndarray:
        """For each setting. With a chance of at least `1 - delta`, all that pass are within every limit."""
        size, delta = len(self.risks[0].losses), sum(self.starts.values())
        if size == 0:
            return np.zeros(self.risks[0].losses.shape[1], dtype=bool)
        rows = permutation(generator(self.seed, Stream.RISKS), size).repeat(copies)
        return passed_in_sequence(np.max([risk.p_values(rows, delta) for risk in self.risks], 0), self.starts)

    def look_good(self) -> np.ndarray:
        """For each setting, whether these rows are within every limit, proved or not."""
        return np.asarray(np.all([risk.estimates() < risk.limit for risk in self.risks], 0))

    def rows_that_may_do(self) -> int | None:
        """If some setting looks good but did not pass: how many rows like these would let it."""
        size, copies, promising = len(self.risks[0].losses), 2, self._only(np.flatnonzero(self.look_good()))
        while promising is not None and copies <= MAX_COPIES and copies * size <= MAX_COPIED_ROWS:
            if promising.passed(copies).any():
                return 2 * copies * size  # copies of a few lucky rows pass sooner than new ones would
            copies *= 2
        return None

    def limits_that_pass(self) -> list[float] | None:
        """The tightest that let a setting pass, if all are loosened by one factor. Each has two digits."""

        def loosened(steps: int) -> list[Risk]:
            return [risk._replace(limit=float(f"{risk.limit * LIMIT_STEP**steps:.2g}")) for risk in self.risks]

        def passes(steps: int) -> bool:
            return bool(self._replace(risks=loosened(steps)).passed().any())

        room = min(math.log(0.99 * _highest_limit(risk) / risk.limit, LIMIT_STEP) for risk in self.risks)
        steps = range(1, math.floor(room) + 1)
        found = bisect_left(steps, True, key=passes)
        return [risk.limit for risk in loosened(steps[found])] if found < len(steps) else None

    def _only(self, settings: np.ndarray) -> Self | None:
        """A few of these settings that have the most of delta, each tested by itself."""
        levels = np.array([self.starts.get(1 + each, 0.0) for each in settings])
        if not levels.any():
            return None
        tied = np.flatnonzero(levels == levels.max())
        chosen = settings[np.unique(tied[np.linspace(0, len(tied) - 1, len(STARTS_OF_RATIOS)).astype(int)])]
        starts = {1 + place: levels.max() for place in range(len(chosen))}
        return self._replace(risks=[risk.at(chosen) for risk in self.risks], starts=starts)


def usual_starts(settings: int, delta: float, has_ratio: bool) -> Starts:
    """They follow from the number of settings alone, and so are fixed before any row is seen."""
    main = STARTS_OF_RATIOS if has_ratio else (0,)
    levels = [(1 + int(share * settings), (1 - SPREAD_SHARE) * delta / len(main)) for share in main]
    return summed([*levels, *((1 + each, SPREAD_SHARE * delta / settings) for each in range(settings))])


def _highest_limit(risk: Risk) -> float:
    """Advice goes no further than a limit that would say nothing."""
    if risk.out_of is None:
        return float(np.max(risk.bound))
    return 1.0 if risk.limit < 1 and (risk.losses <= risk.out_of).all() else MAX_LOOSENING * risk.limit
