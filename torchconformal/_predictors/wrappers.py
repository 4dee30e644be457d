"""The two public wrappers."""

from collections.abc import Callable
from typing import Any, cast

from torch import Tensor, nn

from .._calibration.finished import FinishedCalibration
from .._calibration.options import Features, Options
from .._model.batches import Call, Unpack
from .._solvers.regression import Solver
from .._tasks.results import Intervals, LabelSets
from .._thresholds.options import Correction, ThresholdOptions
from ..scores import ClassificationScore, RegressionScore
from .predictor import Predictor, adopt, server_of


class ConformalClassifier(Predictor):
    """Wraps a classifier so that `forward` returns label sets that hold the true label.

    It shares the model's weights, runs it in eval mode, and leaves it as it was.

    Args:
        model: Returns B x K logits or probabilities, one logit, or a dict or object with `logits`.
        alpha: The share of misses allowed: 0.1 asks for 90% coverage.
        score: A name or an object from `torchconformal.scores`, or a function of the logits.
        features: What the threshold may depend on: `"auto"`, maps from `torchconformal.features`, a list
            of those, or None for one static threshold.
        layer: The layer (or its name) whose input is the penultimate features, if it is not found.
        solver: `"lp"` is exact; `"minibatch"` is for thousands of features.
        correction: How to undo the undercoverage of quantile regression. `"holdout"` and `"full"` come
            with a proof, and `"loo"` with smaller sets.
        delta: Ask for the coverage with probability `1 - delta` over the calibration sample, not only on
            average over samples.
        floor: Keep only about this coverage on hard inputs, and `1 - alpha` overall, for smaller sets.
        by_class: Cover each true class.
        min_size: Always include this many of the likeliest labels. Left out, it is 1, or 0 with
            `features=None` or `correction="full-randomized"`.
        unpack: Maps a batch of another form to `(inputs, target)` or `(inputs, target, groups)`.
        seed: For every random choice. The global generators are not used.

    >>> import torch
    >>> logits = 3 * torch.randn(1000, 5)
    >>> labels = torch.distributions.Categorical(logits=logits).sample()
    >>> predictor = ConformalClassifier(torch.nn.Identity()).calibrate([(logits, labels)])
    >>> predictor(logits[:8]).mask.shape
    torch.Size([8, 5])
    """

    __module__ = "torchconformal"  # the name that a pickle holds

    def __init__(
        self,
        model: nn.Module,
        alpha: float = 0.1,
        *,
        score: str | ClassificationScore | Callable[[Tensor], Tensor] = "nll",
        features: Features = "auto",
        layer: str | nn.Module | None = None,
        solver: Solver = "lp",
        correction: Correction = "auto",
        delta: float | None = None,
        floor: float | None = None,
        by_class: bool = False,
        min_size: int | None = None,
        unpack: Unpack | None = None,
        seed: int = 0,
    ) -> None:
        threshold = ThresholdOptions.parse(alpha, solver, correction, delta, seed, floor)
        options = Options.parse("classification", threshold, score, features, by_class, min_size, unpack)
        super().__init__(model, options, layer)

    def forward(self, *args: Any, groups: Any = None, **kwargs: Any) -> LabelSets:
        """Takes the model's own arguments, and `groups` if `Groups()` is among the features."""
        return cast(LabelSets, server_of(self).serve(Call(args, kwargs), groups))


class ConformalRegressor(Predictor):
    """Wraps a regressor so that `forward` returns intervals that hold the true value.

    The model returns B or B x T predictions. For the scores `"normalized"` and `"cqr"` it returns two
    numbers a target: B x 2, B x T x 2, or a pair of tensors. Each target is covered separately. The
    options are those of `ConformalClassifier`.
    """

    __module__ = "torchconformal"  # the name that a pickle holds

    def __init__(
        self,
        model: nn.Module,
        alpha: float = 0.1,
        *,
        score: str | RegressionScore = "absolute",
        features: Features = "auto",
        layer: str | nn.Module | None = None,
        solver: Solver = "lp",
        correction: Correction = "auto",
        delta: float | None = None,
        floor: float | None = None,
        unpack: Unpack | None = None,
        seed: int = 0,
    ) -> None:
        threshold = ThresholdOptions.parse(alpha, solver, correction, delta, seed, floor)
        super().__init__(model, Options.parse("regression", threshold, score, features, False, None, unpack), layer)

    def forward(self, *args: Any, groups: Any = None, **kwargs: Any) -> Intervals:
        """Takes the model's own arguments, and `groups` if `Groups()` is among the features."""
        return cast(Intervals, server_of(self).serve(Call(args, kwargs), groups))


Wrapper = ConformalClassifier | ConformalRegressor
WRAPPERS: dict[str, type[Wrapper]] = {"classification": ConformalClassifier, "regression": ConformalRegressor}


def wrap(model: nn.Module, calibration: FinishedCalibration) -> Wrapper:
    """A predictor for a calibration whose fingerprint the caller has checked against the model."""
    predictor = WRAPPERS[calibration.encoder.task.name](model)
    adopt(predictor, calibration)
    return predictor
