"""Outer boxes, and a cutoff with a known error. It trains a small detector with the callback, on drawn shapes."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

import torchconformal as tc

from ._common import positive, publish, quiet_trainer, recipe_parser, recipes_extra
from ._scenes import MOST_OBJECTS, SHAPES, Objects, SmallDetector, draw_scene
from ._training import one_cycle

with recipes_extra():
    import matplotlib.pyplot as plt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Scene = tuple[Tensor, Objects]
Batch = tuple[Sequence[Tensor], Sequence[Objects]]

IMAGES, QUICK_IMAGES, SHOWN = 2000, 60, 4
LIMITS: dict[str, dict[str, float]] = {
    "none": {},
    "15% missed": {"max_miss": 0.15, "max_objects": MOST_OBJECTS},
    "5% false": {"max_error": 0.05, "max_objects": MOST_OBJECTS},
}


class Detecting(lightning.LightningModule):
    """It would train any of torchvision's detectors in the same way."""

    def __init__(self) -> None:
        super().__init__()
        self.network = SmallDetector()

    def forward(self, images: Sequence[Tensor]) -> Any:
        return self.network(images)

    def training_step(self, batch: Batch) -> Any:
        return sum(self.network(*batch).values())

    def validation_step(self, batch: Batch) -> None:
        self(batch[0])

    def configure_optimizers(self) -> Any:
        return one_cycle(self, learning_rate=1e-2)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parse_arguments(argv)
    torch.manual_seed(arguments.seed)
    count, epochs = (QUICK_IMAGES, 1) if arguments.quick else (IMAGES, arguments.epochs)
    train, held_out, test = ([draw_scene() for _ in range(count)] for _ in range(3))

    shared = {"alpha": arguments.alpha, "class_names": SHAPES, "seed": arguments.seed}
    callbacks = {
        name: tc.ConformalCallback(wrapper=tc.ConformalDetector, options=shared | limit)  # the one added line
        for name, limit in LIMITS.items()
    }
    trainer = quiet_trainer(epochs, list(callbacks.values()), check_val_every_n_epoch=epochs)
    trainer.fit(Detecting(), loader_of(train, shuffle=True), loader_of(held_out))

    table = []
    for name, callback in callbacks.items():
        report = tc.audit(callback.predictor, loader_of(test), seed=arguments.seed)
        figures = {"objects found": report.recall, "false boxes": report.error_rate, "contained": report.coverage}
        table.append({"limit": name, **figures, "outer area over the box's": report.growth})
    shown = [scene for scene in test if len(scene[1]["labels"]) > 1][:SHOWN]
    publish(arguments, "detection", table, draw(shown, callbacks["5% false"].predictor([image for image, _ in shown])))


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = recipe_parser("detection", __doc__, trials=None)
    parser.add_argument("--epochs", type=positive, default=6, help="(default 6)")
    return parser.parse_args(argv)


def loader_of(scenes: Any, shuffle: bool = False) -> DataLoader[Scene]:
    return DataLoader(scenes, 32, shuffle, collate_fn=lambda batch: tuple(zip(*batch, strict=True)))


def draw(scenes: Sequence[Scene], detections: Sequence[Objects]) -> "Figure":
    figure, axes = plt.subplots(2, SHOWN // 2, figsize=(6, 6.3), layout="constrained")
    for ax, (image, objects), detection in zip(axes.flat, scenes, detections, strict=False):
        tc.plot.boxes(image, detection, objects, class_names=SHAPES, ax=ax)
        (legend := ax.get_legend()).remove()
    names = [text.get_text() for text in legend.get_texts()]
    figure.legend(legend.legend_handles, names, loc="outside upper center", ncols=len(names), frameon=False)
    return figure


if __name__ == "__main__":
    main()
