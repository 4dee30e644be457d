"""Detections and their targets: from torchvision's lists of dicts to rows of numbers.

A detection's row has a box's corners, its score, its label, and its rank among its image's boxes, from 1. A target's
row has the corners, what kind of region they mark, and the label. Rows of zeros pad a batch.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..devices import to_device
from ..torch_private import tree_leaves
from .arrays import as_tensor

CORNERS, SCORE, LABEL, RANK = slice(4), 4, 5, 6
KIND, OBJECT, CROWD = 4, 1, 2
# Coordinates from 0 to 1 may overshoot by this much.
OVERSHOOT = 0.5
# Up to this share of the boxes, and two more, may end before they begin. They then overlap nothing.
STRAY_SHARE = 0.1
# Fewer boxes than this may all lie in the first pixel.
FEWEST_SHARES = 8
# Labels share a tensor with the corners, and float32 holds whole numbers up to this.
MAX_LABEL = 2**24

MANUAL = "The manual's page on detection has the lines for DETR and for YOLO."
USE_DETECTOR = f"For object detection, use ConformalDetector, or in the callback wrapper=tc.ConformalDetector. {MANUAL}"
CONVERT = "torchvision.ops.box_convert converts them"


def has_boxes(value: Any) -> bool:
    """Whether it is a dict of boxes, or a list with such dicts."""
    items = value if isinstance(value, tuple | list) else [value]
    return all(isinstance(each, Mapping) for each in items) and any("boxes" in each for each in items)


def are_images(value: Any, targets: Any = None) -> bool:
    """Whether it is a list with an input for each image, such as stored detections, and not a model's arguments."""
    has_targets = isinstance(targets, tuple | list)
    if not isinstance(value, tuple | list) or (has_targets and len(value) != len(targets)):
        return False
    # Without targets to count them by, a list of grey images could as well be a batch's columns.
    axes = (2, 3) if has_targets else (3,)

    def is_one_image(item: Any) -> bool:
        if isinstance(item, Mapping):
            return all(getattr(each, "ndim", 0) <= 3 for each in tree_leaves(dict(item)))
        return not isinstance(item, tuple | list | None) and getattr(item, "ndim", 3) in axes

    return all(map(is_one_image, value))


def checked_detections(returned: Any) -> Sequence[Mapping[str, Any]]:
    if isinstance(returned, tuple | list) and all(isinstance(each, Mapping) for each in returned):
        return returned
    if isinstance(returned, Mapping) and any("loss" in str(key) for key in returned):
        raise TypeError(
            "The model returned losses, as torchvision's detectors do in training mode. Do not call train() in its "
            "forward. If it gives its detections too, pick them with output=."
        )
    raise TypeError(
        f"A detector must return a list with a dict of boxes, scores and labels for each image, but this one gave a "
        f"{type(returned).__name__} of another form. Convert it with output=, after suppression. {MANUAL}"
    )


def detection_rows(detection: Mapping[str, Any]) -> Tensor:
    """n x 7 for one image, on its own device, in float32 or finer."""
    boxes, scores, labels = _columns("The model's output", detection, ("scores", "labels"))
    rank = scores.nan_to_num(-math.inf, math.inf, -math.inf).argsort(descending=True, stable=True).argsort() + 1
    return _joined(boxes, scores, labels, rank)


def padded_detections(returned: Any) -> Tensor:
    """B x the most boxes of one image x 7. This is for passes over data, and waits for the device."""
    return _padded(list(map(detection_rows, checked_detections(returned))))


def padded_objects(targets: Any) -> Tensor:
    """B x the most objects of one image x 6, on the CPU."""
    if not isinstance(targets, tuple | list) or not all(isinstance(each, Mapping) for each in targets):
        raise TypeError(
            f"A detector's targets must be a list with a dict of boxes and labels for each image, got a "
            f"{type(targets).__name__} of another form. Give the DataLoader collate_fn=lambda batch: "
            f"tuple(zip(*batch)), or convert them in unpack=. {MANUAL}"
        )
    objects = _padded(list(map(_object_rows, targets)))
    if not objects.isfinite().all():
        raise ValueError("A true box holds NaN or infinity. Mend it, or leave its image out.")
    return objects


def sides_of(boxes: Tensor) -> Tensor:
    """n x 2: the width and the height, from rows that start with the corners."""
    return boxes[:, 2:4] - boxes[:, :2]


def _object_rows(target: Mapping[str, Any]) -> Tensor:
    if target.keys() == {"image_id"}:  # how torchvision's COCO data set marks an image without objects
        target = {"boxes": [], "labels": []}
    boxes, labels = _columns("A target", target, ("labels",))
    is_crowd = _columns("A target", target, ("iscrowd",))[1] if "iscrowd" in target else torch.zeros_like(labels)
    return _joined(boxes, torch.where(is_crowd != 0, CROWD, OBJECT), labels).detach().cpu()


def _columns(subject: str, record: Mapping[str, Any], keys: Sequence[str]) -> list[Tensor]:
    """The boxes, and a vector for each key."""
    if not isinstance(record, Mapping) or not all(key in record for key in ("boxes", *keys)):
        found = list(record) if isinstance(record, Mapping) else type(record).__name__
        raise TypeError(f"{subject} needs the keys {['boxes', *keys]} for each image, got {found}. {MANUAL}")
    # torchvision's BoundingBoxes say what they are.
    if (declared := getattr(getattr(record["boxes"], "format", None), "name", "XYXY")) != "XYXY":
        raise ValueError(f"{subject} has boxes in the format {declared}, and must have corners. {CONVERT} to 'xyxy'.")
    boxes = as_tensor("boxes", record["boxes"])
    boxes = boxes.reshape(-1, 4) if boxes.numel() == 0 or boxes.shape == (4,) else boxes
    vectors = [to_device(as_tensor(key, record[key]), boxes.device).reshape(-1) for key in keys]
    if boxes.shape[1:] != (4,) or any(len(each) != len(boxes) for each in vectors):
        sizes = "".join(f", and {len(each)} {key}" for key, each in zip(keys, vectors, strict=True))
        raise ValueError(f"{subject} has boxes of shape {tuple(boxes.shape)}{sizes}. It needs n x 4, and n of each.")
    return [boxes, *vectors]


def _joined(boxes: Tensor, scores: Tensor, *others: Tensor) -> Tensor:
    """An image without boxes has no say in the type, since an empty list is read as float64."""
    is_wide = len(boxes) > 0 and torch.float64 in (boxes.dtype, scores.dtype)
    dtype = torch.float64 if is_wide else torch.float32
    return torch.cat([boxes.to(dtype), torch.stack([each.to(dtype) for each in (scores, *others)], 1)], 1)


def _padded(by_image: list[Tensor]) -> Tensor:
    joined = torch.cat(by_image).detach()
    check_boxes(joined.cpu())
    # The extra image makes the result at least one box wide.
    images = [*joined.split(list(map(len, by_image))), joined.new_zeros(1, joined.shape[1])]
    return pad_sequence(images, batch_first=True)[:-1]


def check_boxes(rows: Tensor) -> None:
    """Of detections or of targets. A batch may be too small to show their format, so the fit checks them all again."""
    whose, argument = ("The model's", "output=") if rows.shape[1] > RANK else ("The true", "unpack=")
    rows = rows[rows[:, CORNERS].isfinite().all(1)]  # whoever uses the rows reports the others
    if (likely := _likely_format(rows[:, CORNERS])) is not None:
        raise ValueError(f"{whose} boxes cannot be corners in pixels, (x1, y1, x2, y2). {likely} Do so in {argument}.")
    labels = rows[:, LABEL]
    if (is_bad := (labels != labels.round()) | (labels < 0) | (labels >= MAX_LABEL)).any():
        raise ValueError(
            f"{whose} labels must be whole numbers from 0 to {MAX_LABEL - 1:,}, got {float(labels[is_bad][0]):g}. "
            "Number the classes from 0, and leave out any padding."
        )


def _likely_format(boxes: Tensor) -> str | None:
    """None if they can be corners in pixels."""
    is_inverted = bool(are_often_inverted(boxes))
    if look_like_shares(boxes) and is_inverted:
        return (
            "They look like centres and sizes as shares of the image, as DETR and YOLO's labels have them. "
            f"{CONVERT} from 'cxcywh'. Then multiply them by the image's width and height."
        )
    if look_like_shares(boxes):
        return "They look like shares of the image's size. Multiply them by its width and height."
    if not is_inverted:
        return None
    # Few boxes that are given by their centres reach far beyond the image's top or left edge.
    may_be_centred = bool((boxes[:, :2] >= 0.4 * boxes[:, 2:]).all())
    likely, other = ("cxcywh", "xywh") if may_be_centred else ("xywh", "cxcywh")
    return (
        f"{int((sides_of(boxes) < 0).any(1).sum()):,} of {len(boxes):,} end before they begin, so they are probably "
        f"{likely!r}, or else {other!r}: COCO has a corner and a size, and YOLO a centre and a size. {CONVERT} to "
        "'xyxy'."
    )


def are_often_inverted(boxes: Tensor) -> Tensor:
    """One flag. A head that regresses sizes freely gives a few such boxes, and so do slips in labelling."""
    return (sides_of(boxes) < 0).any(1).sum() > 2 + STRAY_SHARE * len(boxes)


def look_like_shares(boxes: Tensor, fewest: int = FEWEST_SHARES) -> Tensor:
    """One flag. Boxes in pixels lie within the first pixel only if they are placeholders, which are whole numbers."""
    has_fractions = (boxes.remainder(1) != 0).any(1).sum() >= fewest
    return ((boxes - 0.5).abs() <= 0.5 + OVERSHOOT).all() & has_fractions
