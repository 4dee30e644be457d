"""Errors for things that users hand over in good faith. Each says what to pass instead."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.utils.data import IterableDataset

from ..._core.checks import describe_error
from ..._core.convert.arrays import as_array, is_array, is_frame
from ..._core.convert.boxes import USE_DETECTOR, has_boxes
from .signatures import TARGET_KEYS


def check_model(model: Any) -> None:
    if isinstance(model, nn.Module):
        return
    inner = next((name for name in ("model", "module_") if isinstance(getattr(model, name, None), nn.Module)), None)
    advice = "" if inner is None else f" Pass the network inside it, which is its .{inner}"
    advice += ", and calibrate on its .get_eval_dataloader()" if hasattr(model, "get_eval_dataloader") else ""
    raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}.{advice and advice + '.'}")


@contextmanager
def checked_loader(loader: Any, needs_targets: bool) -> Iterator[None]:
    """A data set may yield whole batches, so it is refused only once reading it as a loader has failed."""
    parts = loader if isinstance(loader, tuple) and loader else (loader,)
    are_arrays = all(isinstance(part, Tensor) or is_array(part) for part in parts)
    # Inputs alone may come as `x.split(64)`, whose parts are alike, as an x and a y seldom are.
    if are_arrays and (needs_targets or parts is not loader or len({part.shape[1:] for part in parts}) > 1):
        raise TypeError(
            "Expected an iterable of batches. For tensors, arrays or data frames x and y, pass [(x, y)]."
            + " Or [x]." * (not needs_targets)
        )
    try:
        yield
    except Exception as error:
        if not any(kind.__name__ == "Dataset" for kind in type(loader).__mro__) or isinstance(loader, IterableDataset):
            raise
        raise TypeError(
            f"Expected batches, but a {type(loader).__name__} yields single samples. Pass "
            f"torch.utils.data.DataLoader(dataset, batch_size=64). Reading it gave {describe_error(error)}"
        ) from error


def check_target(target: Any, batch: Any) -> None:
    """`batch` is None if the user has unpacked it."""
    if isinstance(target, Tensor):
        return
    first = target[0] if isinstance(target, tuple | list) and target else target
    if has_boxes(target):
        raise TypeError(f"The targets are boxes. {USE_DETECTOR}")
    if isinstance(batch, tuple | list) and target is batch[1] and _is_pair(target, batch[0]):
        raise TypeError(
            "The batch's second item is a pair, such as a target and its weights. If the first is the target, pass "
            "unpack=lambda batch: (batch[0], batch[1][0])."
        )
    if is_frame(target) or isinstance(target, np.ndarray):
        first = next(as_array(target).flat, None)
    if isinstance(first, str):
        raise TypeError(
            "The labels are names. Pass class_names=names, with the classes in the order of the model's outputs."
        )


def no_target_key_error(batch: Mapping[Any, Any]) -> ValueError:
    if "start_positions" in batch:
        return ValueError(
            "In extractive question answering an answer is a span, and not a label. Score each span as a candidate, "
            "and use ConformalRanker. The manual's page on ranking shows how."
        )
    keys = [key for key, value in batch.items() if isinstance(value, Tensor) or is_array(value)] or list(batch)
    example = f", such as unpack=lambda batch: (batch[{keys[0]!r}], batch[{keys[-1]!r}])" if len(keys) > 1 else ""
    return ValueError(
        f"A dict batch needs exactly one of the target keys {list(TARGET_KEYS)}, got {list(batch)}. Pass a function "
        f"from a batch to its inputs and target{example}."
    )


def _is_pair(target: Any, inputs: Any) -> bool:
    """Two arrays for the whole batch, as opposed to the targets of two samples."""
    if not isinstance(target, tuple | list) or len(target) != 2 or getattr(target[0], "ndim", 0) == 0:
        return False
    if isinstance(inputs, Tensor) or is_array(inputs):
        return len(inputs) != 2 or target[0].shape != np.shape(target[1])
    return isinstance(target, tuple) or isinstance(inputs, Mapping)
