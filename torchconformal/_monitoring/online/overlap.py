"""Notice a backtest that would see the future, because its rows are overlapping windows of one series."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

# The first rows of a backtest are enough to tell, and so are this many numbers.
MAX_ROWS, MAX_NUMBERS = 2000, 2**20
# An overlap counts only if it differs from the one before, and this many must. Constant data matches anyhow.
MIN_DISTINCT = 8


class Windows:
    def __init__(self) -> None:
        self._by_series: defaultdict[int | None, list[tuple[int, np.ndarray]]] = defaultdict(list)
        self._rows = 0

    def add(self, series: int | None, truth: np.ndarray) -> None:
        if truth.size > 1 and self._rows < min(MAX_ROWS, MAX_NUMBERS // truth.size):
            self._by_series[series].append((self._rows, truth))
        self._rows += 1

    def warning(self, delays: np.ndarray | int) -> str | None:
        """If the windows overlap, and some step's truth would be handed in before its time."""
        pairs = [pair for rows in self._by_series.values() for pair in pairwise(rows)]
        if len(pairs) < MIN_DISTINCT:
            return None
        earlier, later = (np.stack([pair[place][1] for pair in pairs]) for place in (0, 1))
        gap, shape = int(np.median([second[0] - first[0] for first, second in pairs])), earlier.shape[1:]
        for axis, steps in enumerate(shape):
            first, second = (np.moveaxis(each, axis + 1, 1) for each in (earlier, later))
            stride = next((stride for stride in range(1, steps) if _match(first[:, stride:], second[:, :-stride])), 0)
            trailing = len(shape) - axis - 1
            needed = gap * (1 + np.arange(steps) // max(1, stride)).reshape(-1, *[1] * trailing)
            if stride and (delays < needed).any():
                code = f"1 + torch.arange({steps})" + f"[:{', None' * trailing}]" * bool(trailing)
                code += f" // {stride}" * (stride > 1)
                return (
                    "The targets are overlapping windows, so with this delay the backtest learns from the future, and "
                    f"its intervals are too narrow. Pass delay={code if gap == 1 else f'{gap} * ({code})'}."
                )
        return None


def _match(first: np.ndarray, second: np.ndarray) -> bool:
    """Nearly all must match. A few do not where one series ends and the next begins."""
    is_match = ((first == second) | np.isnan(first) | np.isnan(second)).reshape(len(first), -1).all(1)
    varies = np.nan_to_num(first[1:]) != np.nan_to_num(first[:-1])
    is_telling = varies.reshape(len(varies), -1).any(1)
    return bool(is_telling.sum() >= MIN_DISTINCT and is_match[1:][is_telling].mean() > 0.9)
