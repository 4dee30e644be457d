"""Keep a summary of the latest inputs, and say if they differ from the calibration's."""

import torch
from torch import Tensor

from ..._calibration.observation import Overview
from ..._calibration.shift_reference import Reference
from ..._core.devices import cpu_by_default
from ..shift import SLIGHT_GAP, compare_with
from .status import LATELY

# These are repeated looks at dependent rows, so no rate of false alarms is promised. The hint is given only if it
# is this significant, on this many rows, and is not slight.
FALSE_ALARM, MIN_ROWS = 0.01, 30


class RecentInputs:
    def __init__(self, reference: Reference | None) -> None:
        self._reference = reference
        self.summaries: Tensor | None = None  # it is replaced and never changed, so a snapshot can share it

    def add(self, overview: Overview) -> None:
        if self._reference is not None:
            earlier = [] if self.summaries is None else [self.summaries[-LATELY:]]
            self.summaries = torch.cat([*earlier, self._reference.summaries(*overview)[-LATELY:]])

    def hint(self) -> str | None:
        summaries = self.summaries
        if self._reference is None or summaries is None or len(summaries) < MIN_ROWS:
            return None
        with cpu_by_default():
            changes = compare_with(self._reference, summaries[-LATELY:], FALSE_ALARM).changes
        return changes[0].description if changes and changes[0].gap >= SLIGHT_GAP else None
