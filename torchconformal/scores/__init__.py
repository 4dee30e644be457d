"""Nonconformity scores: how badly a label fits a model's output. Pass one, or its name, as `score=`."""

from ._classification import APS, LAC, NLL, RAPS, SAPS, ClassificationScore, Logit, Margin, TopK
from ._regression import CQR, Absolute, Normalized, RegressionScore, Signed

__all__ = [
    "APS",
    "CQR",
    "LAC",
    "NLL",
    "RAPS",
    "SAPS",
    "Absolute",
    "ClassificationScore",
    "Logit",
    "Margin",
    "Normalized",
    "RegressionScore",
    "Signed",
    "TopK",
]
