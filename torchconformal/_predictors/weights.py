"""Tie a calibration to the weights that it was made for."""

import hashlib
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor, nn

from .shadow import device_of, plain_name

# Elements read from each sampled parameter.
SAMPLE_ELEMENTS = 64

STALE = (
    "The model's weights have changed since it was calibrated, so the coverage no longer holds. Calibrate "
    "again. To cast the model, cast the predictor (predictor.half()) and not the model inside it."
)


class StaleCalibrationError(RuntimeError):
    """There is no calibration for the weights that are about to be served."""


def fingerprint(model: nn.Module) -> str:
    """SHA-256 over the name, type, shape and bytes of each tensor in the state dict."""
    return _digest(_named_weights(model))


class WeightGuard:
    """Notices that the weights have changed, at a cost that every forward pass can bear.

    It hashes them only when a tensor was replaced or written to, or a sample of the parameters differs.
    The sample is there for writes through `.data`, which PyTorch does not count.
    """

    def __init__(self, model: nn.Module, accepted: Collection[str]) -> None:
        self.model, self.accepted = model, accepted
        self._containers = [
            container
            for module in model.modules()
            for container in (module._parameters, module._buffers)
            if len(container)
        ]
        self._remember()

    def is_fresh(self) -> bool:
        if device_of(self.model).type == "meta":
            return True
        if self._versions() == self._seen_versions and all(map(torch.equal, self._sample(), self._seen_sample)):
            return True
        if fingerprint(self.model) not in self.accepted:
            return False
        self._remember()
        return True

    def check(self) -> None:
        if torch.compiler.is_exporting():
            _check_while_exporting(self)
        elif torch.compiler.is_compiling():
            # Compiled code runs no Python, so the graph itself compares the sample.
            for now, before in zip(self._sample(), self._seen_sample, strict=True):
                torch._assert_async((now == before.to(now.device)).all(), STALE)
        elif not self.is_fresh():
            raise StaleCalibrationError(STALE)

    def _remember(self) -> None:
        self._weights = _named_weights(self.model)
        parameters = [p for p in self.model.parameters() if p.numel() and not nn.parameter.is_lazy(p)]
        self._sampled = parameters[:1] + parameters[1:][-2:]
        self._seen_sample = [values.clone() for values in self._sample()]
        self._seen_versions = self._versions()

    def _sample(self) -> Iterator[Tensor]:
        for parameter in self._sampled:
            yield parameter.detach().reshape(-1)[:: parameter.numel() // SAMPLE_ELEMENTS | 1]

    def _versions(self) -> list[object]:
        return [
            (id(tensor), tensor.dtype, tensor.device, 0 if tensor.is_inference() else tensor._version)
            for container in self._containers
            for tensor in container.values()
            if tensor is not None
        ]


def _check_while_exporting(guard: WeightGuard) -> None:
    """Tracing swaps fake tensors into the model. Its modes are per thread, so another can read the real ones."""
    with ThreadPoolExecutor(1) as pool:
        is_meta = any(tensor.is_meta for tensor in guard._weights.values())
        if not is_meta and pool.submit(_digest, guard._weights).result() not in guard.accepted:
            raise StaleCalibrationError(STALE)


# What torch.compiler.assume_constant_result does, without importing the compiler: strict export then runs
# the check instead of tracing it.
_check_while_exporting._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _named_weights(model: nn.Module) -> dict[str, Tensor]:
    state = model.state_dict(keep_vars=True)
    return {
        plain_name(name): value
        for name, value in state.items()
        if isinstance(value, Tensor) and not nn.parameter.is_lazy(value)
    }


def _digest(weights: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(weights):
        tensor = weights[name].detach()
        tensor = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
