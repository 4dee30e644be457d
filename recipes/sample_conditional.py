"""How much coverage varies from one calibration to the next, beside the bounds and `delta`.

Scores are exponential with a scale of 1 + 4x, for x uniform on [0, 1]. The true coverage of any threshold
is then an integral over x, and needs no test sample.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm.auto import tqdm

import torchconformal as tc

from ._common import Table, publish, recipe_parser, recipes_extra

with recipes_extra():
    import matplotlib.pyplot as plt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DELTA = 0.05
SIZES = (100, 300, 1000, 3000, 10000)
# The powers of x that the threshold may use, and the options.
METHODS: dict[str, tuple[int, dict[str, Any]]] = {
    "static": (0, {}),
    "loo": (4, {"correction": "loo"}),
    "static, delta": (0, {"delta": DELTA}),
    "holdout, delta": (4, {"delta": DELTA}),
}
BOUNDS = {"Beta": tc.bounds.beta, "Bernstein": tc.bounds.bernstein, "Hoeffding": tc.bounds.hoeffding}
GRID = (np.arange(2000) + 0.5) / 2000


def main(argv: Sequence[str] | None = None) -> None:
    arguments = recipe_parser("sample_conditional", __doc__, trials=1000).parse_args(argv)
    alpha, trials = arguments.alpha, 3 if arguments.quick else arguments.trials
    generator = np.random.default_rng(arguments.seed)
    table: Table = []
    for n in SIZES:
        coverage = np.array([run_trial(generator, n, alpha) for _ in tqdm(range(trials), f"n = {n}", disable=None)])
        for method, values in zip(METHODS, coverage.T, strict=True):
            low, high = np.quantile(values, [DELTA, 1 - DELTA]).tolist()
            row = {"n": n, "method": method, "mean": values.mean(), "5th percentile": low, "95th percentile": high}
            row["share below target"] = np.mean(values < 1 - alpha)
            if method == "static":
                row |= {name: bound(n, alpha, DELTA).lower for name, bound in BOUNDS.items()}
            table.append(row)
    publish(arguments, "sample_conditional", table, draw(table, alpha))


def run_trial(generator: np.random.Generator, n: int, alpha: float) -> list[float]:
    x = generator.random(n)
    scores, seed = generator.exponential(1 + 4 * x), int(generator.integers(2**31))
    coverages = []
    for degree, options in METHODS.values():
        powers = np.arange(1, degree + 1)
        threshold = tc.fit_threshold(x[:, None] ** powers, scores, alpha, seed=seed, **options)(GRID[:, None] ** powers)
        coverages.append(float(np.mean(1 - np.exp(-threshold.numpy().clip(min=0) / (1 + 4 * GRID)))))
    return coverages


def draw(table: Table, alpha: float) -> "Figure":
    figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
    for index, method in enumerate(METHODS):
        rows = [row for row in table if row["method"] == method]
        mean, low, high = (
            np.array([row[name] for row in rows]) for name in ("mean", "5th percentile", "95th percentile")
        )
        bars = np.maximum([mean - low, high - mean], 0)
        ax.errorbar(np.array(SIZES) * 1.1**index, mean, bars, fmt="o", markersize=4, label=method)
    for name, style in zip(BOUNDS, ("-", "-.", ":"), strict=True):
        bound = [row[name] for row in table if name in row]
        ax.plot(SIZES, bound, style, color="C0", linewidth=1, label=f"{name} bound, static")
    ax.axhline(1 - alpha, color="0.3", linestyle="--", linewidth=1)
    ax.set(xscale="log", xlabel="calibration samples", ylabel="true coverage: mean, 5th and 95th percentile")
    ax.legend(ncols=2, loc="lower right")
    return figure


if __name__ == "__main__":
    main()
