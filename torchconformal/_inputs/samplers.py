"""What a loader's sampler says about the samples that it yields."""

from typing import Any

from torch import Tensor
from torch.utils.data import DistributedSampler, RandomSampler, SubsetRandomSampler, WeightedRandomSampler


def is_shuffled(loader: Any) -> bool:
    shuffling = RandomSampler | SubsetRandomSampler | WeightedRandomSampler
    return any(isinstance(each, shuffling) or getattr(each, "shuffle", None) is True for each in _samplers(loader))


def distributed_sampler(loader: Any) -> Any:
    """The sampler that deals the loader's data set out to several ranks, or None."""
    dealing = (each for each in _samplers(loader) if isinstance(each, DistributedSampler))
    return next((each for each in dealing if each.num_replicas > 1), None)


def is_padding(sampler: Any, sample: Tensor) -> Tensor:
    """For places among one rank's samples. A `DistributedSampler` fills its last round with repeats."""
    is_beyond: Tensor = sample * sampler.num_replicas + sampler.rank >= len(sampler.dataset)
    return is_beyond


def _samplers(loader: Any) -> tuple[Any, Any]:
    return getattr(loader, "sampler", None), getattr(getattr(loader, "batch_sampler", None), "sampler", None)
