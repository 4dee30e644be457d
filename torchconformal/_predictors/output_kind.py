"""Warn if a model that gave probabilities in calibration now gives logits, or the other way round."""

import math

from torch import Tensor

from .._checks import warn
from .._tasks.base import Task
from .._torch import is_faking

# The first rows of each batch are looked at, up to this many numbers.
CHECKED_NUMBERS = 2**13
# Logits can look like probabilities by chance. There is a warning once the chance of a run of them is below this.
MAX_CHANCE = 1e-12

NO_LONGER_PROBABILITIES = (
    "The model's outputs were read as probabilities in calibration, but these are not probabilities, so the coverage "
    "does not hold for them. Give outputs of the same kind. If they are scores without a limit, calibrate with "
    "output=lambda out: out.sub(1), which has them read as logits."
)
NOW_PROBABILITIES = (
    "The model's outputs were read as logits in calibration, but these look like probabilities, so the coverage does "
    "not hold for them. Give outputs of the same kind, or calibrate again."
)


class KindWatch:
    """On an accelerator the result of a check is read in the next call, so that no call waits for it."""

    def __init__(self, task: Task) -> None:
        self._task, self._run_of_rows = task, 0
        self._pending: tuple[Tensor, int] | None = None

    def check(self, output: Tensor) -> None:
        rows = output[: max(1, CHECKED_NUMBERS // max(1, math.prod(output.shape[1:])))]
        if rows.is_meta or is_faking() or (has_changed := self._task.has_other_kind(rows)) is None:
            return
        self._pending = has_changed, len(rows)
        if rows.is_cpu:
            self.report()

    def report(self) -> None:
        pending, self._pending = self._pending, None
        if pending is None:
            return
        has_changed, form = bool(pending[0]), self._task.form
        self._run_of_rows = self._run_of_rows + pending[1] if has_changed else 0
        if has_changed and form.is_probability:
            warn(NO_LONGER_PROBABILITIES)
        elif has_changed and form.probability_share**self._run_of_rows < MAX_CHANCE:
            warn(NOW_PROBABILITIES)
