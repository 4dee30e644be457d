"""Serve a detector. The boxes of all images are served together, as rows, and then handed back to their dicts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.convert.arrays import as_tensor
from ..._core.convert.boxes import checked_detections, detection_rows
from ..._core.devices import without_grad
from ..._running.batches.calls import Call
from ..._running.batches.model_output import float_types
from ..._running.batches.selectors import select_output
from .server import Server

# These describe the image, though they may be as long as its boxes by chance.
IMAGE_KEYS = {"size", "orig_size", "original_size", "image_size", "img_shape", "ori_shape", "orig_shape", "image_id"}


def serve_boxes(server: Server, call: Call, keeps_all: bool) -> list[dict[str, Any]]:
    with without_grad():
        is_stale = server.begin_call()
        returned = server.as_calibrated(call, None)[0].run(server.model)
        detections = checked_detections(select_output(server.conformalizer.scorer.options.selectors.output, returned))
        if not (rows := list(map(detection_rows, detections))):
            return []
        result = server.serve_rows(torch.cat(rows), float_types(detections), is_stale)
        flags, outer = (each.split(list(map(len, rows))) for each in (result.is_kept, result.outer_boxes))
        served = list(map(_with_outer_boxes, detections, outer))
        return served if keeps_all else _cut(served, flags)


def _with_outer_boxes(detection: Mapping[str, Any], outer: Tensor) -> dict[str, Any]:
    boxes = as_tensor("boxes", detection["boxes"]).reshape(-1, 4)
    vectors = {key: as_tensor(key, detection[key]).reshape(-1) for key in ("scores", "labels")}
    outer = outer if boxes.dtype == torch.float64 else outer.float()
    return {**detection, "boxes": boxes, **vectors, "outer_boxes": outer}


def _cut(detections: list[dict[str, Any]], flags: Sequence[Tensor]) -> list[dict[str, Any]]:
    """Whatever has an entry for each box of every image, such as masks, keeps those of the served boxes."""
    lengths = [(key, _length(value), len(each["boxes"])) for each in detections for key, value in each.items()]
    of_images = IMAGE_KEYS | {key for key, length, boxes in lengths if length is not None and 0 < boxes != length}

    def cut(detection: dict[str, Any], is_kept: Tensor) -> dict[str, Any]:
        kept, by_box = is_kept.nonzero()[:, 0], [key for key in detection if _length(detection[key]) == len(is_kept)]
        return detection | {key: _picked(detection[key], kept) for key in by_box if key not in of_images}

    return list(map(cut, detections, flags))


def _length(value: Any) -> int | None:
    return len(value) if type(value) is list or (isinstance(value, Tensor | np.ndarray) and value.ndim) else None


def _picked(values: Any, kept: Tensor) -> Any:
    if isinstance(values, list):
        return [values[each] for each in kept.tolist()]
    return values[kept.to(values.device) if isinstance(values, Tensor) else kept.cpu().numpy()]
