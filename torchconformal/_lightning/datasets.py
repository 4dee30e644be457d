"""Tell whether two loaders read the same samples, without reading them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch.utils.data import Subset, TensorDataset


class Samples(NamedTuple):
    dataset: Any  # beneath any `Subset`
    indices: Sequence[int]


def share_samples(first: Any, second: Any) -> bool:
    """False also where it cannot be told."""
    if first is second:
        return first is not None
    ours, theirs = _samples_of(first), _samples_of(second)
    if ours is None or theirs is None or _identity(ours.dataset) != _identity(theirs.dataset):
        return False
    return not set(map(int, ours.indices)).isdisjoint(map(int, theirs.indices))


def _samples_of(loader: Any) -> Samples | None:
    dataset: Any = getattr(loader, "dataset", None)
    if (indices := _indices_of(loader, dataset)) is None:
        return None
    while isinstance(dataset, Subset):
        indices = [dataset.indices[index] for index in indices]
        dataset = dataset.dataset
    return Samples(dataset, indices)


def _indices_of(loader: Any, dataset: Any) -> Sequence[int] | None:
    """None for a stream, and for a sampler of the user's own, which may draw random numbers if it is read."""
    batches = getattr(loader, "batch_sampler", None)
    sampler = getattr(loader if batches is None else batches, "sampler", None)
    if dataset is not None and any(getattr(sampler, name, None) is dataset for name in ("data_source", "dataset")):
        return range(len(dataset))
    indices: Any = getattr(sampler, "indices", sampler)
    return indices if hasattr(indices, "__getitem__") else None


def _identity(dataset: Any) -> object:
    """A DataModule often wraps the same tensors anew for each loader."""
    if isinstance(dataset, TensorDataset):
        return [(tensor.data_ptr(), tensor.shape, tensor.stride()) for tensor in dataset.tensors[:1]]
    return id(dataset)
