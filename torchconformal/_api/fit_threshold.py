"""`fit_threshold`, for users who bring their own features and scores."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._core.checks import reject_rows
from .._core.convert.arrays import (
    as_features,
    as_tensor,
    as_vector,
    as_weights,
    check_any_weight,
    column_names,
    in_order,
)
from .._core.convert.identifiers import as_clusters
from .._core.devices import CPU, cpu_by_default, destination, without_autocast
from .._core.origin import Origin
from .._core.storage import files, old_pickles
from .._core.storage.storable import State
from .._fitting.fit import fit_head, without_floors
from .._fitting.guarantees.calibration import Calibration, summarize
from .._fitting.guarantees.claims import Setting
from .._fitting.methods import check_sampling, checked_options
from .._fitting.rules.linear import LinearRule
from .._fitting.rules.rule import Head
from .._fitting.table import Table
from .._fitting.threshold_options import Correction, ThresholdOptions
from .._solvers.regression import Solver


class ThresholdHead(nn.Module):
    """Maps features (B x p) to thresholds (B). Casts such as `.half()` leave it as precise as it was."""

    def __init__(self, rule: Head, calibration: Calibration, columns: tuple[str, ...] | None = None) -> None:
        super().__init__()
        self.calibration, self._columns = calibration, columns
        self._rule, self._served, self._device = rule, rule, CPU

    @property
    def weight(self) -> Tensor:
        """Of a linear head, whose threshold is `features @ weight + bias`."""
        return self._linear("weight").weight

    @property
    def bias(self) -> Tensor:
        """The intercept of the linear threshold."""
        return self._linear("bias").bias

    def forward(self, features: Any = None) -> Tensor:
        """The thresholds of some rows.

        Args:
            features: B x p, as in the fit. A static head ignores what they hold, and needs none.

        Returns:
            B thresholds, or without features the static head's one.
        """
        width = self._rule.width
        if features is None and width == 0:
            return self._served(torch.empty(1, 0, device=self._device))[0]
        matrix = as_tensor("features", in_order(features, self._columns))
        if matrix.ndim == 1 and width <= 1:
            matrix = matrix[:, None]
        if matrix.ndim != 2 or width not in (0, matrix.shape[1]):
            raise ValueError(f"features must be B x {width}, as in calibration, got {tuple(matrix.shape)}.")
        rule = self._served if matrix.device == self._device else self._rule.on(matrix.device)
        with without_autocast(matrix.device):
            return rule(matrix[:, :width])

    def get_extra_state(self) -> State:
        return {"rule": self._rule.to_state(), "calibration": asdict(self.calibration), "columns": self._columns}

    def set_extra_state(self, state: State) -> None:
        self._rule, self.calibration = Head.from_state(state["rule"]), Calibration.from_state(state["calibration"])
        self._served, self._columns = self._rule.on(self._device), state.get("columns")

    def __getstate__(self) -> dict[str, Any]:
        own = ("_rule", "_served", "_device", "_columns", "calibration")
        return {
            **{name: value for name, value in vars(self).items() if name not in own},
            "stored": files.pack(self.get_extra_state()).to(self._device),  # so that `map_location` moves the head
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state.pop("stored") if "stored" in state else old_pickles.take_head(state)
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        self._device = stored.device if isinstance(stored, Tensor) else CPU
        self.set_extra_state(files.unpack(stored) if isinstance(stored, Tensor) else stored)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._device = destination(fn, self._device)
        self._served = self._rule.on(self._device)
        return self

    def _linear(self, name: str) -> LinearRule:
        if not isinstance(self._served, LinearRule):
            raise TypeError(f"This head is not linear, so it has no {name}. Call it on features instead.")
        return self._served


def fit_threshold(
    features: Any,
    scores: Any,
    alpha: float = 0.1,
    *,
    solver: Solver = "lp",
    correction: Correction = "auto",
    delta: float | None = None,
    seed: int = 0,
    clusters: Any = None,
    weights: Any = None,
) -> ThresholdHead:
    """Fit `h` so that `score <= h(features)` for a share `1 - alpha` of new rows, along every feature.

    Args:
        features: n x p, or None for the static threshold. An intercept is added.
        scores: The n held-out nonconformity scores.
        alpha: The share of misses allowed: 0.1 asks for 90% coverage.
        solver: `"lp"` is exact; `"minibatch"` is for thousands of features.
        correction: How to undo the undercoverage of quantile regression. `"holdout"` and `"full"` come with a proof,
            and `"loo"` with smaller sets.
        delta: Ask for the coverage with probability `1 - delta` over the calibration data, and not only on average.
        seed: For every random choice. The global generators are not used.
        clusters: n ids, which dependent rows share.
        weights: How much each of the n rows counts.

    Returns:
        The module `h`, whose `.calibration` has the guarantee.

    Raises:
        ValueError: The arrays hold NaN or differ in length, or the options do not work together.

    Examples:
        >>> import torchconformal as tc
        >>> tc.fit_threshold(None, range(1, 20), alpha=0.1)().item()
        18.0
    """
    options = checked_options(ThresholdOptions(alpha, solver, correction, delta, seed))
    scores = as_vector("scores", scores)
    reject_rows("scores", scores.isnan())
    features, columns = as_features(features, len(scores)), column_names(features)
    with cpu_by_default():
        origin = Origin(
            torch.arange(len(scores)),
            cluster=None if clusters is None else as_clusters(clusters, len(scores)),
            importance=None if weights is None else as_weights(weights, len(scores)),
        ).with_heaviest()
        check_sampling(options, has_clusters=clusters is not None, has_weights=weights is not None)
        table = Table(features, scores, origin.is_held_out(options.seed), origin)
        if origin.importance is not None:
            check_any_weight(origin.importance)
            table = table.subset(origin.importance > 0)
        fit = without_floors(fit_head(table, options))
        return ThresholdHead(fit.head.rule, summarize([fit], table.origin, options, Setting()), columns)
