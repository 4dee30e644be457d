"""Learn the difficulty of inputs, as `_rules/difficulty.py` describes it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..._core.devices import exact_float32
from ..._core.randomness import Stream, generator, permutation
from ..table import Table
from .predicting import (
    COLUMNS,
    FOLDS,
    SOFTENING,
    Centres,
    Difficulty,
    Encoding,
    learned_columns,
    nearness,
    network_inputs,
    without_each_fold,
)
from .training import MAX_TRAINED_ROWS, train_networks

# The encoding and the centres are made from at most this many rows.
MAX_SUMMARISED_ROWS = 8192
# Serving takes time in proportion to the centres. More steps of k-means make them no better.
MAX_CENTRES, ROWS_PER_CENTRE, KMEANS_STEPS = 512, 8, 2
# Each centre and each knot is a mean of at least this many rows, so that no single row can be read from a file.
MIN_ROWS_IN_MEAN = 8
# The target is 0 at this quantile of the scores and 1 at the static threshold. Centres count it up to the cap.
LOW_QUANTILE = 0.01
TARGET_CAP = 4.0
# Each of the head's first columns also reaches the networks as ramps, which lets them bend early and sharply.
# There are as many for each as the rows can carry, within a total.
MIN_RAMPS, MAX_RAMPS, ROWS_PER_RAMP, TOTAL_RAMPS = 4, 24, 100, 200
MAX_RAMPED = 50
# What was learned is used only if it ranks the missed rows higher by this many standard errors.
MIN_EVIDENCE = 1.0
# Neighbourhoods that differ by less than this, in logarithms, differ only by chance.
MIN_LOG_SPREAD = 0.05


def learn_difficulty(
    table: Table, columns: int, alpha: float, seed: int, must_help: bool = True
) -> tuple[Difficulty, Tensor] | None:
    """The learner, and its three out-of-fold columns for the table's rows. None if it `must_help` and does not."""
    draws = generator(seed, Stream.DIFFICULTY)
    order = permutation(draws, table.size)
    table = table.subset(order)  # so that the first rows are a fair choice
    weight, fold = table.origin.weights(), table.origin.folds(FOLDS, seed)
    first, trained = slice(MAX_SUMMARISED_ROWS), slice(MAX_TRAINED_ROWS)

    with exact_float32():
        encoding, target = _encoding(table.features[first].double(), columns), _target(table, alpha)
        weight = (weight / weight.mean()).float()
        # Centred before it is narrowed, since a prediction may be large beside its spread.
        summarised = encoding.standardized(table.features[first]).float()
        centres, without_fold = _summarise(summarised, target[first], weight[first], fold[first])

        def read(rows: slice) -> tuple[Tensor, Tensor, Tensor]:
            standardized = encoding.standardized(table.features[rows]).float()
            local = _local_out_of_fold(without_fold, standardized, fold[rows])
            return standardized, encoding.ramps(table.features[rows]).float(), local

        parts = read(trained)
        local_scale = _scale_of(_own(parts[2], fold[trained]))
        inputs = network_inputs(*parts, local_scale)
        networks = train_networks(inputs, target[trained], weight[trained], fold[trained], alpha, draws)
        # Chunks go into one tensor. Kept in a list, small results would pin the memory between the large temporaries.
        learned = torch.empty(table.size, COLUMNS, dtype=torch.float32)
        for start in range(0, table.size, MAX_TRAINED_ROWS):
            rows = slice(start, start + MAX_TRAINED_ROWS)
            if start:
                parts = read(rows)
                inputs = network_inputs(*parts, local_scale)
            learned[rows] = _own(learned_columns(networks(inputs), parts[2]), fold[rows])

    # With clusters, the rows overstate the evidence. The head's shift is measured by cluster all the same.
    correlation = torch.corrcoef(torch.stack([learned[:, 0].argsort().argsort(), target > 1]).double())[0, 1]
    helps = correlation * math.sqrt(table.size) > MIN_EVIDENCE
    if (must_help and not helps) or not learned.isfinite().all():
        return None
    return Difficulty(encoding, centres, local_scale, networks), learned.double()[order.argsort()]


def _own(by_fold: Tensor, fold: Tensor) -> Tensor:
    return by_fold[fold, torch.arange(len(fold))]


def _target(table: Table, alpha: float) -> Tensor:
    """The scores on a scale that is the same for any sign and unit."""
    scores = table.scores
    finite = scores[scores.isfinite()].double().sort().values
    low, static = (finite[int(level * (len(finite) - 1))] for level in (LOW_QUANTILE, 1 - alpha))
    if table.kind.are_signed:  # whose far side would otherwise take up most of the scale
        low = finite[int((1 - alpha) / 2 * (len(finite) - 1))]
    unit = (static - low) or (finite - low).abs().mean() or 1.0
    return ((scores - low) / unit).clamp(min=0).float()


def _scale_of(local: Tensor) -> Tensor:
    offset = 0.1 * local.mean(0) + 1e-6  # keeps the logarithm of a zero near the others
    logarithm = (local + offset).log()
    return torch.stack([offset, logarithm.mean(0), 1 / logarithm.std(0).clamp(min=MIN_LOG_SPREAD)])


def _encoding(features: Tensor, columns: int) -> Encoding:
    spread = features.std(0)
    # The columns after the head's are principal components. Whitening them halfway keeps the large ones ahead.
    components = spread[columns:]
    gain = torch.cat([spread[:columns], (components * components.mean()).sqrt()]).reciprocal().nan_to_num(0, 0)
    ramped = min(columns, MAX_RAMPED)
    ramps = max(MIN_RAMPS, min(MAX_RAMPS, len(features) // ROWS_PER_RAMP, TOTAL_RAMPS // max(1, ramped)))
    windows = features[:, :ramped].sort(0).values.unfold(0, min(MIN_ROWS_IN_MEAN, len(features)), 1)
    knots = windows[(torch.linspace(0.005, 0.995, ramps + 1) * len(windows)).long()].mean(2)
    gaps = knots.diff(dim=0).maximum(1e-3 / gain[:ramped])
    encoding = Encoding(features.mean(0), gain, knots[:-1].clone(), gaps, features.new_zeros(ramps * ramped))
    encoding.ramp_mean = encoding.ramps(features).mean(0)
    return encoding


def _summarise(standardized: Tensor, target: Tensor, weight: Tensor, fold: Tensor) -> tuple[Centres, list[Centres]]:
    """The centres that are stored, and for each fold the same centres without it, with the other folds kept apart.

    Those are never stored: a fold may have a single row at a centre.
    """
    membership = _membership(standardized, weight)
    moments = target.clamp(max=TARGET_CAP)[:, None] ** torch.arange(3)
    by_fold = (one_hot(fold, FOLDS)[:, :, None] * moments[:, None]).flatten(1)
    without_fold = []
    for number in range(FOLDS):
        others = membership * (fold != number)
        without_fold.append(Centres(_places(others, standardized), others @ by_fold))
    # The networks are checked on the weight of all folds but one.
    return Centres(_places(membership, standardized), membership @ moments * (1 - 1 / FOLDS)), without_fold


def _membership(standardized: Tensor, weight: Tensor) -> Tensor:
    """m x n: the weight of each row in each centre, by k-means from the first rows.

    A row is shared among centres by their nearness. Given wholly to the nearest, it could be moved by a rounding error.
    """
    rows = len(standardized)
    count = max(1, min(MAX_CENTRES, rows // ROWS_PER_CENTRE))
    places = _places(torch.eye(count), standardized[:count])
    for _ in range(KMEANS_STEPS):
        share = nearness(standardized, places)
        membership = share.mul_(weight[:, None] / share.sum(1, keepdim=True)).T.contiguous()
        # A centre's heaviest rows all count the same, so none stands out, however far it lies from the rest.
        cap = membership.topk(min(MIN_ROWS_IN_MEAN, rows), dim=1).values[:, -1:]
        places = _places(membership.clamp_(max=cap), standardized)
    return membership


def _places(membership: Tensor, standardized: Tensor) -> Tensor:
    """Each centre lies at the mean of its rows."""
    total = membership.sum(1).clamp(min=torch.finfo(membership.dtype).tiny)
    place = (membership @ standardized).T / total / math.sqrt(standardized.shape[1])
    return torch.cat([-2 * place, place.square().sum(0, keepdim=True) + SOFTENING, torch.ones_like(place[:1])])


def _local_out_of_fold(without_fold: list[Centres], standardized: Tensor, fold: Tensor) -> Tensor:
    """Leave out the row's whole fold. If only the row were left out, its score would leak through its duplicates."""
    sums = standardized.new_empty(len(fold), 3 * FOLDS)
    for number, centres in enumerate(without_fold):
        sums[fold == number] = centres.sums(standardized[fold == number])
    return without_each_fold(sums)
