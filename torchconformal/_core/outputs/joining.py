"""Check that outputs which were read at different times can be used as one."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..devices import CPU, coarsest
from .records import Columns, Source

# What must agree between the readouts, with the keyword or the cause behind it.
OF_READOUT = {
    "class_names": "class_names=",
    "columns": "the columns of their data frames",
    **dict.fromkeys(["part", "has_scale", "resized_to", "has_boxes"], "the form of the model's output"),
}


def joined_source(sources: Sequence[Source]) -> Source:
    first = sources[0]
    for number, other in enumerate(sources):
        if other.fingerprint != first.fingerprint:
            raise ValueError(
                f"Part {number} was read from other weights than part 0. Read all the data with the model as it is now."
            )
        if differences := _differences(first, other):
            raise ValueError(
                f"Parts 0 and {number} differ in {differences[0]}. Read them in the same way. For a function, give "
                "both the same object."
            )
    # A file holds True in a function's place. That is kept, so that a predictor warns that it cannot compare them.
    stored = {name: True for each in sources for name, own in each.selectors.items() if own is True}
    layers = {key: own for key, own in first.layers.items() if all(each.layers.get(key) == own for each in sources)}
    return first._replace(
        readout=first.readout._replace(is_out_of_fold=any(each.readout.is_out_of_fold for each in sources)),
        layers=layers,
        selectors={**first.selectors, **stored},
        precision=coarsest([each.precision or "float64" for each in sources]),
        has_flat_targets=all(each.has_flat_targets for each in sources),
        has_ragged_targets=any(each.has_ragged_targets for each in sources),
        has_wrong_folds=any(each.has_wrong_folds for each in sources),
    )


def with_same_columns(batches: Sequence[Columns]) -> list[Columns]:
    """Of the columns that are optional, only those that every batch has."""
    if len({batch.target is None for batch in batches}) > 1:
        raise ValueError("Some batches have targets and others have none. Mark a missing one with -100 or NaN.")
    unshared: dict[str, None] = {}
    if len({None if batch.groups is None else batch.groups.shape[1:] for batch in batches}) > 1:
        unshared["groups"] = None  # the third items were something else
    if any(batch.checksum is None for batch in batches):
        unshared |= {"checksum": None, "is_coarse": None}
    keys = set.intersection(*(set(batch.features) for batch in batches)) if batches else set()
    has_padding = any(batch.is_padding is not None for batch in batches)
    return [
        batch._replace(
            **unshared,  # type: ignore[arg-type]
            features={key: batch.features[key] for key in sorted(keys)},
            is_padding=_padding_of(batch) if has_padding else None,
        )
        for batch in batches
    ]


def _padding_of(batch: Columns) -> Tensor:
    return (
        torch.zeros(len(batch.output), dtype=torch.bool, device=CPU) if batch.is_padding is None else batch.is_padding
    )


def _differences(first: Source, other: Source) -> list[str]:
    selectors = [f"{name}=" for name, own in first.selectors.items() if not _may_be_same(own, other.selectors[name])]
    readouts = [
        cause for name, cause in OF_READOUT.items() if getattr(first.readout, name) != getattr(other.readout, name)
    ]
    return [*selectors, *(["layer="] if first.named_layer != other.named_layer else []), *readouts]


def _may_be_same(first: object, second: object) -> bool:
    if first is True or second is True:
        return all(each is True or callable(each) for each in (first, second))
    return first == second
