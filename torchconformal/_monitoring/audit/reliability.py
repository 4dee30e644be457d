"""Measure how often events happen, against the probabilities that they were given."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor

from ..._tasks.chances import BINS, ChanceOutcomes
from .records import ReliabilityBin, ReliabilityRow
from .subsets import Audited, GroupName, named_groups, rows_by_id

HARD_SHARE = 0.2
# Any estimate is a little off. A gap counts only if it is significantly larger than this, or for rare events than
# this share of their probability.
TOLERANCE, RARE_TOLERANCE = 0.02, 0.5


def reliability_rows(audited: Audited, sources: Sequence[GroupName], false_alarm: float) -> tuple[ReliabilityRow, ...]:
    outcomes, origin = audited.judged
    weight, unit = origin.weights(), origin.units()[0]
    parts = [(kind, name, audited.judged.rows_of(0, member)) for kind, name, member in _parts(audited, sources)]
    parts, rows = [part for part in parts if len(part[2])], []
    for kind, name, members in parts:
        # Half of the chance goes to the overall line, and the other lines share the rest.
        chance = false_alarm / 2 / (1 if kind == "overall" else len(parts) - 1) / BINS
        units = unit[members].unique(return_inverse=True)[1]
        events, stated, happened = (_by_unit(each[members], weight[members], units) for each in outcomes[-3:])
        present = [each for each in range(BINS) if events[:, each].any()]
        bins = [_bin(events[:, each], stated[:, each], happened[:, each], false_alarm, chance) for each in present]
        loss = float(weight[members] @ outcomes.loss[members, 0] / weight[members].sum())
        rows.append(ReliabilityRow(kind, name, len(events), loss, tuple(bins)))
    return tuple(rows)


def _parts(audited: Audited, sources: Sequence[GroupName]) -> Iterator[tuple[str, str, Tensor | None]]:
    outcomes: ChanceOutcomes = audited.judged.outcomes
    yield "overall", "all", None
    targets = list(rows_by_id(torch.zeros_like(outcomes.source) if outcomes.label is None else outcomes.label))
    hardest = [rows[outcomes.hardness[rows].argsort(descending=True, stable=True)] for _, rows in targets]
    yield "hard", "hard", torch.cat([rows[: round(HARD_SHARE * len(rows))] for rows in hardest])
    yield from (("target", str(number), rows) for number, rows in targets if len(targets) > 1)
    for (kind, source, _), groups in zip(sources, audited.groups, strict=True):
        yield from ((kind, name, member) for name, member in named_groups(source, groups))


def _by_unit(values: Tensor, weight: Tensor, unit: Tensor) -> np.ndarray:
    return weight.new_zeros(int(unit.max()) + 1, BINS).index_add_(0, unit, weight[:, None] * values).numpy()


def _bin(
    events: np.ndarray, stated: np.ndarray, happened: np.ndarray, false_alarm: float, chance: float
) -> ReliabilityBin:
    """Each array has a weighted sum for each unit. A unit counts as one event, since its own may all go together."""
    total = events.sum()
    n, said, share = total**2 / (events @ events), stated.sum() / total, min(1.0, happened.sum() / total)

    def interval(chance: float) -> tuple[float, float]:
        """Clopper and Pearson's."""
        hits, misses = share * n, (1 - share) * n
        lower = betaincinv(hits, misses + 1, chance / 2) if hits else 0.0
        return float(lower), float(betaincinv(hits + 1, misses, 1 - chance / 2)) if misses else 1.0

    lower, upper = interval(chance)
    tolerance = min(TOLERANCE, RARE_TOLERANCE * min(said, 1 - said))
    is_off = not lower - tolerance <= said <= upper + tolerance
    return ReliabilityBin(round(n), float(said), float(share), *interval(false_alarm), is_off)
