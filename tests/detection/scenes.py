"""Stored detections with their targets, and pycocotools as the judge of what was found."""

import contextlib
import io

import numpy as np
import torch
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from torch import nn

import torchconformal as tc


def scene(objects, extra_boxes=1, classes=3, crowds=0.0, extent=300):
    """Small boxes err by a larger share of their sides, and so do doubtful ones. A tenth of the objects get no box."""
    corner, sides = (
        extent * torch.rand(objects + extra_boxes, 2),
        (2.5 + 2 * torch.rand(objects + extra_boxes, 1)).exp(),
    )
    truth, labels = torch.cat([corner, corner + sides], 1), torch.randint(classes, (len(corner),))
    is_object = torch.arange(len(corner)) < objects
    scores = torch.randn(len(corner)) + 2.5 * is_object
    error = (0.5 + 0.01 * sides) * (1 + (2.5 - scores).sigmoid()[:, None]) * torch.randn_like(truth).clamp(-2.5, 2.5)
    has_box = (torch.rand(len(corner)) > 0.1) | ~is_object
    output = {"boxes": (truth + error)[has_box], "scores": scores[has_box], "labels": labels[has_box]}
    return output, {"boxes": truth[is_object], "labels": labels[is_object], "iscrowd": torch.rand(objects) < crowds}


def scenes(images, most=4, **options):
    """One batch."""
    return tuple(map(list, zip(*(scene(int(n), **options) for n in torch.randint(most + 1, (images,))), strict=True)))


def detector(batch, **options):
    return tc.ConformalDetector(nn.Identity(), **options).calibrate([batch])


def changed(images, **changes):
    return [each | {key: change(each[key]) for key, change in changes.items()} for each in images]


def _as_coco(images):
    rows = []
    for number, image in enumerate(images):
        for place, (left, top, right, bottom) in enumerate(image["boxes"].tolist()):
            row = {"id": len(rows) + 1, "image_id": number, "category_id": int(image["labels"][place]), "place": place}
            row |= {"bbox": [left, top, right - left, bottom - top], "area": 1}
            key, name = ("scores", "score") if "scores" in image else ("iscrowd", "iscrowd")
            rows.append(row | {name: image[key][place].item()})
    coco = COCO()
    coco.dataset = {"categories": [], "images": [{"id": n} for n in range(len(images))], "annotations": rows}
    coco.createIndex()
    return coco


def by_coco(detections, targets, iou=0.5):
    """The recall and the share of false boxes, and for each found object its outer box, its truth and its score."""
    with contextlib.redirect_stdout(io.StringIO()):
        truth, boxes = _as_coco(targets), _as_coco(detections)
        judge = COCOeval(truth, boxes, "bbox")
        judge.params.iouThrs, judge.params.maxDets, judge.params.areaRng = np.array([iou]), [10_000], [[0, 2]]
        judge.params.catIds = sorted({row["category_id"] for each in (truth, boxes) for row in each.anns.values()})
        judge.evaluate()
    found, false, objects = [], 0, sum(not each["iscrowd"] for each in truth.anns.values())
    for result in filter(None, judge.evalImgs):
        ours, theirs = detections[result["image_id"]], targets[result["image_id"]]
        for box, match, is_ignored in zip(result["dtIds"], result["dtMatches"][0], result["dtIgnore"][0], strict=True):
            false += not match
            if match and not is_ignored:
                own = {key: value[boxes.anns[box]["place"]] for key, value in ours.items()}
                found.append(own | {"truth": theirs["boxes"][truth.anns[int(match)]["place"]]})
    columns = {key: torch.stack([each[key] for each in found]) for key in found[0]} if found else {}
    return len(found) / objects, false / max(1, false + len(found)), columns


def is_inside(found):
    return ((found["outer_boxes"] - found["truth"]) * torch.tensor([-1, -1, 1, 1]) >= 0).all(1)
