"""Intervals on a real table, with groups of our own: yearly doctor visits, by the patient's health.

The data is the RAND Health Insurance Experiment's 20,190 person-years, as shipped with statsmodels. Each
trial trains a small network on half, calibrates on a quarter through the callback, and audits on the rest.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import trange

import torchconformal as tc

from ._common import Table, batches, mean_and_error, publish, quiet_trainer, recipe_parser, recipes_extra
from ._training import Supervised

with recipes_extra():
    import matplotlib  # noqa: F401  (missed now, not after the training)
    from statsmodels.datasets import randhie

METHODS: dict[str, Any] = {"static": None, "adaptive": "auto", "adaptive + groups": ["auto", tc.features.Groups()]}
MANY_DISEASES = 20
EPOCHS = 15


def main(argv: Sequence[str] | None = None) -> None:
    arguments = recipe_parser("doctor_visits", __doc__, trials=20).parse_args(argv)
    inputs, visits, groups = load_table()
    trials = [
        run_trial(inputs, visits, groups, arguments.alpha, 1 if arguments.quick else EPOCHS, arguments.seed + trial)
        for trial in trange(1 if arguments.quick else arguments.trials, desc="Trials", disable=None)
    ]
    reports = {name: [trial[name] for trial in trials] for name in METHODS}
    publish(arguments, "doctor_visits", summarize(reports), tc.plot.coverage_by_group(reports))


def load_table() -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Standardised inputs, visits, and groups that overlap."""
    frame = randhie.load_pandas().data
    column = {name: torch.tensor(frame[name].to_numpy(), dtype=torch.float32) for name in frame}
    visits = column.pop("mdvis")
    inputs = torch.stack(list(column.values()), dim=1)
    groups = {
        "excellent health": column["hlthg"] + column["hlthf"] + column["hlthp"] == 0,
        "good health": column["hlthg"] == 1,
        "fair health": column["hlthf"] == 1,
        "poor health": column["hlthp"] == 1,
        "physical limitation": column["physlm"] == 1,
        "chronic disease": column["disea"] > MANY_DISEASES,
    }
    return (inputs - inputs.mean(0)) / inputs.std(0), visits[:, None], groups


def run_trial(
    inputs: Tensor, visits: Tensor, groups: dict[str, Tensor], alpha: float, epochs: int, seed: int
) -> dict[str, tc.CoverageReport]:
    torch.manual_seed(seed)
    train, held_out, test = torch.randperm(len(visits)).tensor_split([len(visits) // 2, 3 * len(visits) // 4])
    membership = torch.stack(list(groups.values()), dim=1)

    network = nn.Sequential(nn.Linear(inputs.shape[1], 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
    callbacks = {name: tc.ConformalCallback(alpha, features=features, seed=seed) for name, features in METHODS.items()}
    quiet_trainer(epochs, list(callbacks.values()), check_val_every_n_epoch=epochs).fit(
        Supervised(network, nn.functional.mse_loss, learning_rate=1e-2),
        batches(inputs[train], visits[train], size=256, shuffle=True),
        batches(inputs[held_out], visits[held_out], membership[held_out]),  # groups are the batch's third item
    )

    loader = batches(inputs[test], visits[test], membership[test])
    named = {name: member[test] for name, member in groups.items()}
    return {name: tc.audit(callback.predictor, loader, groups=named, seed=seed) for name, callback in callbacks.items()}


def summarize(reports: dict[str, list[tc.CoverageReport]]) -> Table:
    table: dict[str, dict[str, Any]] = {}
    for method, trials in reports.items():
        for rows in zip(*((*report.of_kind("overall"), *report.of_kind("group")) for report in trials), strict=True):
            line = table.setdefault(rows[0].name, {"group": rows[0].name})
            line["test rows"] = round(mean_and_error([row.n for row in rows])[0])
            line[method] = mean_and_error([row.coverage for row in rows])[0]
            line[f"{method}, width"] = mean_and_error([row.mean_size for row in rows])[0]
    return list(table.values())


if __name__ == "__main__":
    main()
