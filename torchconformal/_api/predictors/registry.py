"""The public wrapper of each task."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from ..._calibration.conformalizer import Conformalizer
from ..._calibration.settings.options import Options
from .base import NoModel, Predictor
from .chances import CalibratedClassifier, CalibratedRegressor
from .detector import ConformalDetector
from .selector import ConformalSelector
from .sets import ConformalClassifier, ConformalMultilabel, ConformalRanker, ConformalRegressor

WRAPPERS: dict[str, type[Predictor]] = {
    "classification": ConformalClassifier,
    "multilabel": ConformalMultilabel,
    "ranking": ConformalRanker,
    "regression": ConformalRegressor,
    "label selection": ConformalSelector,
    "value selection": ConformalSelector,
    "detection": ConformalDetector,
    "probabilities": CalibratedClassifier,
    "distributions": CalibratedRegressor,
}


def wrap(
    model: nn.Module, conformalizer: Conformalizer, build: Callable[[nn.Module], Predictor] | None = None
) -> Predictor:
    """A predictor for a calibration whose fingerprint the caller has checked against the model.

    `build` makes an uncalibrated one. By default it is the usual wrapper of the calibration's task.
    """
    if build is None:
        kind = WRAPPERS[conformalizer.scorer.task.name]
        predictor = kind.__new__(kind)
        Predictor.__init__(predictor, model, conformalizer.scorer.options, None)
    else:
        predictor = build(model)
        predictor._options.matching(conformalizer.scorer.options.to_state())  # a subclass may choose by the model
    predictor._layer = conformalizer.readout.layer
    predictor._install(conformalizer).trust_weights()
    return predictor


def options_for(wrapper: Any, keywords: Mapping[str, Any]) -> tuple[Options, str | None]:
    """Those that a wrapper makes of its keywords, and any layer that it names, before there is a model."""
    if not (isinstance(wrapper, type) and issubclass(wrapper, Predictor)):
        raise TypeError(f"wrapper must be a class such as torchconformal.ConformalSelector, got {wrapper!r}.")
    try:
        inspect.signature(wrapper).bind(None, **keywords)
    except TypeError as error:
        taken = list(inspect.signature(wrapper).parameters)[1:]
        raise TypeError(
            f"{wrapper.__name__} cannot take these options: {error}. It takes {', '.join(taken)}."
        ) from None
    build: Callable[..., Predictor] = wrapper
    try:
        built = build(NoModel(), **keywords)
    except AttributeError as error:
        raise TypeError(
            f"To check its options, {wrapper.__name__} is first built on a stand-in for the model, which failed: "
            f"{error}. Pass what it needs of the model in options=."
        ) from error
    if type(built.model) is not NoModel:
        raise TypeError(
            f"{wrapper.__name__} changes the model that it is given, and the callback calibrates the module as it is. "
            "Make that change in the module's forward, or with output=."
        )
    return built._options, built._layer
