"""A detector's rule: which boxes are served, and how far each side moves out. Its rows are those of `convert/boxes`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.convert.boxes import CORNERS, LABEL, RANK, SCORE, sides_of
from ..._core.storage.storable import Storable
from .rule import Features, Rule, RuleWithoutThreshold

OUTWARD = (-1.0, -1.0, 1.0, 1.0)
# A box's sides count as at least this many pixels, and its width over its height as within e to this power.
LEAST_SIDE, MAX_LOG_ASPECT = 1e-3, 2.0
RAMPS = 3


def class_index(labels: Tensor, classes: Tensor) -> Tensor:
    """Each label's place among the sorted `classes`. Any other label gets the place after the last."""
    if classes.shape[0] == 0:
        return torch.zeros_like(labels, dtype=torch.long)
    place = torch.searchsorted(classes, labels.contiguous()).clamp(max=classes.shape[0] - 1)
    return place.masked_fill(classes[place] != labels, classes.shape[0])


def outward(boxes: Tensor, margins: Tensor) -> Tensor:
    """n x 4: the corners, with each side moved out by its margin, which is a share of the width or the height."""
    moves = margins * torch.cat([sides_of(boxes).clamp(min=0)] * 2, 1)
    return torch.cat([boxes[:, :2] - moves[:, :2], boxes[:, 2:4] + moves[:, 2:]], 1)


def margins_to(truth: Tensor, boxes: Tensor) -> Tensor:
    """The inverse: the margins at which the boxes would be the true ones."""
    return (truth[:, CORNERS] - boxes[:, CORNERS]) * boxes.new_tensor(OUTWARD) / sides_of(boxes).repeat(1, 2)


@dataclass(eq=False)
class BoxCutoffs(Storable):
    """A box is served if its score is above the cutoff of its class. Minus infinity serves all."""

    kind = "box-cutoffs"

    classes: Tensor  # K: those with a cutoff of their own
    values: Tensor  # K + 1: the last is for all others
    is_met: list[bool]  # K + 1: whether the limit is promised there
    limits_errors: bool  # so NaN is not served
    most_boxes: int | None = None  # of one image

    def __call__(self, boxes: Tensor) -> Tensor:
        scores, cutoff = boxes[:, SCORE], self.values[class_index(boxes[:, LABEL], self.classes)]
        is_kept = (scores > cutoff) | (cutoff == -math.inf)
        is_kept = is_kept & ~scores.isnan() if self.limits_errors else is_kept | scores.isnan()
        is_kept = is_kept & (boxes[:, RANK] > 0)
        return is_kept if self.most_boxes is None else is_kept & (boxes[:, RANK] <= self.most_boxes)


class BoxFeatures(NamedTuple):
    for_scales: Tensor  # n x p
    for_head: Tensor  # n x q
    place: Tensor  # n: that of the box's class


@dataclass(eq=False)
class BoxEncoding(Storable):
    """Describes a box by its score, its size, its shape and its class. All columns are flat beyond the data."""

    kind = "box-encoding"

    score_knots: Tensor  # a score counts by its rank among these, so that its scale does not matter
    size_ends: Tensor  # the lowest and the highest usual size
    classes: Tensor
    large_classes: Tensor  # the places of those with a column in the head

    def __call__(self, boxes: Tensor) -> BoxFeatures:
        log_sides, place = sides_of(boxes).clamp(min=LEAST_SIDE).log(), class_index(boxes[:, LABEL], self.classes)
        rank = torch.searchsorted(self.score_knots, boxes[:, SCORE].contiguous()).to(boxes.dtype)
        rank = rank[:, None] / max(1, self.score_knots.shape[0])
        lowest, highest = self.size_ends
        size = ((log_sides.mean(1, keepdim=True) - lowest) / (highest - lowest)).clamp(0, 1)
        aspect = (log_sides[:, :1] - log_sides[:, 1:]).clamp(-MAX_LOG_ASPECT, MAX_LOG_ASPECT)
        ramps = [(RAMPS * each - start).clamp(0, 1) - 0.5 for each in (rank, size) for start in range(RAMPS)]
        indicators = (place[:, None] == self.large_classes).to(boxes.dtype)
        return BoxFeatures(torch.cat([*ramps, aspect, aspect.abs()], 1), torch.cat([rank, size, indicators], 1), place)


@dataclass(eq=False)
class SideScales(Storable):
    """How far a true object usually sticks out on each side of a box."""

    kind = "side-scales"

    weight: Tensor  # p x 4
    offsets: Tensor  # (K + 1) x 4

    def __call__(self, features: BoxFeatures) -> Tensor:
        return (features.for_scales.mm(self.weight) + self.offsets[features.place]).exp()


@dataclass(eq=False)
class Margins(Storable):
    """The scales of a box's sides, times the head's threshold."""

    kind = "margins"

    encoding: BoxEncoding
    scales: SideScales
    head: Rule
    class_shifts: Tensor  # K + 1: what is added to the threshold under `by_class`

    def __call__(self, boxes: Tensor) -> Tensor:
        features = self.encoding(boxes)
        threshold = self.head.thresholds_for(Features(features.for_head)) + self.class_shifts[features.place][:, None]
        return threshold * self.scales(features)


@dataclass(eq=False)
class BoxRule(RuleWithoutThreshold):
    kind = "boxes"

    cutoffs: BoxCutoffs
    margins: Margins | None  # None if there was too little data
    widest: float  # the margin that holds any object that the box finds

    def outer_boxes(self, boxes: Tensor) -> Tensor:
        margins = torch.zeros_like(boxes[:, CORNERS]) + self.widest if self.margins is None else self.margins(boxes)
        return outward(boxes, margins.nan_to_num(self.widest).clamp(0, self.widest))
