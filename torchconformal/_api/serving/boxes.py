"""Serve a detector. The boxes of all images are served together, as rows, and then handed back to their dicts."""

from collections.abc import Mapping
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


def serve_boxes(server: Server, call: Call, keeps_all: bool) -> list[dict[str, Any]]:
    with without_grad():
        is_stale = server.begin_call()
        returned = server.as_calibrated(call, None)[0].run(server.model)
        detections = checked_detections(select_output(server.conformalizer.scorer.options.selectors.output, returned))
        if not (rows := list(map(detection_rows, detections))):
            return []
        served = server.serve_rows(torch.cat(rows), float_types(detections), is_stale)
        flags, outer = (each.split(list(map(len, rows))) for each in (served.is_kept, served.outer_boxes))
        by_image = zip(detections, flags, outer, strict=True)
        return [_served(each, None if keeps_all else is_kept, boxes) for each, is_kept, boxes in by_image]


def _served(detection: Mapping[str, Any], is_kept: Tensor | None, outer: Tensor) -> dict[str, Any]:
    """Whatever has an entry for each box, such as masks, loses those of the boxes that are not served."""
    boxes = as_tensor("boxes", detection["boxes"]).reshape(-1, 4)
    vectors = {key: as_tensor(key, detection[key]).reshape(-1) for key in ("scores", "labels")}
    outer = outer if boxes.dtype == torch.float64 else outer.float()
    whole = {**detection, "boxes": boxes, **vectors, "outer_boxes": outer}
    if is_kept is None:
        return whole
    kept = is_kept.nonzero()[:, 0]

    def cut(value: Any) -> Any:
        if isinstance(value, Tensor | np.ndarray) and value.shape[:1] == is_kept.shape:
            return value[kept.to(value.device) if isinstance(value, Tensor) else kept.cpu().numpy()]
        return [value[each] for each in kept.tolist()] if type(value) is list and len(value) == len(boxes) else value

    return {key: cut(value) for key, value in whole.items()}
