"""Whether a calibration's claims rest on samples that repeat."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._core.origin import has_copied_part, may_be_copies
from .._tasks.interface import Rows
from .scorer import Scorer


def rests_on_repeats(scorer: Scorer, rows: Rows) -> bool:
    """In the whole data, or in a part with a claim of its own, such as a rare class that was oversampled."""
    if (equal := rows.origin.equal_samples()) is None or equal.counts.max() == 1:
        return False
    unit = rows.origin.units()[0]
    by_part = (has_copied_part(equal, part, unit) for part in _partitions(scorer, rows))
    return may_be_copies(equal) or any(by_part)


def _partitions(scorer: Scorer, rows: Rows) -> Iterator[Tensor]:
    """Each gives every row the id of its part."""
    yield from scorer.task.partitions(rows)
    for extractor, groups in zip(scorer.extractors, rows.reduced, strict=True):
        if extractor.is_group:
            yield from torch.atleast_2d(groups.movedim(0, -1))
