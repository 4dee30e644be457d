"""What a loader's sampler says about the samples that it yields."""

from typing import Any

from torch import Tensor
from torch.utils.data import DistributedSampler, RandomSampler, SubsetRandomSampler, WeightedRandomSampler

# Draws that number this share of the data set make about a tenth of them repeats.
RESAMPLED_SHARE = 0.1


def is_shuffled(loader: Any) -> bool:
    shuffling = RandomSampler | SubsetRandomSampler | WeightedRandomSampler
    return any(isinstance(each, shuffling) or getattr(each, "shuffle", None) is True for each in _samplers(loader))


def is_resampled(loader: Any) -> bool:
    """Whether it draws with replacement, and so often that many samples come twice."""
    for sampler in _samplers(loader):
        if isinstance(sampler, RandomSampler | WeightedRandomSampler) and sampler.replacement:
            return sampler.num_samples >= RESAMPLED_SHARE * len(loader.dataset)
    return False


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
