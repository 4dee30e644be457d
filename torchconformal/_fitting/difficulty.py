"""Learn the difficulty of inputs, as `_rules/difficulty.py` describes it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .._devices import exact_float32
from .._randomness import Stream, generator
from .._rules.difficulty import (
    FOLDS,
    SOFTENING,
    Difficulty,
    Encoding,
    Neighbours,
    learned_columns,
    network_inputs,
    without_each_fold,
)
from .table import Table
from .training import MAX_TRAINED_ROWS, train_networks

# At most this many calibration rows are stored as neighbours.
MAX_NEIGHBOURS = 4096
# The target is 0 at this quantile of the scores and 1 at the static threshold. Neighbours count up to the cap.
LOW_QUANTILE = 0.01
NEIGHBOUR_CAP = 4.0
# Each of the head's first columns also reaches the networks as a few ramps, which lets them bend early.
RAMPS = 4
MAX_RAMPED = 50
# What was learned is used only if it ranks the missed rows higher by this many standard errors.
MIN_EVIDENCE = 1.0
# Neighbourhoods that differ by less than this, in logarithms, differ only by chance.
MIN_LOG_SPREAD = 0.05


def learn_difficulty(
    table: Table, columns: int, alpha: float, seed: int, must_help: bool = True
) -> tuple[Difficulty, Tensor] | None:
    """The learner and the sample's own three columns, or None if it `must_help` and finds nothing."""
    draws = generator(seed, Stream.DIFFICULTY)
    order = torch.from_numpy(draws.permutation(table.size))
    table = table.subset(order)  # so that the first rows are a fair choice
    weight, fold = table.origin.weights(), table.origin.folds(FOLDS, seed)
    first, trained = slice(MAX_NEIGHBOURS), slice(MAX_TRAINED_ROWS)

    with exact_float32():
        # Centred before it is narrowed, since a prediction may be large beside its spread.
        encoding, target = _encoding(table.features[first].double(), columns), _target(table.scores, alpha)
        standardized, weight = encoding.standardized(table.features).float(), (weight / weight.mean()).float()
        neighbours = _neighbours(standardized[first], target[first], weight[first], fold[first])
        # Without the row's whole fold. Left out alone, a row could be told from the mean of its equals.
        sums = neighbours.sums(standardized) * (1 - one_hot(fold, FOLDS))[:, :, None]
        local, ramps = without_each_fold(sums), encoding.ramps(table.features).float()
        local_scale = _scale_of(_own(local, fold))

        def inputs(rows: slice) -> Tensor:
            return network_inputs(standardized[rows], ramps[rows], local[:, rows], local_scale)

        networks = train_networks(inputs(trained), target[trained], weight[trained], fold[trained], alpha, draws)
        starts = range(0, table.size, MAX_NEIGHBOURS)
        predicted = torch.cat([networks(inputs(slice(start, start + MAX_NEIGHBOURS))) for start in starts], dim=1)
        learned = _own(learned_columns(predicted, local), fold)

    # With clusters, the rows overstate the evidence. The head's shift is measured by cluster all the same.
    correlation = torch.corrcoef(torch.stack([learned[:, 0].argsort().argsort(), target > 1]).double())[0, 1]
    helps = correlation * math.sqrt(table.size) > MIN_EVIDENCE
    if (must_help and not helps) or not learned.isfinite().all():
        return None
    return Difficulty(encoding, neighbours, local_scale, networks), learned.double()[order.argsort()]


def _own(by_fold: Tensor, fold: Tensor) -> Tensor:
    return by_fold[fold, torch.arange(len(fold))]


def _target(scores: Tensor, alpha: float) -> Tensor:
    """The scores on a scale that is the same for any sign and unit."""
    finite = scores[scores.isfinite()].double().sort().values
    low, static = (finite[int(level * (len(finite) - 1))] for level in (LOW_QUANTILE, 1 - alpha))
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
    ranks = (torch.linspace(0.005, 0.995, RAMPS + 1) * len(features)).long()
    knots = features[:, :ramped].sort(0).values[ranks]
    gaps = knots.diff(dim=0).maximum(1e-3 / gain[:ramped])
    encoding = Encoding(features.mean(0), gain, knots[:-1].clone(), gaps, features.new_zeros(RAMPS * ramped))
    encoding.ramp_mean = encoding.ramps(features).mean(0)
    return encoding


def _neighbours(standardized: Tensor, target: Tensor, weight: Tensor, fold: Tensor) -> Neighbours:
    place, ones = standardized.T / math.sqrt(standardized.shape[1]), torch.ones_like(target)[None]
    places = torch.cat([-2 * place, place.square().sum(0, keepdim=True) + SOFTENING, ones])
    moments = weight[:, None] * target.clamp(max=NEIGHBOUR_CAP)[:, None] ** torch.arange(3)
    return Neighbours(places, (one_hot(fold, FOLDS)[:, :, None] * moments[:, None]).flatten(1))
