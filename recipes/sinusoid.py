"""Section 5.1.2 of Duchi's paper: split beside full conformal, under skewed noise that grows across five bins.

A random sinusoid is fitted by a polynomial of degree 5. Each side of the residual gets a threshold at
alpha / 2, on the bins' indicators.
"""

import time
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from tqdm.auto import trange

import torchconformal as tc

from ._common import Table, mean_and_error, publish, recipe_parser, recipes_extra

with recipes_extra():
    import matplotlib.pyplot as plt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS: dict[str, Literal["scaling", "full", "full-randomized", "auto"]] = {
    "split": "scaling",
    "full": "full",
    "full-randomized": "full-randomized",
    "default": "auto",
}
BINS = 5
SIZES = (50, 100, 200, 400, 800)
TRAIN_ROWS, TEST_ROWS = 200, 500


class Outcome(NamedTuple):
    miscoverage: float
    bin_miscoverage: np.ndarray
    bin_length: np.ndarray  # medians, since some lengths are infinite
    fit_seconds: float
    predict_seconds: float


def main(argv: Sequence[str] | None = None) -> None:
    arguments = recipe_parser("sinusoid", __doc__, trials=200).parse_args(argv)
    generator = np.random.default_rng(arguments.seed)
    results = defaultdict(list)
    for _ in trange(2 if arguments.quick else arguments.trials, desc="Trials", disable=None):
        for n in SIZES:
            for method, outcome in run_trial(generator, n, arguments.alpha).items():
                results[n, method].append(outcome)
    table = [summarize(n, method, results[n, method], results[n, "split"]) for n in SIZES for method in METHODS]
    publish(arguments, "sinusoid", table, draw(table, arguments.alpha))


def draw_sample(generator: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, y and the bin. The noise is exponential on each side, with rates that make its mean zero."""
    x = generator.random(rows)
    bins = (BINS * x).astype(int)
    amplitude, frequency = generator.uniform(-1, 1, 2), generator.uniform(np.pi / 4, 4 * np.pi, 2)
    mean = amplitude[0] * np.cos(frequency[0] * x) + amplitude[1] * np.sin(frequency[1] * x)
    upward_rate, downward_rate = np.exp(3 - 3 * bins / BINS), np.exp(4 - 3 * bins / BINS)
    is_upward = generator.random(rows) < upward_rate / (upward_rate + downward_rate)
    noise = generator.exponential(size=rows) / np.where(is_upward, upward_rate, -downward_rate)
    return x, mean + noise, bins


def run_trial(generator: np.random.Generator, n: int, alpha: float) -> dict[str, Outcome]:
    x, y, bins = draw_sample(generator, TRAIN_ROWS + n + TEST_ROWS)
    model = np.polynomial.Polynomial.fit(x[:TRAIN_ROWS], y[:TRAIN_ROWS], deg=5)
    residual, indicators = (y - model(x))[TRAIN_ROWS:], np.eye(BINS)[bins[TRAIN_ROWS:]]
    members = indicators[n:].T.astype(bool)

    outcomes, seed = {}, int(generator.integers(2**31))
    for method, correction in METHODS.items():
        start = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore", category=tc.CalibrationWarning):  # bins are small on purpose
                heads = [
                    tc.fit_threshold(indicators[:n], side * residual[:n], alpha / 2, correction=correction, seed=seed)
                    for side in (-1, 1)
                ]
        except ValueError:
            if correction == "scaling":  # its level is not positive at this n
                continue
            raise
        fitted = time.perf_counter()
        below, above = (head(indicators[n:]).numpy() for head in heads)
        seconds = fitted - start, time.perf_counter() - fitted

        is_missed = (residual[n:] < -below) | (residual[n:] > above)
        is_empty = np.minimum(below, above) == -np.inf  # a randomised side can be, even if the other is infinite
        length = np.add(below, above, out=np.zeros(TEST_ROWS), where=~is_empty)
        by_bin = np.array([(is_missed[member].mean(), np.median(length[member].clip(min=0))) for member in members])
        outcomes[method] = Outcome(float(is_missed.mean()), by_bin[:, 0], by_bin[:, 1], *seconds)
    return outcomes


def summarize(n: int, method: str, outcomes: list[Outcome], split: list[Outcome]) -> dict[str, object]:
    row: dict[str, object] = {"n": n, "method": method}
    if not outcomes:
        return row
    row["miscoverage"], row["standard error"] = mean_and_error([outcome.miscoverage for outcome in outcomes])
    misses = np.mean([outcome.bin_miscoverage for outcome in outcomes], axis=0)
    lengths = np.median([outcome.bin_length for outcome in outcomes], axis=0)
    row |= {f"miss {number}": value for number, value in enumerate(misses.tolist(), start=1)}
    row |= {f"length {number}": value for number, value in enumerate(lengths.tolist(), start=1)}
    if split:
        ours, theirs = (
            np.median([(o.fit_seconds, o.predict_seconds) for o in trials], axis=0) for trials in (outcomes, split)
        )
        row["time over split's"] = float(ours.sum() / theirs.sum())
        row["once fitted"] = float(ours[1] / theirs[1])
    return row


def draw(table: Table, alpha: float) -> "Figure":
    figure, axes = plt.subplots(2, len(SIZES), figsize=(13, 5.5), sharex=True, sharey="row", layout="constrained")
    numbers = range(1, BINS + 1)
    for row in table:
        for ax, measure in zip(axes[:, SIZES.index(row["n"])], ("miss", "length"), strict=True):
            values = [row.get(f"{measure} {number}", np.nan) for number in numbers]
            style = "x--" if row["method"] == "default" else "o-"  # on disjoint bins it equals "full"
            ax.plot(numbers, values, style, markersize=5, label=row["method"])
    for n, (top, bottom) in zip(SIZES, axes.T, strict=True):
        top.axhline(alpha, color="0.3", linestyle="--", linewidth=1)
        top.set_title(f"n = {n}")
        bottom.set(xlabel="bin", xticks=numbers)
    axes[0, 0].set_ylabel("miscoverage")
    axes[1, 0].set_ylabel("median length, where finite")
    axes[1, -1].legend()
    return figure


if __name__ == "__main__":
    main()
