"""How much a selector accepts, beside MAPIE's risk controller, on the classifiers in a folder of frozen networks.

The allowed error is the usual value nearest to 1 / 3.5 of the classifier's own. Calibration rows are drawn with
replacement, so the error on all rows is a calibration's true error. Each method may break its limit in a tenth of them.
"""

import argparse
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from mapie.risk_control import BinaryClassificationController, FWERFixedSequenceTesting
from torch import Tensor, nn

import torchconformal as tc

from .networks import load

LIMITS = np.array([0.002, 0.005, 0.01, 0.02, 0.05, 0.1])
SIZES = (500, 3000)
# MAPIE's usual grid ends at 0.99, where confident networks only begin. This one is even in the log-odds.
FINE_GRID = 1 / (1 + np.exp(-np.linspace(-2, 14, 100)))

Method = Callable[[Tensor, Tensor, Tensor, float], np.ndarray]
"""From all logits and labels, the calibration's rows and the limit, to which rows are accepted."""


def ours(logits: Tensor, y: Tensor, rows: Tensor, limit: float) -> np.ndarray:
    return tc.ConformalSelector(nn.Identity(), limit).calibrate([(logits[rows], y[rows])])(logits).accepted.numpy()


def mapie(learning_share: float = 0.0, **options: object) -> Method:
    """Its precision, for the event that the top label is right."""

    def accepted(logits: Tensor, y: Tensor, rows: Tensor, limit: float) -> np.ndarray:
        top, label = logits.double().softmax(1).max(1)
        scores, is_right = torch.stack([1 - top, top], 1).numpy(), (label == y).long().numpy()
        controller = BinaryClassificationController(lambda x: x, "precision", 1 - limit, **options)
        learning, testing = np.split(rows.numpy(), [int(learning_share * len(rows))])
        if learning_share:
            controller.learn_fixed_sequence_order(scores[learning], is_right[learning])
        controller.calibrate(scores[testing], is_right[testing])
        return np.zeros(len(y), bool) if controller.best_predict_param is None else controller.predict(scores) > 0

    return accepted


METHODS = {
    "torchconformal": ours,
    "MAPIE, default": mapie(),
    "MAPIE, fine grid": mapie(list_predict_params=FINE_GRID),
    **{
        f"MAPIE, fine grid, {starts} starts": mapie(
            list_predict_params=FINE_GRID[::-1], fwer_method=FWERFixedSequenceTesting(n_starts=starts)
        )
        for starts in (3, 10)
    },
    "MAPIE, fine grid, learned order": mapie(0.3, list_predict_params=FINE_GRID, fwer_method="split_fixed_sequence"),
}


def measure(logits: Tensor, y: Tensor, size: int, trials: int) -> dict[str, np.ndarray]:
    """For each method, the mean share accepted and the share of calibrations that broke the limit."""
    is_wrong = (logits.argmax(1) != y).numpy()
    limit, runs = float(LIMITS[np.abs(np.log(3.5 * LIMITS / max(is_wrong.mean(), 1e-9))).argmin()]), defaultdict(list)
    for trial in range(trials):
        rows = torch.randint(len(y), (size,), generator=torch.Generator().manual_seed(trial))
        for name, method in METHODS.items():
            accepted = method(logits, y, rows, limit)
            runs[name].append((accepted.mean(), (accepted & is_wrong).sum() > limit * accepted.sum()))
    return {name: np.mean(each, 0) for name, each in runs.items()}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.decisions", description=__doc__)
    parser.add_argument("folder", type=Path, help="of .npz files, as docs/results.md describes them")
    parser.add_argument("--trials", type=int, default=20)
    arguments = parser.parse_args(argv)
    warnings.simplefilter("ignore")

    results = defaultdict(dict)
    for path in sorted(arguments.folder.glob("*.npz")):
        try:
            network, x, y, _ = load(path)
        except ValueError as error:
            print(f"Skipped {path.name}: {error}", file=sys.stderr)
            continue
        for size in () if y.is_floating_point() else SIZES:
            results[size][path.stem] = measure(network(x), y, size, arguments.trials)

    print("| rows | method | accepted | limit broken | networks on which it accepts over a point more than ours |")
    print("| --- " * 5 + "|")
    for size, by_network in results.items():
        for name in METHODS:
            accepted, broken = np.mean([each[name] for each in by_network.values()], 0)
            leads = {network: each[name][0] - each["torchconformal"][0] for network, each in by_network.items()}
            wins = ", ".join(f"{network} (+{lead:.2f})" for network, lead in leads.items() if lead > 0.01)
            print(f"| {size:,} | {name} | {accepted:.3f} | {broken:.3f} | {wins} |")


if __name__ == "__main__":
    main()
