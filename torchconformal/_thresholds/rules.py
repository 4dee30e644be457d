"""Fitted maps from features (B x p) to thresholds (B, or B x K by class).

A rule is its `state` and nothing more, so saving, loading and moving one are the same for all. Whatever a
rule cannot judge, such as NaN, gets an infinite threshold.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from .._devices import CPU, State, is_building_graph, place, solving, widen
from .._randomness import Stream, fresh_uniform, generator
from .._solvers.whitening import fit_whitening
from .problem import Problem

# Where the optimum is flat, as when (1 - alpha)(n + 1) is whole, a tilt just short of the quantile picks
# its lowest point, which is the threshold. This costs a share of 1e-7 of alpha.
TILT_MARGIN = 1e-7
# Allowance for a device that works in float32, in rounding errors of the terms of the threshold.
FLOAT32_ROUNDING = 8 * torch.finfo(torch.float32).eps
# Queries whose class indicators are built at once.
BY_CLASS_ELEMENTS = 2**22


class Rule(ABC):
    kind: ClassVar[str]

    def __init__(self, state: State, device: torch.device = CPU) -> None:
        self.state = {**state, "kind": self.kind}
        self.placed = place(state, device)

    @abstractmethod
    def __call__(self, features: Tensor) -> Tensor: ...

    @property
    @abstractmethod
    def width(self) -> int:
        """p, the number of features."""

    def on(self, device: torch.device) -> "Rule":
        return type(self)(self.state, device)


class LinearRule(Rule):
    """`features @ weight + bias`. By class, the bias has K entries. From `ceiling` up, it is infinite."""

    kind = "linear"

    @property
    def width(self) -> int:
        return len(self.state["weight"])

    def __call__(self, features: Tensor) -> Tensor:
        terms: Tensor = widen(features) * self.placed["weight"]
        bias: Tensor = self.placed["bias"]
        value = terms.sum(1)
        if value.dtype != torch.float64:
            value, bias = value + FLOAT32_ROUNDING * terms.abs().sum(1), _round_up(bias)
        if bias.ndim:
            value = value[:, None]
        return torch.where(value.isfinite() & (value + bias < self.state["ceiling"]), value + bias, torch.inf)


class CellRule(Rule):
    """A threshold for each of p disjoint indicator columns, and a last one for rows in none."""

    kind = "cells"

    @property
    def width(self) -> int:
        return len(self.state["thresholds"]) - 1

    def __call__(self, features: Tensor) -> Tensor:
        cell, is_in_one_cell = cell_of(widen(features))
        thresholds: Tensor = self.placed["thresholds"]
        if thresholds.dtype != torch.float64:
            thresholds = _round_up(thresholds)
        return torch.where(is_in_one_cell, thresholds[cell], torch.inf)


class FullRule(Rule):
    """The full conformal threshold of Gibbs, Cherian and Candes: one tilted LP a query, on the CPU.

    The state is the calibration data. By class, its last K columns are class indicators, and `bias` is
    infinite for the classes that are always in the set.
    """

    kind = "full"

    def __init__(self, state: State) -> None:
        super().__init__(state)
        features, alpha = state["features"], state["alpha"]
        with solving():
            problem = Problem.pose(fit_whitening(features, state["noise"]), features, state["scores"], state["seed"])
            solution = problem.solve(alpha)
            self.simplex = problem.simplex(alpha, solution)
        self.whitening, self.unit, self.ceiling = problem.whitening, problem.scale.unit, problem.ceiling
        self.weight, self.bias = problem.affine(solution.theta)
        self.levels = generator(state["seed"], Stream.DUAL_LEVELS) if state["randomized"] else None

    @property
    def width(self) -> int:
        return len(self.weight) - (len(self.state["bias"]) if self.state["bias"].ndim else 0)

    def on(self, device: torch.device) -> Rule:
        return self

    def __call__(self, features: Tensor) -> Tensor:
        if is_building_graph():
            raise RuntimeError(
                "correction='full' and 'full-randomized' solve a linear program for each input, which cannot "
                "be exported or compiled. Calibrate with correction='loo' or 'holdout' instead."
            )
        with solving():
            queries = features.detach().cpu().double()
            tilt = self._tilts(queries)
            by_class = self.state["bias"].ndim > 0
            threshold = self._by_class(queries, tilt) if by_class else self._thresholds(queries, tilt)
        placed: Tensor = place({"threshold": threshold.clone()}, features.device)["threshold"]
        return placed

    def _tilts(self, queries: Tensor) -> Tensor:
        quantile = self.simplex.quantile
        if self.levels is None:
            return queries.new_full((len(queries),), quantile * (1 - TILT_MARGIN))
        return quantile - fresh_uniform(self.levels, queries @ self.weight[: self.width] / self.unit)

    def _thresholds(self, queries: Tensor, tilt: Tensor) -> Tensor:
        design = self.whitening.design(queries)
        fitted = queries @ self.weight + self.bias
        known = (fitted.isfinite() & ~self.whitening.outside_span(queries, design)).nonzero()[:, 0]
        threshold = fitted[known].add_(self.simplex.lift(design[known], tilt[known]), alpha=self.unit)
        return torch.full_like(fitted, torch.inf).index_copy_(
            0, known, threshold.masked_fill_(threshold >= self.ceiling, torch.inf)
        )

    def _by_class(self, queries: Tensor, tilt: Tensor) -> Tensor:
        classes = len(self.state["bias"])
        asked = self.state["bias"].isfinite().nonzero()[:, 0]
        threshold = queries.new_full((len(queries), classes), torch.inf)
        chunk = max(1, BY_CLASS_ELEMENTS // (classes * len(self.weight)))
        for rows in torch.arange(len(queries)).split(chunk):
            row, label = rows.repeat_interleave(len(asked)), asked.repeat(len(rows))
            threshold[row, label] = self._thresholds(with_indicators(queries[row], label, classes), tilt[row])
        return threshold


def rule_from_state(state: State) -> Rule:
    for rule in (LinearRule, CellRule, FullRule):
        if rule.kind == state["kind"]:
            return rule(state)
    raise KeyError(state["kind"])


def cell_of(features: Tensor) -> tuple[Tensor, Tensor]:
    """The column of each row's single one (p if it has none), and whether the row is of that form."""
    indicators = torch.cat([features, 1 - features.sum(1, keepdim=True)], dim=1)
    return indicators.argmax(1), ((indicators == 0) | (indicators == 1)).all(1)


def with_indicators(features: Tensor, label: Tensor, classes: int) -> Tensor:
    indicators = torch.zeros(len(label), classes, dtype=torch.float64).scatter_(1, label[:, None], 1)
    return torch.cat([features.double(), indicators], dim=1)


def _round_up(threshold: Tensor) -> Tensor:
    return threshold * (1 + FLOAT32_ROUNDING * threshold.sign())
