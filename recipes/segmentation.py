"""A set of classes for each pixel. It trains a small network with the callback, on your images or on drawn shapes.

With --data, the folder holds images/NAME.png (or .jpg) and masks/NAME.png. A mask's pixel values are the class
numbers, with 255 for void. Half of the images train, a quarter calibrates, and a quarter tests.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

import torchconformal as tc

from ._common import batches, positive, publish, quiet_trainer, recipe_parser, recipes_extra
from ._masks import draw_shapes, read_folder
from ._training import Supervised

with recipes_extra():
    import matplotlib.pyplot as plt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWN_IMAGES = 1000
SHOWN = 4
CHANNELS = 24


class Segmenter(nn.Module):
    """Dilated convolutions at half the image's size."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, stride, dilation in ((3, 2, 1), (CHANNELS, 1, 1), (CHANNELS, 1, 2), (CHANNELS, 1, 4)):
            layers += [nn.Conv2d(inputs, CHANNELS, 3, stride, dilation, dilation), nn.BatchNorm2d(CHANNELS), nn.ReLU()]
        self.layers = nn.Sequential(*layers, nn.Conv2d(CHANNELS, classes, 1))

    def forward(self, images: Tensor) -> Tensor:
        logits: Tensor = nn.functional.interpolate(self.layers(images), images.shape[2:], mode="bilinear")
        return logits


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parse_arguments(argv)
    torch.manual_seed(arguments.seed)
    if arguments.data is None:
        images, masks = draw_shapes(80 if arguments.quick else DRAWN_IMAGES, arguments.width)
    else:
        images, masks = read_folder(arguments.data.expanduser(), arguments.width)
    if len(images) < 4 / arguments.alpha:
        raise SystemExit(
            f"At --alpha {arguments.alpha} this needs {4 / arguments.alpha:.0f} images, got {len(images)}."
        )
    train, held_out, test = torch.randperm(len(images)).tensor_split([len(images) // 2, 3 * len(images) // 4])

    classes, epochs = max(2, int(masks.max()) + 1), 1 if arguments.quick else arguments.epochs
    callbacks = {
        "static": tc.ConformalCallback(arguments.alpha, features=None, min_size=1, seed=arguments.seed),
        "adaptive": tc.ConformalCallback(arguments.alpha, seed=arguments.seed),  # the one added line
    }
    quiet_trainer(epochs, list(callbacks.values()), check_val_every_n_epoch=epochs).fit(
        Supervised(Segmenter(classes), nn.functional.cross_entropy, learning_rate=1e-2),
        batches(images[train], masks[train], size=16, shuffle=True),
        batches(images[held_out], masks[held_out], size=16),
    )

    table = []
    for name, callback in callbacks.items():
        report = tc.audit(callback.predictor, batches(images[test], masks[test], size=16), seed=arguments.seed)
        worst = min(row.coverage for row in report.of_kind("confidence"))
        table.append(
            {
                "threshold": name,
                "coverage": report.coverage,
                "worst confidence decile": worst,
                "mean set size": report.mean_size,
            }
        )
    shown = images[test[:SHOWN]]
    publish(arguments, "segmentation", table, draw(shown, callbacks["adaptive"].predictor(shown), classes))


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = recipe_parser("segmentation", __doc__, trials=None)
    parser.add_argument("--data", type=Path, help="a folder with images/ and masks/ (default: shapes that are drawn)")
    parser.add_argument("--width", type=positive, default=64, help="pixels to which images are resized (default 64)")
    parser.add_argument("--epochs", type=positive, default=12, help="(default 12)")
    return parser.parse_args(argv)


def draw(images: Tensor, sets: tc.LabelSets, classes: int) -> "Figure":
    height = 2.2 * images.shape[2] / images.shape[3]
    figure, axes = plt.subplots(
        3, len(images), figsize=(2.2 * len(images) + 1.2, 3 * height), layout="constrained", squeeze=False
    )
    largest = max(2, int(sets.sizes().max()))
    for column, image, logits, size in zip(axes.T, images, sets.logits, sets.sizes(), strict=True):
        column[0].imshow(image.movedim(0, -1))
        column[1].imshow(
            logits.argmax(0), plt.get_cmap("turbo", classes), vmin=-0.5, vmax=classes - 0.5, interpolation="nearest"
        )
        sizes = column[2].imshow(
            size, plt.get_cmap("magma", largest), vmin=0.5, vmax=largest + 0.5, interpolation="nearest"
        )
    for ax in axes.flat:
        ax.set(xticks=[], yticks=[])
    for ax, label in zip(axes[:, 0], ("image", "prediction", "set size"), strict=True):
        ax.set_ylabel(label)
    figure.colorbar(sizes, ax=axes[2], ticks=range(1, largest + 1, 1 + largest // 10), label="classes in the set")
    return figure


if __name__ == "__main__":
    main()
