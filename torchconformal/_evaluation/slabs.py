"""Slices of the input space that nobody asked for, where undercoverage could hide."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._fitting.origin import Origin
from .._randomness import Stream, gaussian, generator

# Features are kept as this many random projections, so that memory does not grow with the model.
PROJECTIONS = 64
SLICE_DIRECTIONS = 10
SLICE_SHARE = 0.2
# The slab search tries this many directions, cuts each into bins, and wants a tenth of the rows at least.
SLAB_DIRECTIONS = 500
SLAB_BINS = 20
MIN_SLAB_BINS = 2
MIN_SEARCH_ROWS = 2 * SLAB_BINS


def projection(width: int, seed: int) -> Tensor:
    return gaussian(width, PROJECTIONS, seed, Stream.AUDIT)


def random_slices(projected: Tensor) -> Iterator[tuple[str, Tensor]]:
    """The lowest and the highest fifth along each of the first directions."""
    count = max(1, int(SLICE_SHARE * len(projected)))
    for index, values in enumerate(projected.T[:SLICE_DIRECTIONS], start=1):
        ordered = values.sort().values
        yield f"{index} low", values <= ordered[count - 1]
        yield f"{index} high", values >= ordered[-count]


def worst_slab(coordinates: Tensor, covered: Tensor, origin: Origin, seed: int) -> Tensor | None:
    """Search one half for the worst `a <= v . x <= b`, and return the rows of the other half that lie in it.

    Measuring where we searched would find undercoverage in pure noise. Clusters stay whole for that reason too.
    """
    draws = generator(seed, Stream.SLAB)
    number, count = origin.units()
    is_searched = torch.from_numpy(draws.permutation(count) % 2 == 0)[number]
    if int(is_searched.sum()) < MIN_SEARCH_ROWS:
        return None
    coordinates = coordinates - coordinates[is_searched].mean(0)
    coordinates = (coordinates / coordinates[is_searched].std(0)).nan_to_num(0, 0, 0)
    searched, hits = coordinates[is_searched], covered[is_searched].double()

    # The axes, the direction that best predicts a miss, and random ones.
    width = coordinates.shape[1]
    gram = searched.T @ searched + len(searched) * 0.01 * torch.eye(width, dtype=searched.dtype)
    fitted = torch.linalg.solve(gram, searched.T @ hits)
    random = torch.from_numpy(draws.standard_normal((SLAB_DIRECTIONS, width)))
    directions = torch.cat([torch.eye(width, dtype=searched.dtype), fitted[None], random])
    slabs = [_worst_window(searched @ direction, hits) for direction in directions]
    worst = min(range(len(slabs)), key=lambda index: slabs[index][0])

    _, low, high = slabs[worst]
    values = coordinates @ directions[worst]
    return ~is_searched & (values >= low) & (values < high)


def _worst_window(values: Tensor, hits: Tensor) -> tuple[float, float, float]:
    """The most significant shortfall of any run of bins, as a z-score up to a constant, and its ends."""
    ordered = torch.from_numpy(np.sort(values.numpy()))
    inner = ordered[torch.arange(1, SLAB_BINS) * len(values) // SLAB_BINS]
    bins = torch.bucketize(values, inner, right=True) + 1
    rows = bins.bincount(minlength=SLAB_BINS + 1).cumsum(0)
    surplus = bins.bincount(hits - hits.mean(), minlength=SLAB_BINS + 1).cumsum(0)
    size = rows - rows[:, None]  # [first edge, last edge]
    score = (surplus - surplus[:, None]) / size.clamp(min=1).sqrt()
    score.masked_fill_(size < MIN_SLAB_BINS * len(values) // SLAB_BINS, torch.inf)
    first, last = divmod(int(score.argmin()), SLAB_BINS + 1)
    edges = [-torch.inf, *inner.tolist(), torch.inf]
    return float(score[first, last]), edges[first], edges[last]
