"""Section 5.1.1 of Duchi's paper: how each correction fares as the data shrinks toward the feature count.

A Gaussian linear model in 20 dimensions is fitted on 100 rows. Its absolute residuals are calibrated on the
signs of the 20 coordinates, and tested on 1,000 fresh rows.
"""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from tqdm.auto import trange

import torchconformal as tc

from ._common import Table, mean_and_error, publish, recipe_parser, recipes_extra

with recipes_extra():
    import matplotlib.pyplot as plt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Method = Literal["none", "naive", "scaling", "loo", "holdout", "full", "full-randomized"]

METHODS: tuple[Method, ...] = ("none", "naive", "scaling", "loo", "holdout", "full", "full-randomized")
DIMENSION = 20
RATIOS = (3, 5, 10, 20, 40)
TRAIN_ROWS, TEST_ROWS = 100, 1000


def main(argv: Sequence[str] | None = None) -> None:
    arguments = recipe_parser("corrections", __doc__, trials=1000).parse_args(argv)
    generator = np.random.default_rng(arguments.seed)
    results = defaultdict(list)
    for _ in trange(2 if arguments.quick else arguments.trials, desc="Trials", disable=None):
        for ratio in RATIOS:
            for method, result in run_trial(generator, ratio * DIMENSION, arguments.alpha).items():
                results[method, ratio].append(result)

    table: Table = []
    for method in METHODS:
        for ratio in RATIOS:
            row: dict[str, object] = {"correction": method, "n/d": ratio}
            if results[method, ratio]:
                coverages, widths, infinite = zip(*results[method, ratio], strict=True)
                coverage, error = mean_and_error(coverages)
                row |= {"coverage": coverage, "standard error": error}
                row |= {"median width": float(np.median(widths)), "infinite": float(np.mean(infinite))}
            table.append(row)
    publish(arguments, "corrections", table, draw(table, arguments.alpha))


def run_trial(generator: np.random.Generator, n: int, alpha: float) -> dict[Method, tuple[float, float, float]]:
    """Coverage, median width and share of infinite intervals, for each correction that is defined."""
    truth = generator.standard_normal(DIMENSION)
    x = generator.standard_normal((TRAIN_ROWS + n + TEST_ROWS, DIMENSION))
    y = x @ truth / np.linalg.norm(truth) + generator.standard_normal(len(x))
    fitted = np.linalg.lstsq(x[:TRAIN_ROWS], y[:TRAIN_ROWS], rcond=None)[0]
    signs, scores = (x > 0)[TRAIN_ROWS:], np.abs(y - x @ fitted)[TRAIN_ROWS:]

    results, seed = {}, int(generator.integers(2**31))
    for method in METHODS:
        try:
            with warnings.catch_warnings(action="ignore", category=tc.CalibrationWarning):  # n/d is small on purpose
                head = tc.fit_threshold(signs[:n], scores[:n], alpha, correction=method, seed=seed)
        except ValueError:
            if method in ("naive", "scaling"):  # their level is not positive at this n/d
                continue
            raise
        threshold = head(signs[n:]).numpy()
        width = 2 * threshold.clip(min=0)
        results[method] = np.mean(scores[n:] <= threshold), float(np.median(width)), np.mean(np.isinf(width))
    return results


def draw(table: Table, alpha: float) -> "Figure":
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for ax, column in zip(axes, ("coverage", "median width"), strict=True):
        for method in METHODS:
            values = [row.get(column, np.nan) for row in table if row["correction"] == method]
            ax.plot(RATIOS, values, marker="o", markersize=4, label=method)
        ax.set(xscale="log", xlabel="calibration rows a feature, n/d", ylabel=column)
        ax.set_xticks(RATIOS, map(str, RATIOS))
        ax.minorticks_off()
    axes[0].axhline(1 - alpha, color="0.3", linestyle="--", linewidth=1)
    axes[1].legend()
    return figure


if __name__ == "__main__":
    main()
