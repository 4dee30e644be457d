"""Conformal prediction for PyTorch and Lightning that keeps its coverage on hard inputs."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from . import bounds, features, plot, scores
from ._checks import CalibrationWarning
from ._evaluation.comparison import Comparison
from ._evaluation.decision_report import DecisionReport
from ._evaluation.lines import ComparisonRow, CoverageRow, DecisionComparisonRow, DecisionRow
from ._evaluation.report import CoverageReport
from ._evaluation.shift_report import ShiftReport
from ._evaluation.shift_tests import ShiftFinding
from ._measuring.audit import audit
from ._measuring.compare import compare
from ._measuring.shift import check_shift
from ._model.weights import StaleCalibrationError
from ._online.status import OnlineStatus
from ._outputs.outputs import Outputs
from ._predictors.head import ThresholdHead, fit_threshold
from ._predictors.loading import load
from ._predictors.online import OnlinePredictor
from ._predictors.ranker import ConformalRanker
from ._predictors.selector import ConformalSelector
from ._predictors.wrappers import ConformalClassifier, ConformalMultilabel, ConformalRegressor
from ._promises.calibration import Calibration
from ._promises.claims import Claim
from ._reading.read import read
from ._solvers.regression import QuantileFit, quantile_regression
from ._storage.old_pickles import register_removed_modules as _register_removed_modules
from ._tasks.results import Decisions, Intervals, LabelSets
from ._values.tokens import next_tokens

__version__ = "0.3.0"

__all__ = [
    "Calibration",
    "CalibrationWarning",
    "Claim",
    "Comparison",
    "ComparisonRow",
    "ConformalCallback",
    "ConformalClassifier",
    "ConformalMultilabel",
    "ConformalRanker",
    "ConformalRegressor",
    "ConformalSelector",
    "CoverageReport",
    "CoverageRow",
    "DecisionComparisonRow",
    "DecisionReport",
    "DecisionRow",
    "Decisions",
    "Intervals",
    "LabelSets",
    "OnlinePredictor",
    "OnlineStatus",
    "Outputs",
    "QuantileFit",
    "ShiftFinding",
    "ShiftReport",
    "StaleCalibrationError",
    "ThresholdHead",
    "audit",
    "bounds",
    "check_shift",
    "compare",
    "features",
    "fit_threshold",
    "load",
    "metrics",
    "next_tokens",
    "plot",
    "quantile_regression",
    "read",
    "scores",
]

# A pickle holds each class's module. With the public one there, the private ones are free to move.
for _public in map(globals().get, __all__):
    if isinstance(_public, type):
        _public.__module__ = __name__
_register_removed_modules()

if TYPE_CHECKING:
    from . import metrics
    from ._lightning.callback import ConformalCallback
else:
    # Lightning and torchmetrics take seconds to import, and serving needs neither.
    def __getattr__(name: str) -> object:
        if name == "ConformalCallback":
            return _import_module("._lightning.callback", __name__).ConformalCallback
        if name == "metrics":
            return _import_module(".metrics", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
