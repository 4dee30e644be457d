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
# A look at the outputs costs a fifth of a call on one row. So after the first few calls, a check that has seen nothing
# suspect waits until this many calls or rows have gone by.
FIRST_CALLS, CALLS_BETWEEN, ROWS_BETWEEN = 16, 16, 256


class OutputWatch:
    """On an accelerator the result of a check is read in the next call, so that no call waits for it."""

    def __init__(self, checks: Sequence[OutputCheck]) -> None:
        self._runs_of_rows = dict.fromkeys(checks, 0)  # how many suspect ones each check has seen in a row
        self.pending: list[tuple[OutputCheck, Tensor | bool, int]] = []
        self._calls = self._unseen_rows = 0

    def check(self, output: Tensor, precision: Precision) -> None:
        self._calls, self._unseen_rows = self._calls + 1, self._unseen_rows + output.shape[0]
        is_time = self._calls <= FIRST_CALLS or self._calls % CALLS_BETWEEN == 0 or self._unseen_rows >= ROWS_BETWEEN
        due = [
            each
            for each, run in self._runs_of_rows.items()
            if (is_time or run or each.is_for_every_call) and each.precision in (None, precision)
        ]
        if not due or output.is_meta or is_faking():
            return
        self._unseen_rows *= not is_time
        first = output[: max(1, CHECKED_NUMBERS // max(1, math.prod(output.shape[1:])))]
        for each in due:
            rows = output if each.is_for_every_call else first
            self.pending.append((each, each.is_suspect(rows), len(rows)))
        if output.is_cpu:
            self.report()

    def report(self) -> None:
        pending, self.pending = self.pending, []
        for check, is_suspect, rows in pending:
            run = self._runs_of_rows[check] = self._runs_of_rows[check] + rows if is_suspect else 0
            if check.chance**run < MAX_CHANCE:
                warn(check.warning)
