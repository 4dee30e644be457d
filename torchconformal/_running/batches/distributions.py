"""Read a `torch.distributions` object that a model returns."""

from typing import Any

import torch
from torch import Tensor, distributions

# Those of labels. They are read as any other object with logits is.
OF_LABELS = (distributions.Categorical, distributions.OneHotCategorical, distributions.Bernoulli)
# With heavy tails, these have no mean or no variance.
HEAVY_TAILED = (distributions.StudentT, distributions.Cauchy)


def is_over_numbers(value: Any) -> bool:
    return isinstance(value, distributions.Distribution) and not isinstance(base_of(value), OF_LABELS)


def base_of(value: Any) -> Any:
    """`Independent` only says that some axes belong to one sample."""
    return base_of(value.base_dist) if isinstance(value, distributions.Independent) else value


def centre_and_scale(distribution: distributions.Distribution) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation, each shaped as the targets."""
    if isinstance(base := base_of(distribution), HEAVY_TAILED):
        return base.loc, base.scale
    try:
        return distribution.mean, distribution.stddev
    except NotImplementedError:
        raise no_moments_error(distribution) from None


def no_moments_error(distribution: distributions.Distribution) -> TypeError:
    return TypeError(
        f"The model returned a {type(distribution).__name__}, which has no mean or no variance. Pick its median with "
        "output=lambda out: out.icdf(torch.tensor(0.5)). In an ensemble, let each member return that."
    )


def as_pairs(distribution: distributions.Distribution) -> Tensor:
    """Along a last axis. The scale is kept positive, since that of a count is 0 where the rate is."""
    centre, scale = centre_and_scale(distribution)
    return torch.stack([centre, scale.clamp(min=torch.finfo(scale.dtype).tiny)], dim=-1)
