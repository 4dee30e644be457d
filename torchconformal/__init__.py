"""Conformal prediction for PyTorch and Lightning that keeps its coverage on hard inputs."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from . import bounds, features, plot, scores
from ._api.audit import audit
from ._api.check_shift import check_shift
from ._api.compare import compare
from ._api.control_risk import control_risk
from ._api.ensemble import Ensemble
from ._api.fit_threshold import ThresholdHead, fit_threshold
from ._api.load import load
from ._api.monitor import Monitor
from ._api.predictors.chances import CalibratedClassifier, CalibratedRegressor
from ._api.predictors.detector import ConformalDetector
from ._api.predictors.online import OnlinePredictor
from ._api.predictors.selector import ConformalSelector
from ._api.predictors.sets import ConformalClassifier, ConformalMultilabel, ConformalRanker, ConformalRegressor
from ._api.read import read
from ._core.checks import CalibrationWarning
from ._core.convert.tokens import next_tokens
from ._core.outputs.outputs import Outputs
from ._core.storage.old_pickles import register_removed_modules as _register_removed_modules
from ._fitting.guarantees.calibration import Calibration
from ._fitting.guarantees.claims import Claim
from ._monitoring.audit.coverage_report import CoverageReport
from ._monitoring.audit.decisions import DecisionReport
from ._monitoring.audit.detection_report import DetectionReport
from ._monitoring.audit.records import (
    ComparisonRow,
    CoverageRow,
    DecisionComparisonRow,
    DecisionRow,
    DetectionRow,
    ReliabilityBin,
    ReliabilityRow,
)
from ._monitoring.audit.reliability_report import ReliabilityReport
from ._monitoring.comparison import Comparison
from ._monitoring.monitor.status import MonitorStatus
from ._monitoring.online.decisions import OnlineDecisionStatus
from ._monitoring.online.status import OnlineStatus
from ._monitoring.risk_choice import RiskChoice
from ._monitoring.shift import ShiftFinding, ShiftReport
from ._running.model.weights import StaleCalibrationError
from ._solvers.regression import QuantileFit, quantile_regression
from ._tasks.results.distributions import Distributions
from ._tasks.results.types import Decisions, Intervals, LabelSets

__version__ = "0.4.0"

__all__ = [
    "CalibratedClassifier",
    "CalibratedRegressor",
    "Calibration",
    "CalibrationWarning",
    "Claim",
    "Comparison",
    "ComparisonRow",
    "ConformalCallback",
    "ConformalClassifier",
    "ConformalDetector",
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
    "DetectionReport",
    "DetectionRow",
    "Distributions",
    "Ensemble",
    "Intervals",
    "LabelSets",
    "Monitor",
    "MonitorStatus",
    "OnlineDecisionStatus",
    "OnlinePredictor",
    "OnlineStatus",
    "Outputs",
    "QuantileFit",
    "ReliabilityBin",
    "ReliabilityReport",
    "ReliabilityRow",
    "RiskChoice",
    "ShiftFinding",
    "ShiftReport",
    "StaleCalibrationError",
    "ThresholdHead",
    "audit",
    "bounds",
    "check_shift",
    "compare",
    "control_risk",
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
