"""Read frozen networks with their held-out data. docs/results.md describes the format."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn


class Frozen(NamedTuple):
    network: nn.Module
    x: Tensor
    y: Tensor
    quantile_network: nn.Module | None


def load(path: Path, may_forecast: bool = False) -> Frozen:
    """Raises ValueError, with the reason, for a file that is not a perceptron with one label or target a row."""
    with np.load(path, allow_pickle=False) as file:
        arrays = {key: torch.tensor(file[key]) for key in file}
    if not {"x", "y"} <= arrays.keys():
        raise ValueError("it needs the arrays x and y")
    x, y, delay = arrays.pop("x"), arrays.pop("y"), arrays.pop("delay", None)
    if delay is not None and (delay != 1).any():
        raise ValueError("its delay must be 1: a target is known a row later, and each further horizon a row after")
    y = y[:, 0] if y.shape[1:] == (1,) else y
    if x.ndim != 2 or y.shape[:1] != x.shape[:1] or y.ndim > 1 + (may_forecast and y.is_floating_point()):
        raise ValueError(f"x must be n x p and y must be n, got {tuple(x.shape)} and {tuple(y.shape)}")
    if others := [key for key in arrays if not key.startswith(("net.", "quantile."))]:
        raise ValueError(f"it holds arrays that are not part of a perceptron: {others}")
    quantile_network = _perceptron(arrays, "quantile.") if any(key.startswith("quantile.") for key in arrays) else None
    y = y.float() if y.is_floating_point() else y.long()
    return Frozen(_perceptron(arrays, "net."), x.float(), y, quantile_network)


def _perceptron(arrays: dict[str, Tensor], prefix: str) -> nn.Module:
    """With no layers, `x` is the network's stored output."""
    numbers = sorted({int(key.split(".")[1]) for key in arrays if key.startswith(prefix)})
    layers: list[nn.Module] = []
    for number in numbers:
        state = {name: arrays[f"{prefix}{number}.{name}"] for name in ("weight", "bias")}
        layers += [nn.Linear(state["weight"].shape[1], state["weight"].shape[0]), nn.ReLU()]
        layers[-2].load_state_dict(state)
    return nn.Sequential(*layers[:-1]).eval().requires_grad_(False)
