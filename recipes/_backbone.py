"""A timm network on raw images, and a disk cache of its embeddings."""

import hashlib
import inspect
import os
import shutil
import urllib.error
import urllib.request
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ._common import recipes_extra
from ._images import OFFLINE_ADVICE

with recipes_extra():
    import safetensors.torch
    import timm
    from huggingface_hub import constants as hub

ACCELERATOR_BATCH = 64
# On a CPU, the activations of larger batches are mapped afresh for each layer, and the page faults slow it down.
CPU_BATCH = 4
IMAGES_PER_PART = 512
PROBE_SECONDS = 5
# Raise this when the preparation of images changes, so that old caches are not read.
CACHE_VERSION = 1


class Backbone(nn.Module):
    """Resizes and normalises inside `forward`, so that a predictor takes the same uint8 images as the loader."""

    mean: Tensor
    std: Tensor

    def __init__(self, name: str, weights: str | None, image_size: int) -> None:
        super().__init__()
        self.name, self.image_size = name, image_size
        self.network = _create(name, weights, image_size).to(memory_format=torch.channels_last)
        for statistic in ("mean", "std"):
            self.register_buffer(statistic, 255 * torch.tensor(self.network.pretrained_cfg[statistic]).view(3, 1, 1))

    def forward(self, images: Tensor) -> Tensor:
        logits: Tensor = self.network(self._prepare(images))
        return logits

    def embed(self, images: Tensor) -> Tensor:
        features: Tensor = self.network.forward_features(self._prepare(images))
        embeddings: Tensor = self.network.forward_head(features, pre_logits=True)
        return embeddings

    def _prepare(self, images: Tensor) -> Tensor:
        normalised = ((images - self.mean) / self.std).contiguous(memory_format=torch.channels_last)
        resized: Tensor = nn.functional.interpolate(normalised, self.image_size, mode="bilinear")
        return resized


def best_device() -> torch.device:
    return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")


def has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported(including_emulation=False))
    return device.type == "cpu" and bool(torch.cpu._is_avx512_bf16_supported())


def embed(backbone: Backbone, images: Tensor, use_bfloat16: bool) -> Tensor:
    device = best_device()
    backbone.to(device).eval()
    batch_size = CPU_BATCH if device.type == "cpu" else ACCELERATOR_BATCH
    with torch.no_grad(), torch.autocast(device.type, torch.bfloat16, enabled=use_bfloat16):
        return torch.cat([backbone.embed(batch.to(device)).float().cpu() for batch in images.split(batch_size)])


def cached_embeddings(backbone: Backbone, images: Tensor, cache: Path) -> Tensor:
    """Embedding can take hours, so each part is saved as it is done, and an interrupted run goes on from there."""
    use_bfloat16 = has_fast_bfloat16(best_device())
    settings = (CACHE_VERSION, backbone.name, backbone.image_size, use_bfloat16, timm.__version__, images.shape)
    key = hashlib.sha256(repr(settings).encode())
    for tensor in (images, *backbone.state_dict().values()):
        key.update(tensor.cpu().contiguous().numpy().tobytes())
    path = cache / f"embeddings-{key.hexdigest()[:24]}.safetensors"
    parts_folder = path.with_suffix(".parts")

    def embed_in_parts() -> Tensor:
        parts = []
        with tqdm(desc="Embedding", total=len(images), unit="image", delay=2, disable=None, leave=False) as progress:
            for start in range(0, len(images), IMAGES_PER_PART):
                part = images[start : start + IMAGES_PER_PART]
                part_path = parts_folder / f"{start}-{start + len(part)}.safetensors"
                parts.append(_load_or_compute(part_path, partial(embed, backbone, part, use_bfloat16)))
                progress.update(len(part))
        return torch.cat(parts)

    embeddings = _load_or_compute(path, embed_in_parts)
    shutil.rmtree(parts_folder, ignore_errors=True)
    return embeddings


def _load_or_compute(path: Path, compute: Callable[[], Tensor]) -> Tensor:
    with suppress(FileNotFoundError, safetensors.SafetensorError):  # a damaged file is simply made again
        return safetensors.torch.load_file(path)["embeddings"]
    embeddings = compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(f".{os.getpid()}.partial")
    try:
        safetensors.torch.save_file({"embeddings": embeddings}, unfinished)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
    return embeddings


def _create(name: str, weights: str | None, image_size: int) -> Any:
    """`weights` is a file, "none", or None to download timm's."""
    if not timm.is_model(name):
        raise SystemExit(f"timm has no model {name!r}. For --backbone, see timm.list_models().")
    # Transformers are built for one size of image, and timm resizes their position embeddings to another.
    config = timm.models.get_pretrained_cfg(name)
    size: dict[str, Any] = {"img_size": image_size} if config is not None and config.fixed_input_size else {}
    if weights is None:
        _stay_offline_if_unreachable()
        try:
            return timm.create_model(name, pretrained=True, **size)
        except Exception as error:  # each hub client has errors of its own
            raise SystemExit(f"The download of {name}'s weights failed ({error}). {OFFLINE_ADVICE}") from error
    network = timm.create_model(name, pretrained=False, **size)
    if weights != "none":
        _load_weights(network, Path(weights).expanduser())
    return network


def _stay_offline_if_unreachable() -> None:
    """The hub's client would retry for a minute. Offline, it uses its cache or fails at once."""
    if hub.HF_HUB_OFFLINE:
        return
    try:
        urllib.request.urlopen(urllib.request.Request(hub.ENDPOINT, method="HEAD"), timeout=PROBE_SECONDS).close()
    except OSError as error:
        hub.HF_HUB_OFFLINE = not isinstance(error, urllib.error.HTTPError)  # any answer shows that it is there


def _load_weights(network: Any, path: Path) -> None:
    """The classifier is replaced later, so it may be of any size, or missing."""
    try:
        if path.suffix == ".safetensors":
            state = safetensors.torch.load_file(path)
        else:
            state = torch.load(path, map_location="cpu", weights_only=True)
        # As timm does for a download, fit the weights of a transformer to this size of image.
        adapt = getattr(inspect.getmodule(type(network)), "checkpoint_filter_fn", None)
        if adapt is not None and network.pretrained_cfg.get("fixed_input_size"):
            state = adapt(state, network)
        heads = network.pretrained_cfg["classifier"]
        prefixes = tuple(f"{head}." for head in ([heads] if isinstance(heads, str) else heads))
        own_head = {key: value for key, value in network.state_dict().items() if key.startswith(prefixes)}
        network.load_state_dict({**state, **own_head})
    except Exception as error:
        raise SystemExit(
            f"--weights {path} is not a state dict for this --backbone ({str(error)[:300]}). Pass a .safetensors "
            "or .pt file with timm's keys, or --weights none."
        ) from error
