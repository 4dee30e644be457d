"""The inputs on which a learner expects the sets to miss."""

import torch
from torch import Tensor

from .._devices import CPU
from .._fitting.difficulty import learn_difficulty
from .._fitting.origin import Origin
from .._fitting.table import Table

FOLDS = 5
SHARE = 0.1
# With fewer draws than this, a fold has too few misses to learn from.
MIN_DRAWS = 200


def expected_misses(known: Tensor, features: Tensor, covered: Tensor, origin: Origin, seed: int) -> Tensor | None:
    """A tenth of each fold but the first, chosen by what the folds before it teach.

    No row's outcome has a say in whether it is chosen, not even through another fold, so the usual test stays exact.
    `known` are a few telling columns, such as the confidence, and `features` are the model's features.
    """
    if origin.units()[1] < MIN_DRAWS:
        return None
    fold, is_chosen = origin.folds(FOLDS, seed), torch.zeros(len(covered), dtype=torch.bool)
    table = Table(torch.cat([known, features], dim=1), 1 - covered.double(), is_chosen.clone(), origin)
    for number in range(1, FOLDS):
        earlier, rows = table.subset(fold < number), (fold == number).nonzero()[:, 0]
        miss_rate = float(earlier.scores.mean())
        learned = learn_difficulty(earlier, known.shape[1], miss_rate, seed, must_help=False) if miss_rate else None
        if learned is not None:
            risk = learned[0].on(CPU)(table.features[rows])[:, 0]
            is_chosen[rows[risk.argsort(descending=True, stable=True)[: round(SHARE * len(rows))]]] = True
    return is_chosen
