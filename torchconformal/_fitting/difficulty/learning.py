"""Learn the difficulty of inputs, as `predicting.py` describes it."""

import math

import torch
from torch import Tensor

from ..._core.columns import take
from ..._core.devices import CPU, exact_float32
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
# The learner needs several kilobytes for each row that it reads.
ROWS_AT_ONCE = 4096


def learn_difficulty(table: Table, alpha: float, seed: int, must_help: bool = True) -> tuple[Difficulty, Tensor] | None:
    """The learner, and its three out-of-fold columns for the table's rows. None if it `must_help` and does not."""
    draws = generator(seed, Stream.DIFFICULTY)
    # Rows are taken in a random order, so that the first are a fair choice. Their features are copied a few at a time.
    order, features = permutation(draws, table.size), table.learners_features()
    table = table.without_features().subset(order)
    weight, fold = table.origin.weights(), table.origin.folds(FOLDS, seed)
    first, trained = slice(MAX_SUMMARISED_ROWS), slice(MAX_TRAINED_ROWS)
    with exact_float32():
        summarised = take(features, order[first]).whole().double()
        encoding, target = _encoding(summarised, features.for_head.shape[1]), _target(table, alpha)
        weight = (weight / weight.mean()).float()
        # Centred before it is narrowed, since a prediction may be large beside its spread.
        summarised = encoding.standardized(summarised).float()
        centres, without_fold = _summarise(summarised, target[first], weight[first], fold[first])

        def read(rows: slice) -> tuple[Tensor, Tensor, Tensor]:
            columns = take(features, order[rows]).whole()
            standardized = encoding.standardized(columns).float()
            local = _local_out_of_fold(without_fold, standardized, fold[rows])
            return standardized, encoding.ramps(columns).float(), local

        parts = read(trained)
        local_scale = _scale_of(_own(parts[2], fold[trained]))
        inputs = network_inputs(*parts, local_scale)
        networks = train_networks(inputs, target[trained], weight[trained], fold[trained], alpha, draws)

        def predict(inputs: Tensor, local: Tensor, fold: Tensor) -> Tensor:
            return _own(learned_columns(networks(inputs), local), fold)

        # Chunks go into one tensor. Kept in a list, small results would pin the memory between the large temporaries.
        learned = torch.empty(table.size, COLUMNS, dtype=torch.float32)
        learned[trained] = predict(inputs, parts[2], fold[trained])
        for start in range(MAX_TRAINED_ROWS, table.size, ROWS_AT_ONCE):
            parts = read(rows := slice(start, start + ROWS_AT_ONCE))
            learned[rows] = predict(network_inputs(*parts, local_scale), parts[2], fold[rows])
    # With clusters, the rows overstate the evidence. The head's shift is measured by cluster all the same.
    correlation = torch.corrcoef(torch.stack([learned[:, 0].argsort().argsort(), target > 1]).double())[0, 1]
    helps = correlation * math.sqrt(table.size) > MIN_EVIDENCE
    if (must_help and not helps) or not learned.isfinite().all():
        return None
    return Difficulty(encoding, centres, local_scale, networks), learned.double()[order.argsort()]


def predicted_columns(difficulty: Difficulty, table: Table, rows: Tensor) -> Tensor:
    """What is served, for the rows with these indices, which the learner never saw."""
    served = difficulty.on(CPU)
    learned = torch.empty(len(rows), COLUMNS, dtype=torch.float64)
    for some, out in zip(rows.split(ROWS_AT_ONCE), learned.split(ROWS_AT_ONCE), strict=True):
        out.copy_(served(take(table.all_features, some)))
    return learned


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
    columns = torch.cat([moments, standardized], dim=1)
    # FOLDS x m x (3 + p): the weighted sums of each fold's rows at each centre
    sums = torch.stack([membership[fold == number].T @ columns[fold == number] for number in range(FOLDS)])
    without_fold = []
    for is_other in ~torch.eye(FOLDS, dtype=torch.bool):
        others = sums * is_other[:, None, None]
        total, by_fold = others.sum(0), others[..., :3].transpose(0, 1).flatten(1)
        without_fold.append(Centres(_places(total[:, 3:], total[:, 0]), by_fold))
    total = sums.sum(0)
    # The networks are checked on the weight of all folds but one.
    return Centres(_places(total[:, 3:], total[:, 0]), total[:, :3] * (1 - 1 / FOLDS)), without_fold


def _membership(standardized: Tensor, weight: Tensor) -> Tensor:
    """n x m: the weight of each row in each centre, by k-means from the first rows.

    A row is shared among centres by their nearness. Given wholly to the nearest, it could be moved by a rounding error.
    """
    rows = len(standardized)
    count = max(1, min(MAX_CENTRES, rows // ROWS_PER_CENTRE))
    places = _places(standardized[:count], standardized.new_ones(count))
    for step in range(KMEANS_STEPS):
        share = nearness(standardized, places)
        membership = share.mul_(weight[:, None] / share.sum(1, keepdim=True))
        # A centre's heaviest rows all count the same, so none stands out, however far it lies from the rest.
        membership.clamp_(max=_kth_largest(membership, min(MIN_ROWS_IN_MEAN, rows)))
        if step + 1 < KMEANS_STEPS:
            places = _places(membership.T @ standardized, membership.sum(0))
    return membership


def _kth_largest(values: Tensor, k: int) -> Tensor:
    """Of each column. `topk` is slow on many rows, so it gets only the k blocks of rows with the largest maxima."""
    size = math.isqrt(len(values) // k)
    dealt = len(values) // size * size
    blocks = values[:dealt].unflatten(0, (size, -1))
    best = blocks.amax(0).topk(k, dim=0).indices
    candidates = torch.cat([blocks.gather(1, best.expand(size, -1, -1)).flatten(0, 1), values[dealt:]])
    return candidates.topk(k, dim=0).values[-1]


def _places(sums: Tensor, weight: Tensor) -> Tensor:
    """Each centre lies at the mean of its rows, given their weighted `sums` (m x p) and total `weight` (m)."""
    place = sums.T / weight.clamp(min=torch.finfo(weight.dtype).tiny) / math.sqrt(sums.shape[1])
    return torch.cat([-2 * place, place.square().sum(0, keepdim=True) + SOFTENING, torch.ones_like(place[:1])])


def _local_out_of_fold(without_fold: list[Centres], standardized: Tensor, fold: Tensor) -> Tensor:
    """Leave out the row's whole fold. If only the row were left out, its score would leak through its duplicates."""
    sums = standardized.new_empty(len(fold), 3 * FOLDS)
    for number, centres in enumerate(without_fold):
        sums[fold == number] = centres.sums(standardized[fold == number])
    return without_each_fold(sums)
