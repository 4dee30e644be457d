"""Calibration out of fold beside MAPIE's cross-conformal classes, on 300 rows of each table in a folder.

Only the tables' rows are used, and not their frozen networks. MAPIE trains a small network for each of five folds, and
both packages then calibrate those same networks. Each table's figures are means over the trials.
"""

import argparse
import sys
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from mapie.classification import CrossConformalClassifier
from mapie.regression import CrossConformalRegressor
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.model_selection import PredefinedSplit
from torch import Tensor, nn

import torchconformal as tc

from .networks import load

ROWS, NEW_ROWS, FOLDS, ALPHA = 300, 2000, 5, 0.1
# MAPIE needs every class in every fold.
MAX_CLASSES = 30
PEER = "MAPIE"


class Network(BaseEstimator):
    """It has the same weights whenever it is fitted to the same rows."""

    def __init__(self, outputs: int = 1) -> None:
        self.outputs = outputs

    def fit(self, x: np.ndarray, y: np.ndarray) -> "Network":
        inputs, targets = torch.tensor(x), torch.tensor(y)
        torch.manual_seed(int(1000 * inputs.abs().sum()))
        self.classes_ = np.arange(self.outputs)
        self.module_ = nn.Sequential(nn.Linear(x.shape[1], 64), nn.ReLU(), nn.Linear(64, self.outputs))
        optimizer = torch.optim.AdamW(self.module_.parameters(), 0.01, weight_decay=0.3)
        for _ in range(100):
            output = self.module_(inputs)
            loss = nn.functional.cross_entropy(output, targets) if self.outputs > 1 else (output[:, 0] - targets) ** 2
            optimizer.zero_grad()
            loss.mean().backward()
            optimizer.step()
        self.module_.requires_grad_(False)
        return self


class Regressor(RegressorMixin, Network):
    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.module_(torch.tensor(x))[:, 0].numpy()


class Classifier(ClassifierMixin, Network):
    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return self.module_(torch.tensor(x)).double().softmax(1).numpy()

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.predict_proba(x).argmax(1)


def trial(x: Tensor, y: Tensor, classes: int) -> dict[str, np.ndarray]:
    """For each method: the coverage, that of the hard fifth, and the interval score or the set size."""
    (x, new), (y, truth) = (each[: ROWS + NEW_ROWS].tensor_split([ROWS]) for each in (x, y))
    fold = y.argsort().argsort() % FOLDS if classes else torch.arange(ROWS) % FOLDS
    estimator, options = Classifier(classes) if classes else Regressor(), {"cv": PredefinedSplit(fold.numpy())}
    members = [estimator.fit(x[fold != k].numpy(), y[fold != k].numpy()).module_ for k in range(FOLDS)]
    ensemble, wrapper = tc.Ensemble(members), tc.ConformalClassifier if classes else tc.ConformalRegressor
    outputs = ensemble.out_of_fold([[(x[fold == k], y[fold == k])] for k in range(FOLDS)])

    peer = (CrossConformalClassifier if classes else CrossConformalRegressor)(estimator, 1 - ALPHA, **options)
    peer.fit_conformalize(x.numpy(), y.numpy())
    if classes:
        results = {PEER: torch.tensor(peer.predict_set(new.numpy(), agg_scores="crossval")[1][..., 0]).bool()}
        results[f"{PEER}, mean of probabilities"] = torch.tensor(peer.predict_set(new.numpy())[1][..., 0]).bool()
    else:
        results = {PEER: torch.tensor(peer.predict_interval(new.numpy())[1][..., 0]).unbind(1)}
    for name, features in {"torchconformal": "auto", "torchconformal, static": None}.items():
        result = wrapper(ensemble, ALPHA, features=features).calibrate(outputs)(new)
        results[name] = result.mask if classes else result[:2]

    ease = ensemble(new).softmax(1).amax(1) if classes else -ensemble(new)[:, 0]
    return {name: measure(result, truth, ease.argsort()[: len(new) // 5]) for name, result in results.items()}


def measure(result: Tensor | Sequence[Tensor], truth: Tensor, hard: Tensor) -> np.ndarray:
    if isinstance(result, Tensor):
        is_covered, cost = result.gather(1, truth[:, None])[:, 0], result.sum(1)
    else:
        lower, upper = result
        outside = (lower - truth).clamp(min=0) + (truth - upper).clamp(min=0)
        is_covered, cost = outside == 0, upper - lower + 2 / ALPHA * outside
    return np.array([float(each.double().mean()) for each in (is_covered, is_covered[hard], cost)])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.folds", description=__doc__)
    parser.add_argument("folder", type=Path, help="of .npz files, as docs/results.md describes them")
    parser.add_argument("--trials", type=int, default=10)
    arguments = parser.parse_args(argv)
    warnings.simplefilter("ignore")

    results = defaultdict(dict)
    for path in sorted(arguments.folder.glob("*.npz")):
        try:
            _, x, y, _ = load(path)
            if (classes := 0 if y.is_floating_point() else int(y.max()) + 1) > MAX_CLASSES or len(y) < 2 * ROWS:
                raise ValueError(f"it needs {2 * ROWS} rows, and at most {MAX_CLASSES} classes")
            x, seeds = (x - x.mean(0)) / (x.std(0) + 1e-3), range(arguments.trials)
            orders = (torch.randperm(len(y), generator=torch.Generator().manual_seed(seed)) for seed in seeds)
            runs = [trial(x[order], y[order], classes) for order in orders]
        except (ValueError, IndexError) as error:
            print(f"Skipped {path.name}: {error}", file=sys.stderr)
            continue
        means = {name: np.mean([run[name] for run in runs], 0) for name in runs[0]}
        results["classes" if classes else "numbers"][path.stem] = means

    print(f"| tables | method | coverage | least | hard fifth | cost, over {PEER}'s | tables where it is over 1.02 |")
    print("| --- " * 7 + "|")
    for kind, by_table in results.items():
        for name in next(iter(by_table.values())):
            coverage, hard, _ = np.transpose([each[name] for each in by_table.values()])
            ratios = {table: each[name][2] / each[PEER][2] for table, each in by_table.items()}
            losses = ", ".join(f"{table} ({ratio:.2f})" for table, ratio in ratios.items() if ratio > 1.02)
            figures = coverage.mean(), coverage.min(), hard.mean(), np.exp(np.log(list(ratios.values())).mean())
            print(f"| {len(by_table)}, {kind} | {name} | {' | '.join(f'{each:.3f}' for each in figures)} | {losses} |")


if __name__ == "__main__":
    main()
