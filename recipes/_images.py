"""CIFAR-100, from torchvision's download or from folders of images."""

import socket
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ._common import recipes_extra

with recipes_extra():
    import torchvision
    from PIL import Image

DOWNLOAD_TIMEOUT_SECONDS = 15
OFFLINE_ADVICE = (
    "Without a network, pass --data FOLDER (with train/ and test/ folders of images, one subfolder a class) "
    "and --weights FILE or --weights none."
)


class Images(NamedTuple):
    pixels: Tensor  # n x 3 x H x W, uint8
    labels: Tensor


class Dataset(NamedTuple):
    train: Images
    test: Images
    classes: int


def load_dataset(root: Path, limit: int | None, seed: int) -> Dataset:
    """At most `limit` images of each part, drawn at random."""
    if (root / "train").is_dir() or (root / "test").is_dir():
        return _from_folders(root, limit, seed)
    parts = [_download(root, train) for train in (True, False)]
    train, test = (Images(*(column[_subset(len(column), limit, seed)] for column in part)) for part in parts)
    return Dataset(train, test, classes=100)


def _download(root: Path, train: bool) -> Images:
    previous = socket.getdefaulttimeout()
    socket.setdefaulttimeout(DOWNLOAD_TIMEOUT_SECONDS)
    try:
        dataset = torchvision.datasets.CIFAR100(str(root), train=train, download=True)
    except (OSError, RuntimeError) as error:
        raise SystemExit(
            f"{root} holds no images, and CIFAR-100's download failed ({error}). {OFFLINE_ADVICE}"
        ) from error
    finally:
        socket.setdefaulttimeout(previous)
    return Images(torch.from_numpy(dataset.data).permute(0, 3, 1, 2), torch.tensor(dataset.targets))


def _from_folders(root: Path, limit: int | None, seed: int) -> Dataset:
    train, test = _list_images(root / "train"), _list_images(root / "test")
    classes = {name: label for label, name in enumerate(sorted({path.parent.name for path in train}))}
    unknown = sorted({path.parent.name for path in test} - classes.keys())
    if unknown:
        raise SystemExit(f"{root / 'test'} has classes that train/ lacks: {unknown}. Rename or remove them.")
    size = _read(train[0], None).shape[1::-1]

    def load(paths: list[Path]) -> Images:
        paths = [paths[index] for index in _subset(len(paths), limit, seed)]
        pixels = np.stack(
            [_read(path, size) for path in tqdm(paths, "Reading images", delay=2, disable=None, leave=False)]
        )
        labels = torch.tensor([classes[path.parent.name] for path in paths])
        return Images(torch.from_numpy(pixels).permute(0, 3, 1, 2), labels)

    return Dataset(load(train), load(test), len(classes))


def _list_images(folder: Path) -> list[Path]:
    """Hidden files, such as the `._name.png` that macOS leaves in archives, are not images."""
    paths = sorted(
        path
        for path in folder.glob("*/*")
        if path.suffix.lower() in torchvision.datasets.folder.IMG_EXTENSIONS
        and not (path.name.startswith(".") or path.parent.name.startswith("."))
    )
    if not paths:
        raise SystemExit(f"No images in {folder}. --data needs train/CLASS/IMAGE and test/CLASS/IMAGE.")
    return paths


def _read(path: Path, size: tuple[int, ...] | None) -> np.ndarray:
    """Images are brought to the size of the first."""
    try:
        with Image.open(path) as image:
            colour = image.convert("RGB")
    except OSError as error:
        raise SystemExit(f"Cannot read the image {path} ({error}). Replace or remove it.") from error
    return np.asarray(colour if size is None else colour.resize((size[0], size[1])))


def _subset(count: int, limit: int | None, seed: int) -> list[int]:
    return sorted(np.random.default_rng(seed).permutation(count)[:limit].tolist())
