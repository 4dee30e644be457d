"""What happened to each row: was it covered, and by how large a set."""

from typing import Any

import torch
from torch import Tensor

from .._checks import reject_rows
from .._predictors.observer import Rows
from .._predictors.predictor import Predictor
from .._predictors.results import Intervals, LabelSets
from .._predictors.targets import IGNORE_INDEX, as_labels, as_targets


def judge(sets: LabelSets | Intervals, target: Any) -> Rows:
    """The columns "covered" and what `describe_sets` gives (B x T), "is_labelled" (B), and for sets "label" (B)."""
    described = describe_sets(sets)
    rows, width = described["size"].shape
    device = described["size"].device
    judged = {**described, "covered": sets.covers(target).reshape(rows, width)}
    if isinstance(sets, LabelSets):
        label = as_labels(target, *sets.mask.shape).to(device)
        return {**judged, "label": label, "is_labelled": label != IGNORE_INDEX}
    reject_rows("The targets", ~as_targets(target, rows, width).isfinite().all(1))
    return {**judged, "is_labelled": torch.ones(rows, dtype=torch.bool, device=device)}


def describe_sets(sets: LabelSets | Intervals) -> Rows:
    """The columns "size", "is_empty" and "is_full", each B x T. A full set holds every label, or is infinite."""
    if not isinstance(sets, LabelSets | Intervals):
        raise TypeError(f"Expected the LabelSets or Intervals that a predictor returns, got {type(sets).__name__}.")
    size = _columns(sets.sizes())
    is_full = size == sets.mask.shape[1] if isinstance(sets, LabelSets) else size.isinf()
    return {"size": size, "is_empty": size == 0, "is_full": is_full}


def outcomes(predictor: Predictor, rows: Rows) -> Rows:
    """`judge` on observed rows, with "confidence" (B x T): the top probability, or else the prediction."""
    sets = predictor._predict(rows)
    confidence = sets.logits.double().softmax(1).amax(1) if isinstance(sets, LabelSets) else sets.prediction
    return {**judge(sets, rows["target"]), "confidence": _columns(confidence).double().nan_to_num(0)}


def _columns(values: Tensor) -> Tensor:
    return values[:, None] if values.ndim == 1 else values
