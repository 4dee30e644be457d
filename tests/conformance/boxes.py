"""A small detector with data to match. Each box has a slot of its own, so its judge needs no matching."""

import math
from typing import NamedTuple

import torch
from torch import nn
from torch.utils.data._utils.collate import default_collate_fn_map

from ..models import WIDTH

SLOTS, SIDE = 3, 40.0
# The last slot is for an object that the model never finds.
CELLS = torch.tensor([[100.0 * slot, 0, 100 * slot + SIDE, SIDE] for slot in range(SLOTS + 1)])
LABELS = torch.arange(SLOTS + 1) % 2


class Detector(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(WIDTH, 8), nn.Tanh(), nn.Linear(8, 5 * SLOTS))
        self.register_buffer("cells", CELLS[:SLOTS].clone())
        self.register_buffer("slots", torch.arange(SLOTS))

    def forward(self, x):
        numbers, slots = self.network(x).unflatten(1, (SLOTS, 5)), self.slots
        by_image = zip(self.cells + 5 * numbers[..., :4].tanh(), 10 * numbers[..., 4], strict=True)
        return [{"boxes": boxes, "scores": scores, "labels": slots % 2, "slots": slots} for boxes, scores in by_image]


class Objects(dict):
    """One image's target. A DataLoader collates these into `Targets`."""


class Targets(list):
    """A dict for each image, which can be indexed and converted as the other worlds' tensors are."""

    def __getitem__(self, rows):
        pick = super().__getitem__
        return pick(rows) if isinstance(rows, int) else Targets(map(pick, torch.arange(len(self))[rows].tolist()))

    def size(self, axis):
        return len(self)

    def split(self, size):
        return [self[start : start + size] for start in range(0, len(self), size)]

    def to(self, dtype):
        return Targets(Objects(each, boxes=each["boxes"].double(), labels=each["labels"].to(dtype)) for each in self)

    def numpy(self):
        return Targets(Objects({key: value.numpy() for key, value in each.items()}) for each in self)


default_collate_fn_map[Objects] = lambda batch, **_: Targets(batch)


def draw(model, n):
    """A box is true with the probability that its score gives."""
    x = torch.randn(n, WIDTH)
    with torch.no_grad():
        boxes, scores = (torch.stack([each[key] for each in model(x)]) for key in ("boxes", "scores"))
    boxes = torch.cat([boxes + 1.2 * torch.randn_like(boxes).clamp(-3, 3), CELLS[SLOTS].expand(n, 1, 4)], 1)
    is_there = torch.cat([scores.sigmoid(), torch.full((n, 1), 0.1)], 1).bernoulli().bool()
    slots = (each.nonzero()[:, 0] for each in is_there)
    return x, Targets(Objects(boxes=own[at], labels=LABELS[at], slots=at) for own, at in zip(boxes, slots, strict=True))


class BySlot(NamedTuple):
    is_there: torch.Tensor  # B x slots
    boxes: torch.Tensor  # B x slots x 4


def by_slot(images, key):
    result = BySlot(torch.zeros(len(images), SLOTS + 1, dtype=torch.bool), torch.zeros(len(images), SLOTS + 1, 4))
    if images:
        image = torch.arange(len(images)).repeat_interleave(torch.tensor([len(each["slots"]) for each in images]))
        slots, boxes = (torch.cat([each[name].cpu() for each in images]) for name in ("slots", key))
        result.is_there[image, slots], result.boxes[image, slots] = True, boxes.float()
    return result


def losses(detections, targets, quantity="coverage"):
    """1 x entries, since each object or box counts once. Those that do not count are NaN."""
    (is_served, outer), (is_object, truth) = by_slot(detections, "outer_boxes"), by_slot(targets, "boxes")
    sticks_out = (truth[..., :2] < outer[..., :2]).any(2) | (truth[..., 2:] > outer[..., 2:]).any(2)
    is_bad, counts = {
        "coverage": (sticks_out, is_served & is_object),
        "miss rate": (~is_served, is_object),
        "error rate": (~is_object, is_served),
    }[quantity]
    return is_bad.double().where(counts, math.nan).view(1, -1)


def with_scores(detections, change):
    scores = change(torch.stack([each["scores"] for each in detections]))
    return [each | {"scores": own} for each, own in zip(detections, scores, strict=True)]
