"""What is served for each of a detector's boxes, and what became of them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.convert.boxes import CROWD, KIND, LABEL, OBJECT, RANK, SCORE, sides_of
from .builders import ResultBuilder


class ServedBoxes(NamedTuple):
    """A row for each box, of any image."""

    output: Tensor  # the model's own rows
    is_kept: Tensor
    outer_boxes: Tensor


@dataclass(eq=False)
class BoxBuilder(ResultBuilder):
    """The rule has done the work. An infinite threshold, as for stale weights, makes the outer boxes endless."""

    result = ServedBoxes

    def build(self, predictions: ServedBoxes, thresholds: list[Tensor], dtype: torch.dtype) -> ServedBoxes:
        output, is_kept, outer = predictions
        is_broken = ~(outer.abs() < math.inf).all(1, keepdim=True) | (thresholds[0] == math.inf)
        ends = outer[:, :2].masked_fill(is_broken, -math.inf), outer[:, 2:].masked_fill(is_broken, math.inf)
        return ServedBoxes(output, is_kept, torch.cat(ends, 1).to(dtype))


class BoxOutcomes(NamedTuple):
    """An entry for each box, for each object that no box found, and for each image with neither."""

    is_served: Tensor  # and not on a crowd
    is_object: Tensor
    is_reachable: Tensor  # some box found it, be that served or not
    is_inside: Tensor
    log_growth: Tensor  # of the outer box's area over the box's
    size: Tensor  # the box's area
    score: Tensor
    counts: Tensor  # n x 1, all ones
    source: Tensor
    label: Tensor

    def losses(self, quantity: str) -> tuple[Tensor, Tensor]:
        """For the "miss rate", the "error rate" or the "coverage": which entries are bad, and which ones count."""
        is_good, is_counted = {
            "miss rate": (self.is_served, self.is_object),
            "error rate": (self.is_object, self.is_served),
            "coverage": (self.is_inside, self.is_served & self.is_object),
        }[quantity]
        return ~is_good & is_counted, is_counted

    def rate(self, quantity: str) -> float:
        """The share that is bad, over all entries together. Of none, it is 0."""
        is_bad, is_counted = self.losses(quantity)
        return int(is_bad.sum()) / max(1, int(is_counted.sum()))

    def figures(self) -> dict[str, float]:
        is_found, objects = self.is_served & self.is_object, max(1, int(self.is_object.sum()))
        return {
            "recall": int(is_found.sum()) / objects,
            "error_rate": self.rate("error rate"),
            "ceiling": int(self.is_reachable.sum()) / objects,
            "growth": float(self.log_growth[is_found].mean().nan_to_num(0).exp()),
        }


def judge_boxes(served: ServedBoxes, truth: Tensor) -> BoxOutcomes:
    """`truth` has the rows of `matched_rows`."""
    (boxes, is_kept, outer), is_object = served, truth[:, KIND] == OBJECT
    is_inside = (outer[:, :2] <= truth[:, :2]).all(1) & (outer[:, 2:] >= truth[:, 2:4]).all(1)
    size, source = sides_of(boxes).prod(1), torch.arange(len(boxes))
    return BoxOutcomes(
        is_served=is_kept & (truth[:, KIND] != CROWD),
        is_object=is_object,
        is_reachable=is_object & (boxes[:, RANK] > 0),
        is_inside=is_inside,
        log_growth=(sides_of(outer).prod(1) / size).log(),
        size=size,
        score=boxes[:, SCORE].clone(),
        counts=torch.ones(len(boxes), 1),
        source=source,
        label=boxes[:, LABEL].long(),
    )
