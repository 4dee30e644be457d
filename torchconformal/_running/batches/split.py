"""Take a batch apart into what the model gets, the target, and what else comes with each sample."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor

from ..._core.convert.arrays import as_tensor, column_names, in_order, is_array
from ..._core.convert.boxes import are_images, has_boxes, padded_objects
from ..._core.convert.lists import is_ragged, padded_marks
from ..._core.convert.names import has_text, numbered
from ..._core.convert.targets import is_known
from ..._core.outputs.records import ColumnOrders, Selectors
from .calls import Call
from .refusals import check_target, no_target_key_error
from .selectors import apply_selector
from .signatures import TARGET_KEYS, USE_UNPACK, Signature

# The target of a dict that has none of the usual keys, unless the model takes it.
MASK_KEYS = ("mask", "masks", "seg", "segmentation")
Purpose = Literal["val", "test"]
"""Which of a graph's masks says what counts."""
TargetUse = Literal["needed", "kept", "unused"]
"""Whether a batch must have a target. One that is unused still tells how many samples there are, unless it is text."""


class Batch(NamedTuple):
    call: Call
    target: Any  # a tensor after `with_columns`, or None if the batch has none
    groups: Any
    clusters: Any = None
    weights: Any = None
    counts: Tensor | None = None  # which samples are used, if not all
    has_ragged_targets: bool = False  # they were marks for lists of different lengths, and have been padded
    is_by_image: bool = False  # an input that is a list has an item for each sample

    @property
    def size(self) -> int | None:
        """The number of samples. Without a target it is the length of the first input, if that has one."""
        first = next(iter((*self.call.args, *self.call.kwargs.values())), None) if self.target is None else self.target
        return next(map(int, getattr(first, "shape", ())), None)

    def columns(self, names: tuple[str, ...], takes_groups: bool) -> ColumnOrders:
        others = {"target": column_names(self.target), "groups": column_names(self.groups) if takes_groups else None}
        return self.call.columns(names) | {name: order for name, order in others.items() if order}

    def with_columns(self, names: tuple[str, ...], columns: ColumnOrders) -> Self:
        target = in_order(self.target, columns.get("target"))
        target = None if target is None else torch.atleast_1d(as_tensor("The batch's target", target))
        call = self.call.with_columns(names, columns) if columns else self.call
        return self._replace(call=call, target=target, groups=in_order(self.groups, columns.get("groups")))


def split_batch(
    batch: Any,
    selectors: Selectors,
    signature: Signature,
    purpose: Purpose,
    targets: TargetUse = "needed",
    takes_lists: bool = False,
    class_names: Sequence[str] | None = None,
    expects_boxes: bool | None = False,
) -> Batch:
    """With `expects_boxes` None, the targets tell."""
    clusters = None if selectors.clusters is None else apply_selector("clusters", selectors.clusters, batch)
    weights = None if selectors.weights is None else apply_selector("weights", selectors.weights, batch)
    if selectors.unpack is not None:
        parts = selectors.unpack(batch)
    elif expects_boxes and targets != "needed" and are_images(batch):
        parts = batch, None
    elif targets == "needed" or _has_target(batch, signature):
        parts = _usual_parts(batch, selectors, signature)
    else:
        parts = _parts_without_target(batch, selectors, signature)
    if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
        raise ValueError("unpack must return (inputs, target) or (inputs, target, groups).")
    inputs, target, *groups = parts
    # A one-tuple is the way to hand a dict or list over whole.
    is_wrapped = type(inputs) is tuple and len(inputs) == 1
    if target is None and targets == "needed":
        raise TypeError("The batch's target is None. Give each batch one, with -100 or NaN where it is missing.")
    if expects_boxes or (expects_boxes is None and has_boxes(target)):
        if are_images(inputs, target):
            inputs, is_wrapped = (inputs,), True
        call = Call(inputs, {}) if is_wrapped else signature.call_with(inputs)
        objects = None if target is None or targets == "unused" else padded_objects(target)
        return Batch(call, objects, groups[0] if groups else None, clusters, weights, is_by_image=True)
    target = numbered(None if targets == "unused" and has_text(target) else target, class_names)
    if has_ragged_targets := takes_lists and is_ragged(target):
        target = padded_marks(target)
    if target is not None:
        check_target(target, batch if selectors.unpack is None else None)
    call = Call(inputs, {}) if is_wrapped else signature.call_with(inputs)
    counts = (
        _nodes_that_count(_graph_in(batch, target), purpose)
        if selectors.unpack is None and target is not None
        else None
    )
    return Batch(call, target, groups[0] if groups else None, clusters, weights, counts, has_ragged_targets)


def without_target(inputs: Mapping[str, Any], selectors: Selectors, signature: Signature) -> dict[str, Any]:
    """The entries of a dict that are meant for the model. An encoder-decoder feeds its decoder the labels."""
    left_out = [
        *TARGET_KEYS,
        "groups",
        *(key for key in (selectors.clusters, selectors.weights) if key not in signature.names),
    ]
    is_text = getattr(inputs.get("labels"), "ndim", 0) == 2
    if signature.family.decodes_labels and is_text and "decoder_input_ids" not in inputs:
        left_out.remove("labels")
    return {key: value for key, value in inputs.items() if key not in left_out}


def _has_target(batch: Any, signature: Signature) -> bool:
    if isinstance(batch, Mapping):
        return any(key in TARGET_KEYS or (key in MASK_KEYS and key not in signature.names) for key in batch)
    if isinstance(batch, tuple | list):
        return len(batch) >= 2
    return not is_array(batch) and any(getattr(batch, key, None) is not None for key in TARGET_KEYS)


def _parts_without_target(batch: Any, selectors: Selectors, signature: Signature) -> tuple[Any, ...]:
    if isinstance(batch, Mapping):
        return without_target(batch, selectors, signature), None, batch.get("groups")
    return batch[0] if isinstance(batch, tuple | list) and batch else batch, None


def _usual_parts(batch: Any, selectors: Selectors, signature: Signature) -> tuple[Any, ...]:
    fields = [field.lower() for field in getattr(batch, "_fields", ())]
    if len(fields) > 2 and fields[1] not in TARGET_KEYS and set(fields[2:]) & set(TARGET_KEYS):
        # A named tuple whose target comes later, after several inputs.
        place = next(place for place, field in enumerate(fields) if field in TARGET_KEYS)
        return tuple(batch[:place]) if signature.takes_several else batch[0], batch[place]
    if isinstance(batch, tuple | list) and len(batch) >= 2:
        # Forecasting libraries pair the target with weights, which are mostly None.
        is_paired = isinstance(batch[1], tuple | list) and len(batch[1]) == 2 and batch[1][1] is None
        return batch[0], batch[1][0] if is_paired else batch[1], *batch[2:3]
    if isinstance(batch, Mapping):
        targets = [key for key in TARGET_KEYS if key in batch]
        targets = targets or [key for key in MASK_KEYS if key in batch and key not in signature.names]
        if len(targets) != 1:
            raise no_target_key_error(batch)
        inputs = {key: value for key, value in batch.items() if key not in set(targets) & set(MASK_KEYS)}
        return without_target(inputs, selectors, signature), batch[targets[0]], batch.get("groups")

    # An object such as a batch of graphs goes to the model whole, or as the attributes that `forward` names.
    target = next((value for key in TARGET_KEYS if (value := getattr(batch, key, None)) is not None), None)
    if target is None:
        raise ValueError(
            f"A batch must be (inputs, target, ...) or a dict, got a {type(batch).__name__} with no target. "
            f"For tensors, arrays or data frames x and y, pass [(x, y)] as the loader. Otherwise: {USE_UNPACK}"
        )
    return batch, target, getattr(batch, "groups", None)


def _graph_in(batch: Any, target: Any) -> Any:
    """The object that may hold a graph's node masks.

    The masks in a pair or a dict are ignored if its target already has no labels for the training nodes.
    """
    if not isinstance(batch, Mapping | tuple | list):
        return batch
    if isinstance(batch, Mapping) and "train_mask" not in batch:
        return None
    graph = SimpleNamespace(**{str(key): batch[key] for key in batch}) if isinstance(batch, Mapping) else batch[0]
    is_trained = getattr(graph, "train_mask", None)
    if not isinstance(is_trained, Tensor) or (is_trained.ndim != 1 and not hasattr(graph, "edge_index")):
        return None  # text may have a mask of that name over its tokens
    labels = torch.atleast_1d(as_tensor("The batch's target", target)).cpu()
    has_training_labels = len(labels) == len(is_trained) and is_known(labels[is_trained.cpu().nonzero()[:, 0]]).any()
    return graph if has_training_labels else None


def _nodes_that_count(graph: Any, purpose: Purpose) -> Tensor | None:
    """One graph often holds the training nodes too. A batch of neighbours starts with the nodes that it is for."""
    counts = getattr(graph, f"{purpose}_mask", None)
    if not isinstance(counts, Tensor) and isinstance(getattr(graph, "train_mask", None), Tensor):
        raise ValueError(
            f"The graph has a train_mask but no {purpose}_mask. Mark held-out nodes with one, as in "
            f"graph.{purpose}_mask = ~graph.train_mask."
        )
    if isinstance(counts, Tensor) and (counts.ndim != 1 or counts.dtype != torch.bool):
        raise ValueError(
            f"The graph's {purpose}_mask must have one boolean a node. Choose the split that the model was trained "
            f"with, as in graph.{purpose}_mask = graph.{purpose}_mask[:, 0].bool()."
        )
    mask = counts.cpu() if isinstance(counts, Tensor) else None
    if isinstance(getattr(graph, "n_id", None), Tensor) and isinstance(getattr(graph, "batch_size", None), int):
        is_seed: Tensor = torch.arange(len(graph.n_id), device="cpu") < graph.batch_size
        return is_seed if mask is None else is_seed & mask
    return mask
