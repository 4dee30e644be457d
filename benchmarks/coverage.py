"""Coverage and size of the defaults beside other methods, on a folder of frozen networks with held-out data."""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from torch import Tensor

import torchconformal as tc

from .networks import Frozen, load

ALPHA = 0.1
TEST_ROWS = 8000

Serve = Callable[[Tensor], tc.LabelSets | tc.Intervals]
Method = Callable[[Frozen, Tensor, Tensor], Serve | None]
Figures = dict[str, float]


def classifier(**options: object) -> Method:
    return lambda frozen, x, y: tc.ConformalClassifier(frozen.network, ALPHA, **options).calibrate([(x, y)])


def regressor(**options: object) -> Method:
    return lambda frozen, x, y: tc.ConformalRegressor(frozen.network, ALPHA, **options).calibrate([(x, y)])


def cqr(**options: object) -> Method:
    def calibrate(frozen: Frozen, x: Tensor, y: Tensor) -> Serve | None:
        if frozen.quantile_network is None:
            return None
        return tc.ConformalRegressor(frozen.quantile_network, ALPHA, score="cqr", **options).calibrate([(x, y)])

    return calibrate


def boosted_rescaling(frozen: Frozen, x: Tensor, y: Tensor) -> Serve:
    """Half of the data fits boosted trees to the residual's quantile. The other half calibrates a multiple."""
    trees = HistGradientBoostingRegressor(
        loss="quantile", quantile=1 - ALPHA, learning_rate=0.08, max_leaf_nodes=12, min_samples_leaf=40
    )
    (fit_x, held_x), (fit_y, held_y) = x.tensor_split(2), y.tensor_split(2)
    trees.fit(with_prediction(frozen, fit_x), (fit_y - frozen.network(fit_x)[:, 0]).abs())

    def mean_and_scale(inputs: Tensor) -> Tensor:
        scale = torch.from_numpy(trees.predict(with_prediction(frozen, inputs))).float().clamp(min=1e-3)
        return torch.column_stack([frozen.network(inputs), scale])

    rescaled = tc.ConformalRegressor(torch.nn.Identity(), ALPHA, score="normalized", features=None)
    rescaled.calibrate([(mean_and_scale(held_x), held_y)])
    return lambda inputs: rescaled(mean_and_scale(inputs))


def with_prediction(frozen: Frozen, x: Tensor) -> np.ndarray:
    return torch.column_stack([x, frozen.network(x)]).numpy()


CLASSIFIERS = {
    "Static": classifier(features=None, min_size=1),
    "RAPS": classifier(features=None, min_size=1, score="raps"),
    "APS": classifier(features=None, min_size=1, score="aps"),
    "`floor=0.85`": classifier(floor=0.85),
    "Default": classifier(),
}
REGRESSORS = {
    "Static": regressor(features=None),
    "CQR": cqr(features=None),
    "Boosted rescaling": boosted_rescaling,
    "Default": regressor(),
    'Default, `score="signed"`': regressor(score="signed"),
    'Default, `score="cqr"`': cqr(),
}
OVER_STATIC = ("size", "width", "interval score")


def measure_sets(frozen: Frozen, sets: tc.LabelSets, x: Tensor, y: Tensor) -> Figures:
    covered = sets.covers(y).double()
    deciles = covered[sets.logits.softmax(1).amax(1).argsort(stable=True)].tensor_split(10)
    worst = min(float(decile.mean()) for decile in deciles)
    return {"coverage": float(covered.mean()), "size": float(sets.sizes().double().mean()), "worst decile": worst}


def measure_intervals(frozen: Frozen, intervals: tc.Intervals, x: Tensor, y: Tensor) -> Figures:
    """Boosted trees, fitted on the other folds, rank each test row by its risk of being missed."""
    inputs, is_missed = with_prediction(frozen, x), ~intervals.covers(y).numpy()
    risk = np.empty(len(y))
    for fold in np.array_split(np.arange(len(y)), 3):
        trees = HistGradientBoostingClassifier(max_iter=40, max_leaf_nodes=15, min_samples_leaf=40)
        risk[fold] = trees.fit(np.delete(inputs, fold, 0), np.delete(is_missed, fold)).predict_proba(inputs[fold])[:, 1]
    return {
        "coverage": 1 - is_missed.mean(),
        "width": float(intervals.sizes().mean()),
        "interval score": float(tc.metrics.IntervalScore(ALPHA)(intervals, y)),
        "worst tenth": 1 - is_missed[np.argsort(-risk, kind="stable")[: len(y) // 10]].mean(),
    }


def run(frozen: Frozen, method: Method, measure: Callable[..., Figures], rows: int, trials: int) -> Figures | None:
    """Means over random splits, which are the same for every method."""
    results, rows = [], min(rows, len(frozen.y) // 2)
    for trial in range(trials):
        order = torch.from_numpy(np.random.default_rng(trial).permutation(len(frozen.y)))
        held_out, test, start = order[:rows], order[rows : rows + TEST_ROWS], time.process_time()
        if (serve := method(frozen, frozen.x[held_out], frozen.y[held_out])) is None:
            return None
        seconds = time.process_time() - start
        results.append(
            {**measure(frozen, serve(frozen.x[test]), frozen.x[test], frozen.y[test]), "CPU seconds": seconds}
        )
    return {name: float(np.mean([result[name] for result in results])) for name in results[0]}


def print_table(networks: dict[str, Frozen], methods: dict[str, Method], *settings: object) -> None:
    print(f"\n{len(networks)} networks: {', '.join(networks)}\n")
    static: dict[str, np.ndarray] = {}
    for name, method in methods.items():
        results = [run(frozen, method, *settings) for frozen in networks.values()]
        if None in results:
            continue
        figures = {figure: np.array([result[figure] for result in results]) for figure in results[0]}
        cells = {}
        for figure, values in figures.items():
            if figure in OVER_STATIC:
                cells[f"{figure} over static"] = np.exp(np.log(values / (static or figures)[figure]).mean())
            elif figure.startswith("worst"):
                cells |= {f"{figure}: mean": values.mean(), "least": values.min()}
            else:
                cells[figure] = values.mean()
        if not static:
            print("| method |", " | ".join(cells), "|\n" + "| --- " * (len(cells) + 1) + "|")
            static = figures
        print(f"| {name} |", " | ".join(f"{value:.3f}" for value in cells.values()), "|", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("folder", type=Path, help="of .npz files, in the format that docs/results.md gives")
    parser.add_argument("--rows", type=int, default=5000, help="to calibrate on, at most (default 5000)")
    parser.add_argument("--trials", type=int, default=5, help="random splits of each (default 5)")
    arguments = parser.parse_args(argv)
    networks = {}
    for path in sorted(arguments.folder.glob("*.npz")):
        try:
            networks[path.stem] = load(path)
        except ValueError as error:
            print(f"Skipping {path.name}: {error}"[:200])
    if not networks:
        parser.error(f"{arguments.folder} holds no frozen networks")
    with warnings.catch_warnings(action="ignore", category=tc.CalibrationWarning):
        for is_regression, methods, measure in (
            (False, CLASSIFIERS, measure_sets),
            (True, REGRESSORS, measure_intervals),
        ):
            chosen = {name: each for name, each in networks.items() if each.y.is_floating_point() == is_regression}
            if chosen:
                print_table(chosen, methods, measure, arguments.rows, arguments.trials)


if __name__ == "__main__":
    main()
