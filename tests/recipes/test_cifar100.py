"""All downloads are mocked."""

import json
import socket
import time
from types import SimpleNamespace

import numpy as np
import pytest
import safetensors.torch
import timm
import torch
import torchvision
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator
from PIL import Image
from sklearn.linear_model import LogisticRegression
from torchconformal.recipes import _backbone, _common, _images, _logistic, _training, cifar100

SMALL = ["--backbone", "test_resnet"]


@pytest.fixture(autouse=True)
def _no_network(monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("reached for the network"))


@pytest.fixture(autouse=True)
def _on_the_cpu(monkeypatch):
    """GitHub's Macs report MPS, and cannot use it."""
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda check_available=False: None)
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: False))
    monkeypatch.setattr(CUDAAccelerator, "is_available", staticmethod(lambda: False))


def test_these_tests_choose_the_cpu_whatever_is_reported(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr("platform.processor", lambda: "arm")
    assert _backbone.best_device() == _common.quiet_trainer(1, []).strategy.root_device == torch.device("cpu")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Three classes that differ in brightness."""
    root, draws = tmp_path_factory.mktemp("images"), np.random.default_rng(0)
    for part, count in (("train", 150), ("test", 40)):
        for label, name in enumerate(["dark", "grey", "light"]):
            (root / part / name).mkdir(parents=True)
            (root / part / name / "._0.png").write_text("not an image")
            for index in range(count):
                pixels = draws.integers(0, 100, (16, 16, 3), dtype=np.uint8) + np.uint8(70 * label)
                Image.fromarray(pixels).convert("L" if index == 1 else "RGB").save(root / part / name / f"{index}.PNG")
    return root


@pytest.fixture
def run(tmp_path):
    def run(*flags, name="cifar100"):
        cifar100.main(["--quick", "--out", str(tmp_path), "--cache", str(tmp_path / "cache"), *map(str, flags)])
        assert (tmp_path / f"{name}.png").exists()
        return json.loads((tmp_path / f"{name}.json").read_text())

    return run


@pytest.mark.slow
def test_the_default_downloads_cifar_and_a_pretrained_resnet50(run, monkeypatch):
    requests, create = [], timm.create_model

    def dataset(root, train, download):
        requests.append(("CIFAR100", train, download))
        count = 500 if train else 100
        pixels = np.random.default_rng(count).integers(0, 256, (count, 32, 32, 3), dtype=np.uint8)
        return SimpleNamespace(data=pixels, targets=[index % 100 for index in range(count)])

    monkeypatch.setattr(torchvision.datasets, "CIFAR100", dataset)
    monkeypatch.setattr(
        timm, "create_model", lambda name, pretrained: requests.append((name, pretrained)) or create(name)
    )
    results = run()
    assert requests == [("resnet50", True), ("CIFAR100", True, True), ("CIFAR100", False, True)]
    assert list(results["table"][0])[1:5] == ["static", "paper", "default", "full"]
    slices = [row["n"] for row in results["reports"]["paper"][0]["rows"] if row["kind"] == "group"]
    assert slices == [20] * 20


@pytest.mark.parametrize("flags", [[], [*SMALL, "--weights", "none"]])
def test_without_a_network_it_names_the_flags_and_does_not_retry(run, monkeypatch, tmp_path, flags):
    def unresolvable(*_, **__):
        raise socket.gaierror("no network")

    monkeypatch.setattr(socket, "getaddrinfo", unresolvable)
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("waited to retry"))
    monkeypatch.setattr(_backbone.hub, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(_backbone.hub, "HF_HUB_CACHE", str(tmp_path / "hub"))
    with pytest.raises(SystemExit, match=r"--data FOLDER.*--weights FILE"):
        run(*flags)


@pytest.mark.slow
def test_finetuning_from_a_folder(run, folder):
    results = run(*SMALL, "--weights", "none", "--data", folder, "--finetune", 12, name="cifar100-finetune")
    assert results["accuracy"] > 0.9
    assert results["reports"]["default"][0]["n"] == 120


def test_the_cache_is_keyed_by_all_that_embeddings_depend_on(tmp_path, monkeypatch):
    computed, embed = [], _backbone.embed
    monkeypatch.setattr(_backbone, "embed", lambda *arguments: computed.append(1) or embed(*arguments))
    images = torch.randint(256, (3, 3, 16, 16), dtype=torch.uint8)

    def embeddings(images=images, seed=0, size=32):
        torch.manual_seed(seed)
        return _backbone.cached_embeddings(_backbone.Backbone("test_resnet", "none", size), images, tmp_path)

    first = embeddings()
    assert torch.equal(embeddings(), first)
    assert len(computed) == 1
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:50])
    assert torch.equal(embeddings(), first)
    for change in ({"images": images.flip(0)}, {"seed": 1}, {"size": 48}):
        assert not torch.equal(embeddings(**change), first)
    assert len(computed) == len(list(tmp_path.iterdir())) + 1 == 5


@pytest.mark.parametrize(("name", "save"), [("w.safetensors", safetensors.torch.save_file), ("w.pt", torch.save)])
def test_weights_from_a_file_with_any_head(tmp_path, name, save):
    source = timm.create_model("test_resnet", num_classes=3)
    save(source.state_dict(), tmp_path / name)
    assert torch.equal(_backbone.Backbone("test_resnet", str(tmp_path / name), 32).network.bn1.bias, source.bn1.bias)
    assert torch.equal(
        _backbone.Backbone("test_resnet", str(tmp_path / name), 32).network.conv1[0].weight, source.conv1[0].weight
    )
    with pytest.raises(SystemExit, match="not a state dict for this --backbone"):
        _backbone.Backbone("resnet18", str(tmp_path / name), 32)


def test_bad_folders_and_too_few_images(run, folder, tmp_path):
    with pytest.raises(SystemExit, match="Raise --limit"):
        run(*SMALL, "--weights", "none", "--data", folder, "--limit", 100)
    with pytest.raises(SystemExit, match="timm has no model"):
        run("--backbone", "resnet51")
    (tmp_path / "train" / "a").mkdir(parents=True)
    with pytest.raises(SystemExit, match="No images in"):
        _images.load_dataset(tmp_path, None, 0)
    (tmp_path / "test" / "b").mkdir(parents=True)
    for path in ("train/a/1.png", "test/b/1.png"):
        (tmp_path / path).write_text("broken")
    with pytest.raises(SystemExit, match=r"classes that train/ lacks: \['b'\]"):
        _images.load_dataset(tmp_path, None, 0)
    (tmp_path / "test" / "b").rename(tmp_path / "test" / "a")
    with pytest.raises(SystemExit, match=r"Cannot read the image .*1\.png"):
        _images.load_dataset(tmp_path, None, 0)


def test_augmentation_shifts_and_mirrors_whole_images():
    image = torch.arange(3 * 8 * 8).view(1, 3, 8, 8)
    padded = torch.nn.functional.pad(image, [1] * 4, mode="replicate")[0]
    crops = [padded[:, top : top + 8, left : left + 8] for top in range(3) for left in range(3)]
    expected = {tuple(view.flatten().tolist()) for crop in crops for view in (crop, crop.flip(2))}
    assert {
        tuple(view.flatten().tolist()) for view in _training.crop_and_flip(image.expand(500, -1, -1, -1))
    } == expected


@pytest.mark.slow
def test_a_vision_transformer_on_small_images(run, folder, tmp_path):
    safetensors.torch.save_file(timm.create_model("vit_tiny_patch16_224").state_dict(), tmp_path / "vit.safetensors")
    results = run("--backbone", "vit_tiny_patch16_224", "--weights", tmp_path / "vit.safetensors", "--data", folder)
    assert results["reports"]["default"][0]["n"] == 120


def test_an_interrupted_embedding_goes_on_from_where_it_stopped(tmp_path, monkeypatch):
    backbone = _backbone.Backbone("test_resnet", "none", 32)
    images, embedded, embed = torch.randint(256, (19, 3, 16, 16), dtype=torch.uint8), [], _backbone.embed
    expected = _backbone.cached_embeddings(backbone, images, tmp_path / "whole")

    def interrupted_once(backbone, part, use_bfloat16):
        embedded.append(len(part))
        if len(embedded) == 4:
            raise KeyboardInterrupt
        return embed(backbone, part, use_bfloat16)

    monkeypatch.setattr(_backbone, "IMAGES_PER_PART", 4)
    monkeypatch.setattr(_backbone, "embed", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        _backbone.cached_embeddings(backbone, images, tmp_path / "cache")
    first, *others = sorted((tmp_path / "cache").glob("*/*"))
    assert len(others) == 2
    first.write_bytes(first.read_bytes()[:50])  # as a power cut may leave it

    assert torch.equal(_backbone.cached_embeddings(backbone, images, tmp_path / "cache"), expected)
    assert embedded[4:] == [4, 4, 3]
    assert [path.suffix for path in (tmp_path / "cache").iterdir()] == [".safetensors"]


@pytest.mark.filterwarnings("ignore:'C' was deprecated")  # in scikit-learn 1.10. Older ones lack its successor.
@pytest.mark.filterwarnings("error")
def test_the_head_is_scikit_learns_logistic_regression():
    features = torch.randn(2000, 30) @ torch.randn(30, 30) / 3 + 5
    labels = torch.distributions.Categorical(logits=features[:, :7]).sample()
    ours = _logistic.fit_logistic(features, labels, 7)(features).softmax(1).detach()
    theirs = LogisticRegression(C=1 / (2000 * _logistic.PENALTY), tol=1e-9, max_iter=9999)
    expected = theirs.fit(features.double(), labels).predict_proba(features.double())
    np.testing.assert_allclose(ours, expected, atol=1e-3)
