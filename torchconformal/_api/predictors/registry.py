"""The public wrapper of each task."""

from torch import nn

from ..._calibration.conformalizer import Conformalizer
from .base import Predictor
from .selector import ConformalSelector
from .sets import ConformalClassifier, ConformalMultilabel, ConformalRanker, ConformalRegressor

Wrapper = ConformalClassifier | ConformalMultilabel | ConformalRanker | ConformalRegressor | ConformalSelector
WRAPPERS: dict[str, type[Wrapper]] = {
    "classification": ConformalClassifier,
    "multilabel": ConformalMultilabel,
    "ranking": ConformalRanker,
    "regression": ConformalRegressor,
    "label selection": ConformalSelector,
    "value selection": ConformalSelector,
}


def wrap(model: nn.Module, conformalizer: Conformalizer) -> Wrapper:
    """A predictor for a calibration whose fingerprint the caller has checked against the model."""
    kind = WRAPPERS[conformalizer.scorer.task.name]
    predictor: Wrapper = kind.__new__(kind)
    Predictor.__init__(predictor, model, conformalizer.scorer.options, None)
    predictor._layer = conformalizer.readout.layer
    predictor._install(conformalizer).trust_weights()
    return predictor
