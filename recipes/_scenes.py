"""Drawn scenes with a box around each shape, and a small detector that behaves as torchvision's do."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ._common import recipes_extra

with recipes_extra():
    from torchvision.ops import batched_nms, generalized_box_iou_loss, sigmoid_focal_loss

Objects = dict[str, Tensor]

SHAPES = ("ellipse", "rectangle", "diamond")
WIDTH, STRIDE, CHANNELS = 64, 4, 32
MOST_OBJECTS = 4
LOWEST_SCORE, SUPPRESSING_IOU = 0.02, 0.4


def draw_scene() -> tuple[Tensor, Objects]:
    """Up to four shapes under noise, some of them faint. It may have none."""
    count = int(torch.randint(MOST_OBJECTS + 1, ()))
    radius, labels = 3 + 8 * torch.rand(count, 1) + 3 * torch.rand(count, 2), torch.randint(len(SHAPES), (count,))
    centre = radius + (WIDTH - 2 * radius) * torch.rand(count, 2)
    image, pixels = torch.full((3, WIDTH, WIDTH), 0.25), _centres(WIDTH, 1).view(WIDTH, WIDTH, 2)
    for own_centre, own_radius, label in zip(centre, radius, labels, strict=True):
        offset = (pixels - own_centre).abs() / own_radius
        is_inside = (offset.norm(dim=2), offset.amax(2), offset.sum(2))[label] < 1
        colour = 0.25 + torch.rand(()).sqrt() * (0.15 + 0.5 * torch.eye(3)[label]) + 0.05 * torch.randn(3)
        image = torch.where(is_inside, colour[:, None, None], image)
    objects = {"boxes": torch.cat([centre - radius, centre + radius], 1), "labels": labels}
    return (image + 0.12 * torch.randn_like(image)).clamp(0, 1), objects


class SmallDetector(nn.Module):
    """Each cell of a grid gives a box, and a score for each class. In training mode it returns its losses."""

    def __init__(self) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, stride, dilation in ((3, 2, 1), (CHANNELS, 2, 1), (CHANNELS, 1, 1), (CHANNELS, 1, 2)):
            layers += [nn.Conv2d(inputs, CHANNELS, 3, stride, dilation, dilation), nn.BatchNorm2d(CHANNELS), nn.ReLU()]
        self.layers = nn.Sequential(*layers, nn.Conv2d(CHANNELS, 4 + len(SHAPES), 3, padding=1))

    def forward(self, images: Sequence[Tensor], targets: Sequence[Objects] = ()) -> Objects | list[Objects]:
        cells = self.layers(torch.stack(list(images))).flatten(2).mT
        centres, reach = _centres(WIDTH // STRIDE, STRIDE).to(cells), 8 * nn.functional.softplus(cells[..., :4])
        boxes, logits = torch.cat([centres - reach[..., :2], centres + reach[..., 2:]], 2), cells[..., 4:] - 3
        return _losses(boxes, logits, centres, targets) if self.training else list(map(_suppressed, boxes, logits))


def _centres(cells: int, stride: int) -> Tensor:
    """The x and y of each cell of a square grid, row by row."""
    steps = stride * (torch.arange(cells) + 0.5)
    return torch.cartesian_prod(steps, steps).flip(1)


def _losses(boxes: Tensor, logits: Tensor, centres: Tensor, targets: Sequence[Objects]) -> Objects:
    """The cells near an object's centre answer for it."""
    truth, labels = (torch.cat([each[key] for each in targets]) for key in ("boxes", "labels"))
    image = torch.cat([torch.full_like(each["labels"], number) for number, each in enumerate(targets)])
    owner, cell = (torch.cdist((truth[:, :2] + truth[:, 2:]) / 2, centres) < STRIDE).nonzero().T
    is_there, count = torch.zeros_like(logits), max(1, len(owner))
    is_there[image[owner], cell, labels[owner]] = 1
    return {
        "loss_classes": sigmoid_focal_loss(logits, is_there, reduction="sum") / count,
        "loss_boxes": generalized_box_iou_loss(boxes[image[owner], cell], truth[owner], reduction="sum") / count,
    }


def _suppressed(boxes: Tensor, logits: Tensor) -> Objects:
    scores, labels = logits.sigmoid().max(1)
    likely = (scores > LOWEST_SCORE).nonzero()[:, 0]
    kept = likely[batched_nms(boxes[likely], scores[likely], labels[likely], SUPPRESSING_IOU)]
    return {"boxes": boxes[kept], "scores": scores[kept], "labels": labels[kept]}
