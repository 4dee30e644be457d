"""Match each image's boxes to its true objects, one to one, as COCO's evaluation does.

The best scored box chooses first, so a cutoff on the scores changes no match among the boxes that it keeps.
"""

import numpy as np
import torch
from torch import Tensor

from .._core.convert.boxes import CORNERS, CROWD, KIND, LABEL, OBJECT, RANK, SCORE
from .interface import SampleParts

# The overlaps of this many pairs of a box and an object are held at a time.
PAIRS_AT_ONCE = 2**20
UNMATCHED = -1


def matched_rows(output: Tensor, target: Tensor, iou: float) -> SampleParts:
    """From a padded batch, to a row for each box with its true object, and one for each object that no box found.

    The latter have a rank of 0 and a score of minus infinity. So has the one row of an image with neither.
    """
    images = zip(output.detach().cpu().numpy(), target.cpu().numpy(), strict=True)
    outputs, targets = zip(*(_of_image(boxes, regions, iou) for boxes, regions in images), strict=True)
    counts = list(map(len, outputs))
    sample, position = np.arange(len(counts)).repeat(counts), np.concatenate(list(map(np.arange, counts)))
    columns = sample.astype(np.int64), position.astype(np.int64), np.concatenate(outputs), np.concatenate(targets)
    return SampleParts(*map(torch.from_numpy, columns))


def _of_image(boxes: np.ndarray, regions: np.ndarray, iou: float) -> tuple[np.ndarray, np.ndarray]:
    boxes, regions = boxes[boxes[:, RANK] > 0], regions[regions[:, KIND] > 0]
    boxes = boxes[boxes[:, RANK].argsort()]
    chosen = _match(boxes, regions, iou)
    is_missed = regions[:, KIND] == OBJECT
    is_missed[chosen[chosen != UNMATCHED]] = False
    with_nothing = np.vstack([regions, np.zeros_like(regions, shape=(1, regions.shape[1]))])
    truth = np.vstack([with_nothing[chosen], regions[is_missed]])
    truth = truth if len(truth) else with_nothing[-1:]
    absent = np.zeros_like(boxes, shape=(len(truth) - len(boxes), boxes.shape[1]))
    absent[:, SCORE], absent[:, LABEL] = -np.inf, truth[len(boxes) :, LABEL]
    return np.vstack([boxes, absent]), truth


def _match(boxes: np.ndarray, regions: np.ndarray, iou: float) -> np.ndarray:
    """The region of each box, which come from the best scored. A crowd takes any boxes that find no object."""
    chosen, is_crowd = [UNMATCHED] * len(boxes), regions[:, KIND] == CROWD
    taken, step = set[int](), max(1, PAIRS_AT_ONCE // max(1, len(regions)))
    for start in range(0, len(boxes), step):
        overlap = _overlaps(boxes[start : start + step], regions, is_crowd)
        box, region = np.nonzero(overlap >= iou)
        order = np.lexsort((-overlap[box, region], is_crowd[region], box))
        for own, candidate in zip((start + box[order]).tolist(), region[order].tolist(), strict=True):
            if chosen[own] == UNMATCHED and (candidate not in taken or is_crowd[candidate]):
                chosen[own] = candidate
                taken.add(candidate)
    return np.array(chosen, dtype=np.int64)


def _overlaps(boxes: np.ndarray, regions: np.ndarray, is_crowd: np.ndarray) -> np.ndarray:
    """The intersection over the union, or with a crowd over the box's own area. It is 0 for another class."""
    ours, theirs = boxes[:, None, CORNERS].astype(float), regions[None, :, CORNERS].astype(float)
    with np.errstate(invalid="ignore", over="ignore"):  # boxes of no area overlap nothing, and broken ones neither
        sides = np.minimum(ours[..., 2:], theirs[..., 2:]) - np.maximum(ours[..., :2], theirs[..., :2])
        own, other = ((each[..., 2:] - each[..., :2]).prod(2) for each in (ours, theirs))
        shared = sides.clip(min=0).prod(2)
        overlap = shared / np.where(is_crowd, own, own + other - shared)
    return np.where(boxes[:, None, LABEL] == regions[None, :, LABEL], overlap, 0)
