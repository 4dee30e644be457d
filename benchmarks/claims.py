"""Measure each claim that a guarantee prints, over combinations of options, on data that is made to break it.

The data has uneven noise, a noisier group and a rare class that the model neglects, and comes sorted or repeated.
The claims are read from the printed words, as a user would read them.
"""

import argparse
import math
import random
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import torchconformal as tc
from torchconformal.features import PCA, Confidence, Groups, Learned

WIDTH, CLASSES, SAMPLES, FRESH = 6, 8, 1000, 4000
# "About 90%" means at least 88% on average over calibrations.
ABOUT = 0.02
STANDARD_ERRORS = 4


def group_of(x: Tensor) -> Tensor:
    return (x[:, 0] > 0.8).long()


WRAPPERS = {"classes": tc.ConformalClassifier, "numbers": tc.ConformalRegressor, "tags": tc.ConformalMultilabel}
FEATURES = {
    "static": None,
    "auto": "auto",
    "PCA": PCA(3),
    "Confidence": Confidence(),
    "Learned": Learned(),
    "Groups": Groups(group_of),
    "auto and Groups": ["auto", Groups(group_of)],
}
CHOICES: dict[str, list[Any]] = {
    "task": ["classes", "classes", "numbers", "numbers", "tags"],
    "features": list(FEATURES),
    "correction": ["auto", "auto", "auto", "holdout", "holdout", "none", "full"],
    "floor": [None, None, 0.8],
    "by_class": [False, False, True],
    "delta": [None, None, None, 0.1],
    "clusters": [False, False, True],
    "weights": [False, False, True],
    "order": ["sorted", "repeated"],
}


class Finding(NamedTuple):
    combination: dict[str, Any]
    where: str
    claimed: float
    measured: float
    tolerance: float

    @property
    def holds(self) -> bool:
        return self.measured >= self.claimed - self.tolerance


def model_for(task: str) -> nn.Module:
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(WIDTH, 16), nn.Tanh(), nn.Linear(16, 1 if task == "numbers" else CLASSES))
    model.requires_grad_(False)[2].weight.mul_(10)
    model[2].bias[-1] -= 3
    return model


def draw(task: str, model: nn.Module, x: Tensor) -> Tensor:
    output, noise = model(x), 1 + group_of(x)
    if task == "numbers":
        return output[:, 0] + noise * (0.3 * output[:, 0]).exp() * torch.randn(len(x))
    logits = output / noise[:, None] + (torch.arange(CLASSES) == CLASSES - 1)
    return logits.sigmoid().bernoulli() if task == "tags" else logits.softmax(1).multinomial(1)[:, 0]


def calibration_data(combination: dict[str, Any], model: nn.Module) -> list[Tensor]:
    """Inputs, targets, clusters and weights. With weights, the group is sampled twice as often as it occurs."""
    x = torch.randn(3 * SAMPLES, WIDTH)
    weight = 1 / (1 + group_of(x)) if combination["weights"] else torch.ones(len(x))
    chosen = (torch.rand(len(x)) * weight < 0.5).nonzero()[:SAMPLES, 0]
    x, weight = x[chosen], weight[chosen]
    columns = [x, draw(combination["task"], model, x), torch.arange(SAMPLES), weight]
    if combination["order"] == "repeated" or combination["clusters"]:
        columns = [torch.cat([column, column]) for column in columns]
    if combination["order"] == "sorted":
        by_target = columns[1].reshape(len(columns[1]), -1)[:, 0].argsort(stable=True)
        order = by_target[group_of(columns[0])[by_target].argsort(stable=True)]
        columns = [column[order] for column in columns]
    return columns


def predictor_for(combination: dict[str, Any], seed: int) -> Any:
    options = {name: combination[name] for name in ("correction", "floor", "delta")}
    options |= {"clusters": 2 if combination["clusters"] else None, "weights": 3 if combination["weights"] else None}
    options |= {"by_class": True} if combination["by_class"] else {}
    task = combination["task"]
    return WRAPPERS[task](model_for(task), features=FEATURES[combination["features"]], seed=seed, **options)


def combinations(count: int, seed: int) -> Iterator[dict[str, Any]]:
    """Random ones among those that the options allow."""
    draws = random.Random(seed)
    while count:
        combination = {name: draws.choice(values) for name, values in CHOICES.items()}
        try:
            predictor_for(combination, seed)
        except (TypeError, ValueError):
            continue
        count -= 1
        yield combination


def printed_claims(guarantee: str, names_groups: bool) -> dict[str, tuple[float, bool]]:
    """For each place, the coverage that is claimed, and whether that is said to be proved."""
    opening, *others = re.split(r"\.\s", guarantee)
    if not (found := re.search(r"(?:at least|about) ([\d.]+)%", opening)):
        return {}
    bias = re.search(r"takes off roughly ([\d.]+) points", guarantee)
    main = (float(found[1]) - (float(bias[1]) if bias else 0)) / 100, opening.startswith("Proved")
    claims = {} if "not for all rows together" in guarantee else {"overall": main}
    phrases = {"hard inputs": "on hard inputs", "groups": "group", "classes": "true class"}
    claims |= {where: main for where, phrase in phrases.items() if phrase in opening}
    if "features span" in opening and not names_groups:
        del claims["groups"]
    for sentence in others:
        if found := re.match(r"(.*) get about ([\d.]+)%", sentence):
            places = [where for where in ("hard inputs", "groups") if where in found[1].lower()]
            claims |= dict.fromkeys(places, (float(found[2]) / 100, False))
        elif found := re.match(r"Overall, expect nearer (\d+)%", sentence):
            claims["expected"] = float(found[1]) / 100, False
    return claims


def coverages(task: str, sets: Any, x: Tensor, y: Tensor) -> dict[str, list[Tensor]]:
    """For each place, the coverage of each of its parts."""
    covered = sets.recall(y) if task == "tags" else sets.covers(y).double()
    if task == "numbers":
        hardness, classes = sets.sizes(), []
    elif task == "tags":
        hardness, classes = -sets.logits.amax(1), list((sets.mask * y).sum(0) / y.sum(0))
    else:
        hardness, classes = -sets.logits.softmax(1).amax(1), [covered[y == label].mean() for label in range(CLASSES)]
    return {
        "overall": [covered.nanmean()],
        "expected": [covered.nanmean()],
        "hard inputs": [covered[hardness.argsort()[-len(x) // 10 :]].nanmean()],
        "groups": [covered[group_of(x) == group].nanmean() for group in (0, 1)],
        "classes": classes,
    }


def measure(combination: dict[str, Any], trials: int) -> Iterator[Finding]:
    task, runs = combination["task"], defaultdict(list)
    for trial in range(trials):
        predictor = predictor_for(combination, seed=trial)
        with warnings.catch_warnings(action="ignore"):
            predictor.calibrate([calibration_data(combination, predictor.model)])
        x = torch.randn(FRESH // 8 if combination["correction"] == "full" else FRESH, WIDTH)
        found = coverages(task, predictor(x), x, draw(task, predictor.model, x))
        claims = printed_claims(predictor.calibration.guarantee, "Groups" in combination["features"])
        for where, (claimed, is_proved) in claims.items():
            for part, coverage in enumerate(found[where]):
                runs[where, part, is_proved] += [] if coverage.isnan() else [(claimed, float(coverage))]
    for (where, _, is_proved), pairs in runs.items():
        if len(pairs) > trials // 2:
            claimed, measured = np.array(pairs).T
            error = (measured - claimed).std(ddof=1) / math.sqrt(len(pairs))
            tolerance = STANDARD_ERRORS * error + (0 if is_proved else ABOUT)
            yield Finding(combination, where, claimed.mean(), measured.mean(), tolerance)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.claims", description=__doc__)
    parser.add_argument("--combinations", type=int, default=300)
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args(argv)
    torch.manual_seed(arguments.seed)
    chosen = combinations(arguments.combinations, arguments.seed)
    findings = [finding for combination in chosen for finding in measure(combination, arguments.trials)]
    print("| claim | measured | failed | mean, less the claim | least |\n" + "| --- " * 5 + "|")
    for where in dict.fromkeys(finding.where for finding in findings):
        own = [finding for finding in findings if finding.where == where]
        excess, failed = np.array([each.measured - each.claimed for each in own]), sum(not each.holds for each in own)
        print(f"| {where} | {len(own)} | {failed} | {excess.mean():+.3f} | {excess.min():+.3f} |")
    for finding in findings:
        if not finding.holds:
            print(finding)


if __name__ == "__main__":
    main()
