"""Fit the margins by which boxes must grow to hold the objects that they found. Each object counts once."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.checks import quietly
from .._core.columns import select
from .._core.convert.boxes import LABEL, SCORE, sides_of
from .._core.origin import Origin
from .cutoffs import below_ties
from .fit import fit_rule
from .most_probable import most_probable
from .order_statistics import order_statistic, rows_needed
from .rules.boxes import LEAST_SIDE, BoxEncoding, BoxFeatures, Margins, SideScales, margins_to
from .table import Table
from .threshold_options import ThresholdOptions

SCORE_KNOTS = 64
# The sizes of all but this share of the boxes, at either end, are told apart.
SIZE_TAIL = 0.01
LEAST_SIZE_RANGE = 0.1
# The standard deviation of the prior on each weight and each class's offset, in the logarithm of a scale.
PRIOR = 0.3
# No scale is fitted to less than this share of a box's side.
LEAST_SCALE = 1e-3
SCALE_FOLDS = 10
# The head gets columns, and a class one of its own, if this many of its objects are expected to be missed.
MISSES_FOR_COLUMNS, MAX_CLASS_COLUMNS = 20, 20
ROUNDING_SLACK = 1e-5


class FoundObjects(NamedTuple):
    boxes: Tensor
    truth: Tensor
    unit: Tensor  # the image or the cluster


def widest_margin(iou: float) -> float:
    """Boxes that overlap by `iou` do so along each axis too, so together they span at most `1 / iou` of either."""
    return (1 + ROUNDING_SLACK) / iou - 1


def fit_margins(found: FoundObjects, options: ThresholdOptions, adapts: bool, by_class: bool) -> Margins | None:
    """None if the objects come from too few units. Unless it `adapts`, all boxes get the same four margins."""
    if len(found.unit.unique()) < max(2, rows_needed(options.alpha)):
        return None
    origin, excess = _pooled(found.unit), margins_to(found.truth, found.boxes)
    encoding = _encoding(found.boxes, options.alpha)
    features = encoding(found.boxes)
    # Scales that had seen an object would make it look easier than a new one is.
    fold, scores = origin.folds(SCALE_FOLDS, options.seed), torch.empty(len(excess), dtype=torch.float64)
    for is_left_out in fold == fold.unique()[:, None]:
        scales = _fit_scales(*select((features, excess), ~is_left_out), len(encoding.classes), adapts)
        scores[is_left_out] = (excess[is_left_out] / scales(select(features, is_left_out))).amax(1)
    has_columns = adapts and len(scores) * min(options.alpha, 1 - options.alpha) >= MISSES_FOR_COLUMNS
    columns, number = features.for_head if has_columns else features.for_head[:, :0], torch.arange(len(scores))
    table = Table(columns, scores, origin.is_held_out(options.seed), origin, number=number)
    with quietly():  # its warnings speak of sets
        fit = fit_rule(table, replace(options, delta=None))
    shifts = torch.zeros(len(encoding.classes) + 1, dtype=torch.float64)
    if by_class and (left_out := fit.left_out) is not None:
        residual = (scores[left_out.rows] - left_out.thresholds[:, 0]).nan_to_num(-math.inf, math.inf, -math.inf)
        shifts = _class_shifts(
            residual, *select((features.place, found.unit), left_out.rows), len(shifts), options.alpha
        )
    return Margins(encoding, _fit_scales(features, excess, len(encoding.classes), adapts), fit.rule, shifts)


def _pooled(unit: Tensor) -> Origin:
    """Each row weighs 1, and units stay whole in folds. A new unit is allowed for as an average one."""
    _, number, counts = unit.unique(return_inverse=True, return_counts=True)
    importance = counts[number].double()
    average = torch.full_like(importance, len(unit) / max(1, len(counts)))
    return Origin(torch.arange(len(unit)), cluster=unit, importance=importance, heaviest=average)


def _encoding(boxes: Tensor, alpha: float) -> BoxEncoding:
    scores = boxes[:, SCORE].sort().values
    knots = scores[((torch.arange(SCORE_KNOTS) + 0.5) * len(scores) / SCORE_KNOTS).long()]
    sizes = sides_of(boxes).clamp(min=LEAST_SIDE).log().mean(1).numpy()
    lowest, highest = np.quantile(sizes, [SIZE_TAIL, 1 - SIZE_TAIL])
    classes, counts = boxes[:, LABEL].unique(return_counts=True)
    commonest = counts.argsort(descending=True, stable=True)[:MAX_CLASS_COLUMNS]
    large = commonest[counts[commonest] * alpha >= MISSES_FOR_COLUMNS]
    size_ends = boxes.new_tensor([lowest, max(highest, lowest + LEAST_SIZE_RANGE)])
    return BoxEncoding(below_ties(knots, scores, alpha, 0.0).sort().values, size_ends, classes, large)


def _fit_scales(features: BoxFeatures, excess: Tensor, classes: int, adapts: bool) -> SideScales:
    """A penalised regression of each side's outward errors, with a normal likelihood and a log-linear scale."""
    squares = excess.clamp(min=0).square() + LEAST_SCALE**2
    usual, prior = squares.mean(0).log() / 2, PRIOR * adapts

    def scales(weight: Tensor, offsets: Tensor, intercept: Tensor) -> SideScales:
        return SideScales(prior * weight, prior * offsets + intercept + usual)

    def loss(_: None, *parameters: Tensor) -> Tensor:
        scale = scales(*parameters)(features)
        return (scale.log() + squares / scale.square() / 2).sum()

    by_column = features.for_scales.square().sum(0), features.place.bincount(minlength=classes + 1)
    information = [2 * prior**2 * each[:, None].expand(-1, 4) for each in by_column]
    return scales(*most_probable(loss, [None], [*information, torch.full((4,), 2.0 * len(excess))]))


def _class_shifts(residual: Tensor, place: Tensor, unit: Tensor, places: int, alpha: float) -> Tensor:
    """What brings each class to its coverage. It is infinite for one that is too rare."""
    members = (place == each for each in range(places))
    shifts = [order_statistic(residual[each], _pooled(unit[each]), alpha) for each in members]
    return torch.tensor(shifts, dtype=torch.float64).clamp(min=0)
