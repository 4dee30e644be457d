"""Calibrated probabilities beside scikit-learn's, and distributions beside crepes', on a folder of frozen networks.

Each trial calibrates on up to half of a network's rows, and measures on up to 4,000 of the others.
"""

import argparse
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from crepes import ConformalPredictiveSystem
from crepes.extras import DifficultyEstimator, binning
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from torch import Tensor, nn
from torchmetrics.functional.classification import multiclass_calibration_error

import torchconformal as tc

from .networks import load

SIZES, TEST_ROWS = (5000, 300), 4000
LEVELS = np.linspace(0.02, 0.98, 49)
# A peer's probability of 0 would make its log loss infinite.
LEAST_PROBABILITY = 1e-6
OURS = "torchconformal"

Method = Callable[[nn.Module, Tensor, Tensor, Tensor], Tensor]
"""From a network, its calibration data and new inputs, to probabilities, or to quantiles at `LEVELS`."""


class Logits(ClassifierMixin, BaseEstimator):
    """A scikit-learn classifier whose inputs are a network's logits."""

    def fit(self, logits: np.ndarray, y: None = None) -> "Logits":
        self.classes_ = np.arange(logits.shape[1])
        return self

    def decision_function(self, logits: np.ndarray) -> np.ndarray:
        return logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits

    def predict(self, logits: np.ndarray) -> np.ndarray:
        return logits.argmax(1)


def scikit_learn(method: str) -> Method:
    def probabilities(network: nn.Module, x: Tensor, y: Tensor, new: Tensor) -> Tensor:
        logits, new_logits = (network(each).double().clamp(min=-1e4).numpy() for each in (x, new))
        # It needs every class, so each one that is missing gets a row with no weight.
        classes = logits.shape[1]
        missing = np.setdiff1d(np.arange(classes), y.numpy())
        rows, labels = np.vstack([logits, np.eye(classes)[missing]]), np.append(y.numpy(), missing)
        everything = [(np.arange(len(rows)),) * 2]
        calibrated = CalibratedClassifierCV(FrozenEstimator(Logits().fit(logits)), method=method, cv=everything)
        calibrated.fit(rows, labels, sample_weight=np.where(np.arange(len(rows)) < len(y), 1, 1e-9))
        return torch.tensor(calibrated.predict_proba(new_logits))

    return probabilities


def crepes(is_normalized: bool = False, bins: int = 0) -> Method:
    def quantiles(network: nn.Module, x: Tensor, y: Tensor, new: Tensor) -> Tensor:
        own, predictions = (network(each)[:, 0].double().numpy() for each in (x, new))
        residuals, fitting, serving, rows = y.numpy() - own, {}, {}, slice(None)
        if is_normalized:  # the difficulty is learned from a third of the rows
            third, difficulty = len(x) // 3, DifficultyEstimator()
            difficulty.fit(x[:third].numpy(), residuals=residuals[:third])
            rows = slice(third, None)
            fitting["sigmas"], serving["sigmas"] = difficulty.apply(x[rows].numpy()), difficulty.apply(new.numpy())
        if bins:
            fitting["bins"], edges = binning(own[rows], bins=max(1, min(bins, len(x) // 300)), seed=0)
            serving["bins"] = binning(predictions, bins=edges)
        system = ConformalPredictiveSystem().fit(residuals[rows], **fitting)
        wanted = list(100 * LEVELS)
        both = system.predict_percentiles(predictions, **serving, lower_percentiles=wanted, higher_percentiles=wanted)
        return torch.tensor(both).unflatten(1, (2, -1)).mean(1)

    return quantiles


OF_CLASSES: dict[str, Method] = {
    **{f"scikit-learn, {method}": scikit_learn(method) for method in ("temperature", "sigmoid", "isotonic")},
    "The model's own": lambda network, x, y, new: network(new).double().softmax(1),
    OURS: lambda network, x, y, new: tc.CalibratedClassifier(network).calibrate([(x, y)])(new),
}
OF_NUMBERS: dict[str, Method] = {
    "crepes": crepes(),
    "crepes, normalised": crepes(is_normalized=True),
    "crepes, in bins": crepes(bins=10),
    "crepes, normalised in bins": crepes(is_normalized=True, bins=10),
    OURS: lambda network, x, y, new: tc.CalibratedRegressor(network).calibrate([(x, y)])(new).quantile(LEVELS),
}


def measure(result: Tensor, truth: Tensor) -> tuple[float, float]:
    """The log loss and the top label's calibration error, or the CRPS and the largest error of a level."""
    if not truth.is_floating_point():
        loss = -result.gather(1, truth[:, None]).clamp(min=LEAST_PROBABILITY).log().mean()
        return float(loss), float(multiclass_calibration_error(result.float().clamp(0, 1), truth, result.shape[1]))
    gap, levels = truth[:, None] - result, torch.tensor(LEVELS)
    # A target on an atom counts for whichever side is nearer.
    error = torch.maximum((gap < 0).double().mean(0) - levels, levels - (gap <= 0).double().mean(0)).max()
    return float(2 * torch.maximum(levels * gap, (levels - 1) * gap).mean()), float(error)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.chances", description=__doc__)
    parser.add_argument("folder", type=Path, help="of .npz files, as docs/results.md describes them")
    parser.add_argument("--trials", type=int, default=3)
    arguments = parser.parse_args(argv)
    warnings.simplefilter("ignore")

    results = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for path in sorted(arguments.folder.glob("*.npz")):
        try:
            network, x, y, _ = load(path)
        except ValueError as error:
            print(f"Skipped {path.name}: {error}", file=sys.stderr)
            continue
        kind, methods = ("numbers", OF_NUMBERS) if y.is_floating_point() else ("classes", OF_CLASSES)
        for trial in range(arguments.trials):
            held, test = torch.randperm(len(y), generator=torch.Generator().manual_seed(trial)).tensor_split(2)
            for size, (name, method) in ((size, each) for size in SIZES for each in methods.items()):
                result = method(network, x[held[:size]], y[held[:size]], x[test[:TEST_ROWS]])
                results[kind, size][name][path.stem].append(measure(result, y[test[:TEST_ROWS]]))

    print("| networks, rows | method | loss, over the first's | worst | error | where its loss is over 1% below ours |")
    print("| --- " * 6 + "|")
    for (kind, size), by_method in sorted(results.items()):
        means = {name: np.mean(list(each.values()), 1) for name, each in by_method.items()}
        for name, own in means.items():
            ratio, to_ours = own[:, 0] / next(iter(means.values()))[:, 0], own[:, 0] / means[OURS][:, 0]
            wins = [
                f"{table} ({each:.2f})" for table, each in zip(by_method[name], to_ours, strict=True) if each < 0.99
            ]
            figures = f"{np.exp(np.log(ratio).mean()):.3f} | {ratio.max():.2f} | {own[:, 1].mean():.3f}"
            print(f"| {len(own)}, {kind}, {size:,} | {name} | {figures} | {', '.join(wins)} |")


if __name__ == "__main__":
    main()
