"""Intervals from 300 patients in all, by five Lightning folds: how far diabetes has progressed after a year.

The data is that of Efron, Hastie, Johnstone and Tibshirani, as shipped with scikit-learn. Each trial draws 300 of its
442 patients, trains a network for each fold, and judges the intervals on the other 142.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm.auto import trange

import torchconformal as tc

from ._common import Table, batches, mean_and_error, publish, quiet_trainer, recipe_parser, recipes_extra
from ._training import Supervised

with recipes_extra():
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure
    from sklearn.datasets import load_diabetes

PATIENTS, FOLDS, EPOCHS = 300, 5, 40
TRAINING: dict[str, Any] = {"loss": nn.functional.mse_loss, "learning_rate": 1e-2}


class Outcome(NamedTuple):
    coverage: float
    width: float


def main(argv: Sequence[str] | None = None) -> None:
    arguments = recipe_parser("folds", __doc__, trials=20).parse_args(argv)
    inputs, progression = (torch.tensor(each, dtype=torch.float32) for each in load_diabetes(return_X_y=True))
    inputs, progression = (inputs - inputs.mean(0)) / inputs.std(0), progression[:, None]
    trials = [
        run_trial(inputs, progression, arguments.alpha, 1 if arguments.quick else EPOCHS, arguments.seed + trial)
        for trial in trange(1 if arguments.quick else arguments.trials, desc="Trials", disable=None)
    ]
    outcomes = {method: [trial[method] for trial in trials] for method in trials[0]}
    publish(arguments, "folds", summarize(outcomes), draw(outcomes, arguments.alpha))


def run_trial(inputs: Tensor, progression: Tensor, alpha: float, epochs: int, seed: int) -> dict[str, Outcome]:
    torch.manual_seed(seed)
    ours, new = torch.randperm(len(inputs)).tensor_split([PATIENTS])
    spread = progression[ours].std()
    targets = (progression - progression[ours].mean()) / spread
    x, y, kept = inputs[ours], targets[ours], 3 * PATIENTS // 4

    ensemble, fold = cross_validate(x, y, epochs)
    own_rows = tc.ConformalRegressor(ensemble, alpha).calibrate(batches(x, y))  # the mistake
    outputs = ensemble.out_of_fold([batches(x[fold == number], y[fold == number]) for number in range(FOLDS)])
    on_less = cross_validate(x[:kept], y[:kept], epochs)[0]
    predictors = {
        "its own training rows": own_rows,
        "a quarter held out": tc.ConformalRegressor(on_less, alpha).calibrate(batches(x[kept:], y[kept:])),
        "out of fold": tc.ConformalRegressor(ensemble, alpha).calibrate(outputs),
        "out of fold, static": tc.ConformalRegressor(ensemble, alpha, features=None).calibrate(outputs),
    }
    intervals = {method: predictor(inputs[new]) for method, predictor in predictors.items()}
    return {
        method: Outcome(float(each.covers(targets[new]).float().mean()), float(spread * each.sizes().mean()))
        for method, each in intervals.items()
    }


def cross_validate(x: Tensor, y: Tensor, epochs: int) -> tuple[tc.Ensemble, Tensor]:
    """The ensemble, from a checkpoint for each fold. Also each row's fold."""
    fold, members = torch.arange(len(x)) % FOLDS, []
    with tempfile.TemporaryDirectory() as folder:
        for number in range(FOLDS):
            trainer, path = quiet_trainer(epochs, [], limit_val_batches=0), Path(folder, f"fold{number}.ckpt")
            training = batches(x[fold != number], y[fold != number], size=60, shuffle=True)
            trainer.fit(Supervised(network(x.shape[1]), **TRAINING), training)
            trainer.save_checkpoint(path)
            members.append(Supervised.load_from_checkpoint(path, "cpu", network=network(x.shape[1]), **TRAINING))
    return tc.Ensemble(members), fold


def network(columns: int) -> nn.Module:
    return nn.Sequential(nn.Linear(columns, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))


def summarize(outcomes: dict[str, list[Outcome]]) -> Table:
    table = []
    for method, trials in outcomes.items():
        coverage, error = mean_and_error([each.coverage for each in trials])
        width = mean_and_error([each.width for each in trials])[0]
        table.append({"calibrated on": method, "coverage": coverage, "standard error": error, "width": width})
    return table


def draw(outcomes: dict[str, list[Outcome]], alpha: float) -> Figure:
    figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for (method, trials), marker in zip(outcomes.items(), "xs^o", strict=True):
        coverage, width = zip(*trials, strict=True)
        axes.scatter(width, coverage, marker=marker, alpha=0.75, label=method)
    axes.axhline(1 - alpha, color="black", linestyle="--", linewidth=1, label="target")
    axes.set(xlabel="mean width of the intervals", ylabel="coverage of new patients", title="One point for each trial")
    axes.legend(title="calibrated on", loc="lower right")
    return figure


if __name__ == "__main__":
    main()
