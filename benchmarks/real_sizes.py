"""Time and memory at the sizes of real work: large images, ResNet-50, a vocabulary, and a thousand groups."""

import re
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import timm
import torch
from torch import Tensor, nn

import torchconformal as tc

from .serving import compare, labelled
from .timing import Row, one_thread, sized

CLASSES = 21


def segmenter() -> tuple[nn.Module, tc.ConformalClassifier]:
    """The model is so small that nearly all of its memory is its logits."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(3, 32, 4, 4), nn.ReLU(), nn.Conv2d(32, CLASSES, 1), nn.Upsample(scale_factor=4))
    model[2].weight.data *= 10
    x = torch.randn(300, 3, 32, 32)
    y = torch.distributions.Categorical(logits=model(x).movedim(1, -1)).sample()
    return model, tc.ConformalClassifier(model).calibrate([(x, y)])


def large_images() -> Iterator[Row]:
    with one_thread():
        model, predictor = segmenter()
        x = torch.randn(1, 3, 512, 512)
        work, beside = f"Default sets, an image of 512 x 512, {CLASSES} classes", "model, log-softmax and comparison"
        yield compare(work, lambda: predictor(x), beside, lambda: model(x).log_softmax(1) > -5, 11)
    yield compare_peaks(f"Peak memory of default sets, 4 images of 1024 x 1024, {CLASSES} classes", _serving_images)


def resnet_memory() -> Iterator[Row]:
    yield compare_peaks("Peak memory of calibration, ResNet-50, 256 x 224 px", _calibrating_resnet)


def many_groups() -> Iterator[Row]:
    model = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, 10)).requires_grad_(False)
    model[2].weight *= 10

    def calibration(groups: int, rows: int, features: object) -> Callable[[], object]:
        x = torch.randn(groups * rows, 16)
        columns = x, labelled(model(x))[1], torch.randperm(len(x)) % groups
        loader = list(zip(*(column.split(500) for column in columns), strict=True))
        return lambda: tc.ConformalClassifier(model, features=features).calibrate(loader)

    with one_thread():
        for name, features, rows in (
            ('["auto", Groups()]', ["auto", tc.features.Groups()], 40),
            ("Groups()", tc.features.Groups(), 100),
        ):
            many, few = (calibration(groups, rows, features) for groups in (1000, 100))
            yield compare(f"Calibration with `{name}`, 1,000 groups of {rows} rows", many, "100 groups", few, 3)


def token_p_values() -> Iterator[Row]:
    with one_thread():
        batches = [labelled(3 * torch.randn(100, 100_000)) for _ in range(3)]
        predictor = tc.ConformalClassifier(nn.Identity(), features=None).calibrate(batches)
        logits, tokens = labelled(3 * torch.randn(512, 100_000))
        work = "`p_values(targets=)`, 512 rows of 100,000 classes"
        yield compare(work, lambda: predictor.p_values(logits, targets=tokens), "sets", lambda: predictor(logits), 3)


def probabilities() -> Iterator[Row]:
    work = "`CalibratedClassifier`, 50,000 rows of 1,000 classes"
    with one_thread():
        ours, sets = map(_calibrating_many_classes, (False, True))
        yield compare(f"Calibration of {work}", ours, "default sets", sets, 1)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        peak, logits = pool.submit(_peak_megabytes, _calibrating_many_classes, False).result(), 50_000 * 4000 / 2**20
    yield sized(f"Peak memory of {work}", peak, "all logits", logits)


def many_boxes() -> Iterator[Row]:
    work = "a detector, 5,000 images of 300 boxes"
    with one_thread():
        yield compare(f"Calibration of {work}", _calibrating_boxes(5000), "1,000 images", _calibrating_boxes(1000), 1)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        peak, boxes = pool.submit(_peak_megabytes, _calibrating_boxes, 5000).result(), 5000 * 300 * 28 / 2**20
    yield sized(f"Peak memory of {work}", peak, "all boxes", boxes)


def _calibrating_boxes(images: int) -> Callable[[], object]:
    """Of 80 classes. Seven boxes of each image are true."""
    corners, labels = 500 * torch.rand(images, 300, 2), torch.randint(80, (images, 300))
    truth = torch.cat([corners, corners + 30 + 100 * torch.rand_like(corners)], 2)
    boxes, scores = truth + torch.randn_like(truth), torch.randn(images, 300) + 4 * (torch.arange(300) < 7)
    outputs = [{"boxes": boxes[n], "scores": scores[n], "labels": labels[n]} for n in range(images)]
    targets = [{"boxes": truth[n, :7], "labels": labels[n, :7]} for n in range(images)]
    batches = [(outputs[start : start + 20], targets[start : start + 20]) for start in range(0, images, 20)]
    return lambda: tc.ConformalDetector(nn.Identity(), max_error=0.1).calibrate(batches)


def _calibrating_many_classes(as_sets: bool) -> Callable[[], object]:
    batches = [(1.5 * logits, y) for logits, y in (labelled(3 * torch.randn(500, 1000)) for _ in range(100))]
    return lambda: (tc.ConformalClassifier if as_sets else tc.CalibratedClassifier)(nn.Identity()).calibrate(batches)


def _serving_images(is_bare: bool) -> Callable[[], object]:
    model, predictor = segmenter()
    x = torch.randn(4, 3, 1024, 1024)
    return lambda: (model if is_bare else predictor)(x)


def _calibrating_resnet(is_bare: bool) -> Callable[[], Tensor | tc.ConformalClassifier]:
    model, x, y = timm.create_model("resnet50").eval(), torch.randn(256, 3, 224, 224), torch.randint(1000, (256,))
    return lambda: model(x) if is_bare else tc.ConformalClassifier(model).calibrate([(x, y)])


def compare_peaks(work: str, prepare: Callable[[bool], Callable[[], object]]) -> Row:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        ours, bare = pool.map(_peak_megabytes, [prepare] * 2, [False, True])
    return sized(work, ours, "the model", bare)


def _peak_megabytes(prepare: Callable[[Any], Callable[[], object]], case: Any) -> float:
    """How far this process grows during the work, as Linux reports it."""

    def megabytes(field: str) -> float:
        return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    with one_thread():
        work = prepare(case)
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
        before = megabytes("VmRSS")
        work()
    return megabytes("VmHWM") - before
