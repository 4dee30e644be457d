"""The manual's DETR, on scenes into which a portrait is pasted. The true box is DETR's own on the whole portrait."""

import matplotlib.cbook
import numpy as np
import torch
from PIL import Image
from sklearn.datasets import load_sample_image
from torch import nn
from torchvision.transforms.functional import resize

import torchconformal as tc

from ..detection.scenes import by_coco, is_inside
from ..models import share
from ..oracles import binomial_margin
from ..pages import DOCS, blocks

PERSON, WIDTH, IMAGES = 1, 256, 120


def as_image(pixels):
    return torch.tensor(np.asarray(pixels)).movedim(2, 0) / 255


def scene(background, portrait, box):
    top, left = (int(torch.randint(side - WIDTH, ())) for side in background.shape[1:])
    image, small = (
        background[:, top : top + WIDTH, left : left + WIDTH].clone(),
        resize(portrait, int(torch.randint(30, 150, ()))),
    )
    top, left = (int(torch.randint(WIDTH - side, ())) for side in small.shape[1:])
    image[:, top : top + small.shape[1], left : left + small.shape[2]] = small.clamp(0, 1)
    box = box * small.shape[2] / portrait.shape[2] + torch.tensor([left, top] * 2)
    return image, {"boxes": box[None], "labels": torch.tensor([PERSON]), "iscrowd": torch.zeros(1)}


def test_detr_keeps_its_limit_and_its_outer_boxes_hold(tmp_path):
    names = {"nn": nn}
    exec(blocks(DOCS / "detection.md")[-1], names)
    model = names["Detr"]().eval().requires_grad_(False)
    model.processor.size = {"shortest_edge": WIDTH, "longest_edge": 2 * WIDTH}
    portrait = as_image(Image.open(matplotlib.cbook.get_sample_data("grace_hopper.jpg")))
    (found,) = model([portrait])
    box, background = (
        found["boxes"][(found["scores"] * (found["labels"] == PERSON)).argmax()],
        as_image(load_sample_image("china.jpg")),
    )
    batches = [
        tuple(zip(*(scene(background, portrait, box) for _ in range(10)), strict=True)) for _ in range(IMAGES // 5)
    ]
    held_out, fresh = batches[::2], batches[1::2]

    tc.ConformalDetector(model, max_miss=0.3, max_objects=1).calibrate(held_out).save(tmp_path / "file")
    detector = tc.load(tmp_path / "file", model)
    detections = [each for images, _ in fresh for each in detector(images)]
    recall, _, found = by_coco(detections, [each for _, targets in fresh for each in targets])
    assert detector.calibration.guarantee.startswith("Proved")
    assert 0.7 - binomial_margin(0.7, IMAGES) < recall < 1
    assert share(is_inside(found)) > 0.9 - binomial_margin(0.9, 0.7 * IMAGES, 0.7 * IMAGES)
