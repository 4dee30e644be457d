"""Parts of the inputs that nobody named, where undercoverage could hide: slices, slabs, and expected misses."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._core.origin import Origin
from ..._core.randomness import Stream, generator
from ..._fitting.difficulty.learning import learn_difficulty, predicted_columns
from ..._fitting.table import Table

SLICE_DIRECTIONS = 10
SLICE_SHARE = 0.2
# The slab search tries this many directions, cuts each into bins, and wants a tenth of the rows at least.
SLAB_DIRECTIONS = 500
SLAB_BINS = 20
MIN_SLAB_BINS = 2
MIN_SEARCH_ROWS = 2 * SLAB_BINS
# A learner picks this share of each fold. With fewer units than this, a fold has too few misses to learn from.
FOLDS, RISKIEST_SHARE, MIN_UNITS = 5, 0.1, 200


def random_slices(projected: Tensor) -> Iterator[tuple[str, Tensor]]:
    """The lowest and the highest fifth along each of the first directions."""
    count = max(1, int(SLICE_SHARE * len(projected)))
    for index, values in enumerate(projected.T[:SLICE_DIRECTIONS], start=1):
        ordered = values.sort().values
        yield f"{index} low", values <= ordered[count - 1]
        yield f"{index} high", values >= ordered[-count]


def worst_slab(coordinates: Tensor, covered: Tensor, origin: Origin, seed: int) -> Tensor:
    """Search one half for the worst `a <= v . x <= b`, and return the rows of the other half that lie in it.

    Measuring where we searched would find undercoverage in pure noise. Clusters stay whole for that reason too.
    """
    draws = generator(seed, Stream.SLAB)
    number, count = origin.units()
    is_searched = torch.from_numpy(draws.permutation(count) % 2 == 0)[number]
    if int(is_searched.sum()) < MIN_SEARCH_ROWS:
        return torch.zeros_like(is_searched)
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


def expected_misses(known: Tensor, features: Tensor, covered: Tensor, origin: Origin, seed: int) -> Tensor:
    """A tenth of each fold but the first, chosen by what the folds before it teach.

    No row's outcome has a say in whether it is chosen, not even through another fold, so the usual test stays exact.
    `known` are a few telling columns, such as the confidence, and `features` are the model's features.
    """
    fold, is_chosen = origin.folds(FOLDS, seed), torch.zeros(len(covered), dtype=torch.bool)
    if origin.units()[1] < MIN_UNITS:
        return is_chosen
    table = Table(known, 1 - covered.double(), is_chosen.clone(), origin, for_learner=features)
    for number in range(1, FOLDS):
        earlier, rows = table.subset(fold < number), (fold == number).nonzero()[:, 0]
        miss_rate = float(earlier.scores.mean())
        learned = learn_difficulty(earlier, miss_rate, seed, must_help=False) if miss_rate else None
        if learned is not None:
            risk = predicted_columns(learned[0], table, rows)[:, 0]
            is_chosen[rows[risk.argsort(descending=True, stable=True)[: round(RISKIEST_SHARE * len(rows))]]] = True
    return is_chosen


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
