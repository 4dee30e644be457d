"""`fit_threshold`, for users who bring their own features and scores."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._checks import as_features, as_tensor, as_vector, reject_rows
from .._devices import CPU, State, cpu_by_default, destination, without_autocast
from .._solvers.regression import Solver
from .calibration import Calibration, Setting, record
from .fit import Sample, fit_rule
from .options import Correction, ThresholdOptions
from .rules import LinearRule, Rule, rule_from_state


class ThresholdHead(nn.Module):
    """Maps features (B x p) to thresholds (B). Casts such as `.half()` leave it as precise as it was."""

    def __init__(self, rule: Rule, calibration: Calibration) -> None:
        super().__init__()
        self.calibration = calibration
        self._rule, self._device = rule, CPU

    @property
    def weight(self) -> Tensor:
        """Of a linear head, whose threshold is `features @ weight + bias`."""
        return self._linear("weight")

    @property
    def bias(self) -> Tensor:
        return self._linear("bias")

    def forward(self, features: Any = None) -> Tensor:
        """A static head ignores what the features hold, and without any returns its one threshold."""
        width = self._rule.width
        if features is None and width == 0:
            return self._rule(torch.empty(1, 0, device=self._device))[0]
        matrix = as_tensor("features", features)
        if matrix.ndim == 1 and width <= 1:
            matrix = matrix[:, None]
        if matrix.ndim != 2 or width not in (0, matrix.shape[1]):
            raise ValueError(f"features must be B x {width}, as in calibration, got {tuple(matrix.shape)}.")
        rule = self._rule if matrix.device == self._device else self._rule.on(matrix.device)
        with without_autocast(matrix.device):
            return rule(matrix[:, :width])

    def get_extra_state(self) -> State:
        return {"rule": self._rule.state, "calibration": asdict(self.calibration)}

    def set_extra_state(self, state: State) -> None:
        self._rule = rule_from_state(state["rule"]).on(self._device)
        self.calibration = Calibration(**state["calibration"])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._device = destination(fn, self._device)
        self._rule = self._rule.on(self._device)
        return self

    def _linear(self, name: str) -> Tensor:
        if not isinstance(self._rule, LinearRule):
            raise TypeError(f"This head is not linear, so it has no {name}. Call it on features instead.")
        tensor: Tensor = self._rule.placed[name]
        return tensor


def fit_threshold(
    features: Any,
    scores: Any,
    alpha: float = 0.1,
    *,
    solver: Solver = "lp",
    correction: Correction = "auto",
    delta: float | None = None,
    seed: int = 0,
) -> ThresholdHead:
    """Fit `h` so that `score <= h(features)` for a share `1 - alpha` of new rows, along every feature.

    `features` is n x p, or None for the static threshold; an intercept is added. `scores` holds the n
    held-out nonconformity scores. The options are those of `ConformalClassifier`.

    >>> fit_threshold(None, range(1, 20), alpha=0.1)().item()
    18.0
    """
    options = ThresholdOptions.parse(alpha, solver, correction, delta, seed)
    scores = as_vector("scores", scores)
    reject_rows("scores", scores.isnan())
    features = as_features(features, len(scores))
    with cpu_by_default():
        fit = fit_rule(Sample(features, scores, position=torch.arange(len(scores))), options)
    return ThresholdHead(fit.rule, record([fit], len(scores), options, Setting()))
