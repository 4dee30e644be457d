"""Find the predictions in whatever a model returns."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor


def output_tensor(output: Any) -> Tensor:
    logits = output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", output)
    if isinstance(logits, Tensor):
        return logits
    is_pair = isinstance(output, tuple | list) and len(output) == 2 and all(map(torch.is_tensor, output))
    if is_pair and output[0].shape == output[1].shape:  # (mean, scale), or two quantiles
        return torch.stack(list(output), dim=-1)
    raise TypeError(
        f"The model returned a {type(output).__name__}. It must return a tensor, a dict or object with "
        "`logits`, or for regression a pair of like tensors. Wrap it in a module that does."
    )
