"""The logistic functions, from operators that keep their tails in every runtime. onnxruntime's own do not."""

import torch
from torch import Tensor


def softplus(values: Tensor) -> Tensor:
    """log(1 + exp(values))."""
    small = (-values.abs()).exp()
    # ONNX has no log1p, and 1 + small rounds to 1. Below this limit, two terms of the series are nearer.
    limit = torch.finfo(torch.promote_types(values.dtype, torch.float32)).eps ** (1 / 3)
    return values.clamp(min=0) + torch.where(small < limit, small * (1 - small / 2), (1 + small).log())


def log_sigmoid(logits: Tensor) -> Tensor:
    return -softplus(-logits)


def sigmoid(logits: Tensor) -> Tensor:
    return (1 + (-logits).exp()).reciprocal_()
