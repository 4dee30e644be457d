"""Find the predictions in whatever a model returns."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ..._core.columns import USE_RANKER
from ..._core.convert.arrays import as_tensor, is_array, plain
from ..._core.convert.boxes import USE_DETECTOR, has_boxes, padded_detections
from ..._core.convert.lists import are_vectors, is_ragged, padded_scores
from ..._core.outputs.records import Part, Readout, Selector
from ..._core.torch_private import tree_leaves
from .distributions import as_pairs, base_of, is_over_numbers, no_moments_error
from .selectors import select_output

# Parts with these names are the predictions, whatever else is there.
USUAL_NAMES = ("logits", "out")
STACKED = "(stacked)"


def output_parts(returned: Any) -> dict[Part, Tensor]:
    """All that could be the predictions."""
    if isinstance(returned, Tensor) or is_array(returned):
        return {0: as_tensor("The model's output", returned)}
    if is_over_numbers(returned):
        with suppress(TypeError):  # which is raised only if `output=` does not pick something else
            return {STACKED: as_pairs(returned)}
    returned = base_of(returned)
    for name in USUAL_NAMES:
        part = returned.get(name) if isinstance(returned, Mapping) else getattr(returned, name, None)
        if isinstance(part, Tensor):
            return {name: plain(part)}
    if isinstance(returned, Mapping):
        return {key: plain(part) for key, part in returned.items() if isinstance(key, str) and _has_rows(part)}
    if not isinstance(returned, tuple | list):
        return {}
    tensors = [part for part in returned if _has_rows(part)] or [part for part in returned if isinstance(part, Tensor)]
    tensors = [plain(tensor) for tensor in tensors]
    parts: dict[Part, Tensor] = dict(enumerate(tensors))
    if len(tensors) > 1 and all(tensor.shape == tensors[0].shape for tensor in tensors):
        parts[STACKED] = torch.stack(tensors, dim=-1)  # (mean, scale), or quantiles
    return parts


def output_of(returned: Any, readout: Readout, selector: Selector | None, first_input: Any) -> Tensor:
    """The predictions in what a model `returned`, read as they were in calibration."""
    selected = select_output(selector, returned, readout.avoids_float16)
    if readout.has_boxes:
        return padded_detections(selected)
    output = (
        padded_scores(selected)
        if readout.pads_lists and are_vectors(selected)
        else _chosen_part(selected, readout.part)
    )
    if readout.resized_to is None:
        return output
    return nn.functional.interpolate(output, readout.resized_to or first_input.shape[-2:], mode="bilinear")


def float_types(returned: Any) -> list[torch.dtype]:
    """Those in which a model gave its results, before they were read into a wider one."""
    return list({each.dtype for each in tree_leaves(returned) if isinstance(each, Tensor) and each.is_floating_point()})


def _chosen_part(returned: Any, part: Part | None) -> Tensor:
    """The part that calibration chose. If it chose none, tensors of one shape are stacked."""
    if isinstance(returned, Tensor):
        return plain(returned)
    parts = output_parts(returned)
    if len(parts) == 1:
        return next(iter(parts.values()))
    if (STACKED if part is None else part) not in parts:
        raise unclear_output_error(returned)
    return parts[STACKED if part is None else part]


def accessor(returned: Any, part: Part) -> str:
    """What follows a name for `returned` in code, to get that part."""
    if isinstance(returned, Tensor) or is_array(returned) or part == STACKED:
        return ""
    if isinstance(part, str):
        return f"[{part!r}]" if isinstance(returned, Mapping) else f".{part}"
    return f"[{_selector(returned, part)}]"


def unclear_output_error(returned: Any, likeliest: Part | None = None) -> TypeError:
    if has_boxes(returned):
        return TypeError(f"The model returned boxes. {USE_DETECTOR}")
    if is_over_numbers(returned):
        return no_moments_error(returned)
    if is_ragged(returned):
        return TypeError(f"The model returned vectors of different lengths. {USE_RANKER}")
    parts = {key: tuple(part.shape) for key, part in output_parts(returned).items() if key != STACKED}
    holding = f" of tensors with the shapes {parts}" if parts else ""
    example = _selector(returned, likeliest if likeliest in parts else next(iter(parts), None))
    such_as = "" if example is None else f", such as output={example!r}"
    return TypeError(
        f"The model returned a {type(returned).__name__}{holding}, and it is unclear which part is the prediction. "
        f"Say so with output=: an index, a key, an attribute name or a function{such_as}."
    )


def _selector(returned: Any, part: Part | None) -> int | str | None:
    """The `output=` that picks this part. An object of no known kind has no parts, but may have such an attribute."""
    if part is None:
        return next((name for name, value in getattr(returned, "__dict__", {}).items() if _has_rows(value)), None)
    places = [place for place, each in enumerate(returned) if _has_rows(each)] if isinstance(part, int) else []
    return places[part] if isinstance(part, int) and places else part


def _has_rows(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim > 0
