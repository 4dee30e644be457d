import json

import numpy as np
import pytest
import torch
from PIL import Image
from torchconformal.recipes import segmentation
from torchconformal.recipes._masks import read_folder

from ..oracles import binomial_margin

MASK = np.array([[0, 1, 2, 255]] * 2, dtype=np.uint8)


def write(folder, mask, name="a", ending="png"):
    for kind in ("images", "masks"):
        (folder / kind).mkdir(exist_ok=True)
    Image.new("L", (4, 2), 51).save(folder / "images" / f"{name}.JPG")
    mask.save(folder / "masks" / f"{name}.{ending}")


@pytest.mark.slow
def test_it_runs_on_drawn_shapes(tmp_path):
    segmentation.main(["--quick", "--width", "16", "--out", str(tmp_path)])
    table = json.loads((tmp_path / "segmentation.json").read_text())["table"]
    assert [row["coverage"] > 0.9 - binomial_margin(0.9, 20, 20) for row in table] == [True, True]
    assert (tmp_path / "segmentation.png").exists()


def with_palette(values):
    mask = Image.fromarray(values)
    mask.putpalette(list(range(255, -1, -1)) * 3)
    return mask


@pytest.mark.parametrize(
    ("mask", "expected"),
    [
        (Image.fromarray(MASK), [0, 1, 2, -100]),
        (with_palette(MASK), [0, 1, 2, -100]),
        (Image.fromarray(MASK).convert("RGBA"), [0, 1, 2, -100]),
        (Image.fromarray(MASK.astype(np.uint16)), [0, 1, 2, -100]),
        (Image.fromarray(255 * (MASK > 1).astype(np.uint8)), [0, 0, 1, 1]),
        (Image.fromarray(MASK > 1), [0, 0, 1, 1]),
    ],
)
def test_masks_as_tools_save_them(tmp_path, mask, expected):
    write(tmp_path, mask)
    (tmp_path / "masks" / "._a.png").write_text("left by macOS")
    (tmp_path / "images" / "Thumbs.db").write_text("left by Windows")
    images, masks = read_folder(tmp_path, 4)
    torch.testing.assert_close(images, torch.full((1, 3, 2, 4), 0.2))
    assert masks.tolist() == [[expected] * 2]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder: write(folder, Image.new("RGB", (4, 2), "red")), "in colour"),
        (lambda folder: write(folder, Image.fromarray(MASK), "b", "jpg"), "JPEG"),
        (lambda folder: write(folder, Image.new("L", (2, 2))), r"\(2, 2\) pixels"),
        (lambda folder: (folder / "masks" / "a.png").rename(folder / "masks" / "b.png"), "Unpaired"),
        (lambda folder: (folder / "masks" / "a.png").write_text("no image"), "Cannot read"),
        (lambda folder: (folder / "masks" / "a.png").unlink(), "holds no images"),
    ],
)
def test_bad_folders(tmp_path, spoil, message):
    write(tmp_path, Image.fromarray(MASK))
    spoil(tmp_path)
    with pytest.raises(SystemExit, match=message):
        read_folder(tmp_path, 4)
