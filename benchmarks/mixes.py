"""Coverage when the mix of inputs or classes changes and no new labels come, on a folder of frozen networks.

Each network is calibrated once on a random half of its rows. The other half is then weighted to make each mix.
"""

import argparse
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchconformal as tc

from .networks import Frozen, load

MAX_CALIBRATION_ROWS, RANDOM_MIXES = 5000, 20
METHODS = {"static": None, "default": "auto"}


def mixes(frozen: Frozen, rows: Tensor) -> Iterator[tuple[str, Tensor]]:
    """Each kind of change, with a weight for each of those rows. A kind may come several times."""
    x, y, output = frozen.x[rows], frozen.y[rows], frozen.network(frozen.x[rows])
    yield "None", torch.ones(len(y))
    for _ in range(RANDOM_MIXES):
        along = x @ torch.randn(x.shape[1])
        yield "Inputs, tilted along a random direction", (4 * along.argsort().argsort() / len(y)).exp()
    if y.is_floating_point():
        yield "Only the highest fifth of predictions", (output[:, 0] >= output[:, 0].quantile(0.8)).float()
        yield "Only the highest tenth of true values", (y >= y.quantile(0.9)).float()
        return
    confidence, predicted = output.softmax(1).max(1)
    yield "Only the least confident fifth", (confidence <= confidence.quantile(0.2)).float()
    for _ in range(RANDOM_MIXES):
        shares = torch.distributions.Dirichlet(torch.full((output.shape[1],), 0.3)).sample()
        yield "Classes, with random frequencies", shares[y] / y.bincount()[y]
    yield "The model's errors, five times as common", 1 + 4.0 * (predicted != y)


def measure(frozen: Frozen, seed: int) -> dict[str, dict[str, list[float]]]:
    """The coverages under each kind of change, for each method."""
    torch.manual_seed(seed)
    network, x, y, _ = frozen
    held_out, fresh = torch.randperm(len(y)).tensor_split([min(MAX_CALIBRATION_ROWS, len(y) // 2)])
    wrapper = tc.ConformalRegressor if y.is_floating_point() else tc.ConformalClassifier
    covered = {
        name: wrapper(network, features=features).calibrate([(x[held_out], y[held_out])])(x[fresh]).covers(y[fresh])
        for name, features in METHODS.items()
    }
    found: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for change, weight in mixes(frozen, fresh):
        for name, flags in covered.items():
            found[change][name].append(float(weight[flags].sum() / weight.sum()))
    return found


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.mixes", description=__doc__)
    parser.add_argument("folder", type=Path, help="of .npz files, as docs/results.md describes them")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    warnings.simplefilter("ignore")

    results = defaultdict(lambda: defaultdict(list))
    for path in sorted(arguments.folder.glob("*.npz")):
        try:
            frozen = load(path)
        except ValueError as error:
            print(f"Skipped {path.name}: {error}", file=sys.stderr)
            continue
        for change, by_method in measure(frozen, arguments.seed).items():
            for name, coverages in by_method.items():
                results["regressors" if frozen.y.is_floating_point() else "classifiers", change][name].append(coverages)

    print("| networks | change |", " | ".join(f"{name}: mean | least" for name in METHODS), "|\n" + "| --- " * 6 + "|")
    for (kind, change), by_method in sorted(results.items(), key=lambda item: item[0][0]):
        cells = [f"{summary(by_method[name]):.3f}" for name in METHODS for summary in (np.mean, np.min)]
        print(f"| {len(by_method['static'])} {kind} | {change} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
