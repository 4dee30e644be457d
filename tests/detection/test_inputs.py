"""Boxes as users bring them."""

import math

import pytest
import torch
from PIL import Image
from torch import nn
from torchvision import tv_tensors
from torchvision.ops import box_convert

import torchconformal as tc

from ..conformance.entries import our_warnings
from ..memory import peak_bytes
from .scenes import by_coco, changed, detector, scene, scenes

NOTHING = {"boxes": [], "scores": [], "labels": []}


@pytest.mark.parametrize("side", [0, 1], ids=["outputs", "targets"])
@pytest.mark.parametrize(
    ("convert", "words"),
    [
        (lambda boxes: box_convert(boxes, "xyxy", "xywh"), "probably 'xywh'"),
        (lambda boxes: box_convert(boxes, "xyxy", "cxcywh"), "probably 'cxcywh'"),
        (lambda boxes: box_convert(boxes, "xyxy", "cxcywh") / 400, "centres and sizes as shares"),
        (lambda boxes: boxes / 400, "shares of the image's size"),
        (lambda boxes: tv_tensors.BoundingBoxes(boxes, format="XYWH", canvas_size=(400, 400)), "format XYWH"),
        (lambda boxes: boxes[:, :3], "needs n x 4"),
    ],
)
def test_another_format_is_named(side, convert, words):
    batch = list(scenes(100))
    batch[side] = changed(batch[side], boxes=convert)
    with pytest.raises(ValueError, match=words):
        detector(batch)


@pytest.mark.parametrize("box", [[0.1, 0.1, 0.5, 0.5], [100, 100, 20, 20]])
def test_another_format_in_serving_warns_also_one_box_at_a_time(box):
    predictor = detector(scenes(100))
    with our_warnings() as warned:
        for _ in range(20):
            predictor([{"boxes": [box], "scores": [2.0], "labels": [0]}])
    assert any("corners in pixels" in each for each in warned)


@pytest.mark.parametrize("returned", [torch.rand(100, 84, 9), {"logits": torch.rand(100, 9, 3)}], ids=["YOLO", "DETR"])
def test_raw_outputs_lead_to_the_manual(returned):
    with pytest.raises(TypeError, match="lines for DETR and for YOLO"):
        detector(scenes(100), output=lambda _: returned)


def test_labels_that_are_numbered_otherwise():
    outputs, targets = scenes(200)
    with our_warnings() as warned:
        detector((changed(outputs, labels=lambda labels: labels + 1), targets))
    assert any("number the classes alike" in each for each in warned)


def test_empty_images_and_boxes_of_no_area():
    outputs, targets = scenes(300)
    point = {"boxes": torch.full((1, 4), 7.0), "labels": torch.ones(1), "iscrowd": torch.zeros(1)}
    outputs[0], targets[0] = point | {"scores": torch.ones(1)}, point
    outputs[1:20] = [{key: value[:0] for key, value in each.items()} for each in outputs[1:20]]
    batches = [([each], [target]) for each, target in zip(outputs, targets, strict=True)] + [([NOTHING], [NOTHING])]
    predictor = tc.ConformalDetector(nn.Identity()).calibrate(batches)
    (ceiling,) = (claim.bound for claim in predictor.calibration.claims if claim.quantity == "ceiling")
    assert (predictor.calibration.n, ceiling) == (301, pytest.approx(by_coco(outputs, targets)[0]))
    first, empty = predictor([outputs[0], NOTHING])
    assert torch.equal(first["outer_boxes"], point["boxes"])
    assert (empty["outer_boxes"].shape, predictor([])) == ((0, 4), [])
    with pytest.raises(ValueError, match="No calibration image has an object"):
        detector((outputs, [NOTHING] * 300))


def test_a_model_that_finds_nothing():
    with our_warnings() as warned:
        predictor = detector(([NOTHING] * 100, scenes(100)[1]), max_error=0.1, by_class=True)
    assert any("finds only 0 of" in each for each in warned)
    assert [len(each["boxes"]) for each in predictor(scenes(3)[0])] == [0] * 3


def test_whatever_else_belongs_to_a_box_is_cut_with_it():
    predictor = detector(scenes(500), max_error=0.1, max_objects=4)
    given = {"boxes": torch.tensor([[0, 0, 9, 9]] * 7), "scores": [-9, 4, 5, 6, 7, 8, math.nan], "labels": [0] * 7}
    (served,) = predictor([given | {"masks": torch.arange(7.0)[:, None], "words": list("abcdefg"), "id": 3}])
    assert (served["masks"].tolist(), served["words"], served["id"]) == ([[2], [3], [4], [5]], list("cdef"), 3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_miss": 0.1, "max_error": 0.1}, "either max_miss"),
        ({"delta": 0.1}, "Add max_miss or max_error"),
        ({"iou": 50}, "iou"),
        ({"features": tc.features.Groups()}, "pass them to audit"),
    ],
)
def test_options_that_cannot_be(options, words):
    with pytest.raises(ValueError, match=words):
        tc.ConformalDetector(nn.Identity(), **options)


@pytest.mark.parametrize(
    "image", [torch.randn(3, 400, 300), torch.zeros(400, 300, 3).byte(), Image.new("L", (300, 400))]
)
def test_the_plot_draws_each_box_where_it_is(image):
    predictor, ([output], [target]) = detector(scenes(100)), scenes(1, most=9, extent=100)
    (served,) = predictor([output])
    (ax,) = tc.plot.boxes(image, served, target, class_names=["$a", "b"]).axes
    drawn = torch.tensor([patch.get_bbox().extents.tolist() for patch in ax.patches])
    expected = torch.cat([target["boxes"], served["boxes"], served["outer_boxes"]]).clamp(min=-1)
    torch.testing.assert_close(drawn, expected)
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 300), (400, 0))
    ax.figure.canvas.draw()


def test_memory_follows_the_boxes_and_not_the_most_crowded_image():
    def peak(boxes_of_the_first):
        outputs, targets = scenes(500)
        outputs[0], targets[0] = scene(4, extra_boxes=boxes_of_the_first)
        batches = [(outputs[start : start + 2], targets[start : start + 2]) for start in range(0, 500, 2)]
        return peak_bytes(lambda: tc.ConformalDetector(nn.Identity(), max_error=0.5, delta=None).calibrate(batches))

    padded = 500 * 5000 * 7 * 4
    assert peak(5000) - peak(1) < padded / 10


def test_a_stray_box_is_no_format_and_the_batch_size_does_not_matter():
    outputs, targets = scenes(200)
    stray = {"boxes": torch.tensor([[50, 50, 49.9, 80], [0, 0, 1.2, 1.4]]), "scores": torch.ones(2), "labels": [0, 0]}
    outputs[:2] = [{key: value[place : place + 1] for key, value in stray.items()} for place in (0, 1)]
    targets[2] = {"image_id": 2}

    def one_by_one(outputs):
        batches = [([each], [target]) for each, target in zip(outputs, targets, strict=True)]
        return tc.ConformalDetector(nn.Identity(), max_miss=0.4).calibrate(batches)

    assert one_by_one(outputs).cutoff == detector((outputs, targets), max_miss=0.4).cutoff
    with pytest.raises(ValueError, match="shares of the image's size"):
        one_by_one(changed(outputs, boxes=lambda boxes: boxes / 400))


def test_padded_targets_are_named():
    outputs, targets = scenes(200)
    padded = [
        {key: torch.cat([value, value.new_zeros(3, *value.shape[1:])]) for key, value in each.items()}
        for each in targets
    ]
    with pytest.warns(tc.CalibrationWarning, match=r"600 of .* true boxes have no area"):
        detector((outputs, padded))


class LooksUp(nn.Module):
    """Each image's pixels are the number of its stored detections."""

    def __init__(self, outputs):
        super().__init__()
        self.outputs = outputs

    def forward(self, images):
        return [self.outputs[int((each["image"] if isinstance(each, dict) else each).max())] for each in images]


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x[0], lambda x: {"image": x}], ids=["CHW", "HW", "dict"])
def test_images_in_any_form_with_a_last_batch_of_one_and_without_targets(form):
    outputs, targets = scenes(97)
    images = tuple(form(torch.full((3, 2, 2), number)) for number in range(97))
    batches = [(images[start : start + 16], targets[start : start + 16]) for start in range(0, 97, 16)]
    predictor = tc.ConformalDetector(LooksUp(outputs)).calibrate(batches)
    torch.testing.assert_close(predictor(images), detector((outputs, targets))(outputs))
    for batch in ((images,), (images, None), (images, ("a path",) * 97)) if getattr(images[0], "ndim", 3) == 3 else ():
        assert not tc.check_shift(predictor, [batch]).is_shifted


def test_an_images_size_is_not_cut_with_its_two_boxes():
    predictor = detector(scenes(500), max_error=0.1)
    two = {"boxes": torch.tensor([[0, 0, 9, 9]] * 2), "scores": [-9, 9], "labels": [0, 0], "orig_size": [480, 640]}
    assert predictor([two])[0]["orig_size"] == [480, 640]
    one = {key: value[:1] for key, value in two.items()}
    assert predictor([two | {"scale": [1, 2]}, one | {"scale": [1, 2]}])[0]["scale"] == [1, 2]
    assert predictor([two | {"box_size": [1, 2]}, NOTHING | {"box_size": None}])[0]["box_size"] == [2]


def test_a_classifier_may_return_boxes_beside_its_logits():
    class Both(nn.Linear):
        def forward(self, x):
            return {"logits": super().forward(x), "boxes": x}

    assert tc.read(Both(4, 3), [(torch.randn(9, 4), torch.randint(3, (9,)))]).output.shape == (9, 3)
