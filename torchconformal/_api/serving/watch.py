"""Warn if a model's outputs are served in another form than was calibrated."""

import math
from collections.abc import Sequence

from torch import Tensor

from ..._core.checks import warn
from ..._core.devices import Precision
from ..._core.torch_private import is_faking
from ..._tasks.output_checks import OutputCheck

# The first rows of each batch are looked at, up to this many numbers.
CHECKED_NUMBERS = 2**13
# Outputs can look suspect by chance. There is a warning once the chance of a run of them is below this.
MAX_CHANCE = 1e-12


class OutputWatch:
    """On an accelerator the result of a check is read in the next call, so that no call waits for it."""

    def __init__(self, checks: Sequence[OutputCheck]) -> None:
        self._runs_of_rows = dict.fromkeys(checks, 0)
        self._pending: list[tuple[OutputCheck, Tensor | bool, int]] = []

    def check(self, output: Tensor, precision: Precision) -> None:
        if not self._runs_of_rows or output.is_meta or is_faking():
            return
        first = output[: max(1, CHECKED_NUMBERS // max(1, math.prod(output.shape[1:])))]
        due = [
            (each, output if each.reads_all_rows else first) for each in self._runs_of_rows if each.is_due(precision)
        ]
        self._pending += [(each, each.is_suspect(rows), len(rows)) for each, rows in due]
        if output.is_cpu:
            self.report()

    def report(self) -> None:
        pending, self._pending = self._pending, []
        for check, is_suspect, rows in pending:
            run = self._runs_of_rows[check] = self._runs_of_rows[check] + rows if is_suspect else 0
            if check.chance**run < MAX_CHANCE:
                warn(check.warning)
