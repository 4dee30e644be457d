"""Images with a class at each pixel: from a folder, or drawn."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ._common import recipes_extra

with recipes_extra():
    from PIL import Image

VOID_IN_FILES, VOID = 255, -100
SHAPES_A_PICTURE = 3


def read_folder(folder: Path, width: int) -> tuple[Tensor, Tensor]:
    """`images/NAME.*` and `masks/NAME.png`, whose pixel values are the classes. All get the first one's proportions."""
    images, masks = (_by_stem(folder / name) for name in ("images", "masks"))
    if unpaired := sorted(images.keys() ^ masks.keys()):
        raise SystemExit(f"Each image needs a mask of the same name, and each mask an image. Unpaired: {unpaired[:5]}")
    pictures, labels, size = [], [], None
    for name in images:
        image, mask = _open(images[name]), _open(masks[name])
        if image.size != mask.size:
            raise SystemExit(f"{masks[name]} is {mask.size} pixels, but its image is {image.size}.")
        size = size or (width, max(1, round(width * image.height / image.width)))
        pictures.append(np.asarray(image.convert("RGB").resize(size, Image.Resampling.BILINEAR)))
        labels.append(_classes(mask.resize(size, Image.Resampling.NEAREST), masks[name]))
    x, y = torch.from_numpy(np.stack(pictures)).movedim(-1, 1) / 255, torch.from_numpy(np.stack(labels))
    if set(y.unique().tolist()) <= {0, VOID_IN_FILES}:  # black and white: an object and its background
        return x, (y > 0).long()
    return x, y.masked_fill(y == VOID_IN_FILES, VOID)


def draw_shapes(count: int, width: int) -> tuple[Tensor, Tensor]:
    """Discs, squares and diamonds, each of about its own colour, under a fog that thickens to one side."""
    row, column = torch.meshgrid(*[torch.linspace(0, 1, width)] * 2, indexing="ij")
    images, labels = torch.full((count, 3, width, width), 0.35), torch.zeros(count, width, width, dtype=torch.long)
    for _ in range(SHAPES_A_PICTURE):
        kind, (top, left, size) = torch.randint(3, (count,)), torch.rand(3, count, 1, 1)
        down, across = (row - 0.15 - 0.7 * top).abs(), (column - 0.15 - 0.7 * left).abs()
        distances = torch.stack([down.hypot(across), down.maximum(across), (down + across) / 1.2])
        is_inside = distances[kind, torch.arange(count)] < 0.13 + 0.14 * size
        colour = 0.35 + 0.35 * torch.eye(3)[kind] + 0.1 * torch.randn(count, 3)
        images = torch.where(is_inside[:, None], colour[:, :, None, None], images)
        labels = torch.where(is_inside, 1 + kind[:, None, None], labels)
    fog = (3 * torch.rand(count, 1, 1, 1) * column).clamp(max=0.95)
    return ((1 - fog) * images + fog * 0.5 + 0.15 * torch.randn_like(images)).clamp(0, 1), labels


def _by_stem(folder: Path) -> dict[str, Path]:
    known = Image.registered_extensions()
    paths = [
        path for path in sorted(folder.glob("*")) if path.suffix.lower() in known and not path.name.startswith(".")
    ]
    if not paths:
        raise SystemExit(f"{folder} holds no images. --data needs the folders images/ and masks/.")
    if len({path.stem for path in paths}) < len(paths):
        raise SystemExit(f"{folder} holds files that differ only in their ending, so it is unclear which is meant.")
    return {path.stem: path for path in paths}


def _open(path: Path) -> Image.Image:
    try:
        with Image.open(path) as image:
            return image.copy()
    except OSError as error:
        raise SystemExit(f"Cannot read {path}: {error}") from None


def _classes(mask: Image.Image, path: Path) -> np.ndarray:
    """A palette image gives its indices. Some tools save a grey mask in three equal channels."""
    values = np.asarray(mask).astype(np.int64)
    channels = values[..., :3] if values.ndim == 3 and values.shape[2] > 2 else np.atleast_3d(values)[..., :1]
    if path.suffix.lower() in (".jpg", ".jpeg") or (channels != channels[..., :1]).any():
        raise SystemExit(f"{path} is in colour, or a JPEG. Save masks as PNG files whose values are the class numbers.")
    return channels[..., 0]
