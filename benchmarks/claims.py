"""Measure each claim that a guarantee makes, over combinations of options, on data that is made to break it.

The data has uneven noise, a noisier group and a rare class that the model neglects, and comes sorted or repeated.
Regressors also get noise that is steep or skewed, and segmenters masks that look alike.
"""

import argparse
import itertools
import math
import random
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
# Rounding a size to two digits moves it by up to this share.
TWO_DIGITS = 0.05
STANDARD_ERRORS = 4


def group_of(x: Tensor) -> Tensor:
    return (x[:, 0] > 0.8).long()


WRAPPERS = {
    "classes": tc.ConformalClassifier,
    "numbers": tc.ConformalRegressor,
    "tags": tc.ConformalMultilabel,
    "masks": tc.ConformalClassifier,
}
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
PLAIN = dict.fromkeys(CHOICES) | {"features": "auto", "correction": "auto", "order": "drawn"}
REGRESSIONS = [
    PLAIN | {"task": "numbers", "score": score, "side": side, "alpha": alpha, "noise": noise}
    for (score, side, alpha), noise in zip(
        itertools.product(("absolute", "signed", "normalized", "cqr"), ("both", "upper", "lower"), (0.02, 0.1, 0.5)),
        itertools.cycle(("steep", "skewed")),
        strict=False,
    )
]
MASKS = [PLAIN | {"task": "masks", "features": "static", "delta": delta} for delta in (None, 0.05)]
# The share of a mask's pixels at which the model is unsure. They lie in the same places in every image.
MASK_SIDE, UNSURE_SHARE = 32, 0.2


class Finding(NamedTuple):
    combination: dict[str, Any]
    where: str
    claimed: float
    measured: float
    tolerance: float

    @property
    def holds(self) -> bool:
        is_too_high = self.where == "size" and self.measured > self.claimed + self.tolerance
        return self.measured >= self.claimed - self.tolerance and not is_too_high


class WithSpread(nn.Module):
    """The second output that a score needs. It knows only a little of how the noise varies."""

    def __init__(self, model: nn.Module, score: str) -> None:
        super().__init__()
        self.model, self.score = model, score

    def forward(self, x: Tensor) -> Tensor:
        mean, spread = self.model(x), (0.2 * x[:, :1]).exp()
        return torch.cat([mean, spread] if self.score == "normalized" else [mean - spread, mean + spread], dim=1)


def model_for(task: str) -> nn.Module:
    if task == "masks":
        return nn.Identity()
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


def draw_for(combination: dict[str, Any], x: Tensor) -> tuple[Tensor, Tensor]:
    """The inputs and their targets."""
    task, noise = combination["task"], combination.get("noise")
    if task == "masks":  # which are all background
        is_unsure = torch.rand(MASK_SIDE, MASK_SIDE, generator=torch.Generator().manual_seed(0)) < UNSURE_SHARE
        margin = 4 - 4 * is_unsure + torch.randn(len(x), MASK_SIDE, MASK_SIDE)
        return torch.stack([margin, -margin], dim=1), torch.zeros_like(margin, dtype=torch.long)
    model = model_for(task)
    if noise is None:
        return x, draw(task, model, x)
    error = torch.randn(len(x)) if noise == "steep" else torch.randn(len(x)).exp() - 1
    return x, model(x)[:, 0] + (0.8 * x[:, 0]).exp() * error


def calibration_data(combination: dict[str, Any]) -> list[Tensor]:
    """Inputs, targets, clusters and weights. With weights, the group is sampled twice as often as it occurs."""
    x = torch.randn(3 * SAMPLES, WIDTH)
    weight = 1 / (1 + group_of(x)) if combination["weights"] else torch.ones(len(x))
    chosen = (torch.rand(len(x)) * weight < 0.5).nonzero()[:SAMPLES, 0]
    x, weight = x[chosen], weight[chosen]
    columns = [*draw_for(combination, x), torch.arange(SAMPLES), weight]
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
    options |= {name: combination[name] for name in ("score", "side", "alpha") if name in combination}
    task, model = combination["task"], model_for(combination["task"])
    model = WithSpread(model, options["score"]) if options.get("score") in ("normalized", "cqr") else model
    return WRAPPERS[task](model, features=FEATURES[combination["features"]], seed=seed, **options)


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


def claims_by_place(calibration: tc.Calibration, names_groups: bool) -> dict[str, tuple[float, bool]]:
    """For each place, what is claimed, and whether as proved. The full method's groups may be none that we measure."""
    places = {"expected coverage": "expected", "mean size": "size"}
    return {
        places.get(claim.quantity, claim.where): (claim.bound, claim.is_proved)
        for claim in calibration.claims
        if claim.quantity in ("coverage", *places) and (names_groups or claim.where != "groups")
    }


def coverages(combination: dict[str, Any], sets: Any, x: Tensor, y: Tensor) -> dict[str, list[Tensor]]:
    """For each place, the coverage of each of its parts; and the mean size."""
    task, side, size = combination["task"], combination.get("side", "both"), sets.sizes().double()
    covered = sets.recall(y) if task == "tags" else sets.covers(y).double()
    if task == "masks":
        return {"overall": [covered.mean()], "expected": [covered.mean()]}
    if side != "both":
        size = sets.upper - sets.prediction if side == "upper" else sets.prediction - sets.lower
    if task == "numbers":
        hardness, classes = size, []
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
        "size": [size[y.any(1)].mean() if task == "tags" else size.mean()],
    }


def measure(combination: dict[str, Any], trials: int) -> Iterator[Finding]:
    runs = defaultdict(list)
    for trial in range(trials):
        predictor = predictor_for(combination, seed=trial)
        with warnings.catch_warnings(action="ignore"):
            predictor.calibrate([calibration_data(combination)])
        is_slow = combination["correction"] == "full" or combination["task"] == "masks"
        x, y = draw_for(combination, torch.randn(FRESH // 8 if is_slow else FRESH, WIDTH))
        found = coverages(combination, predictor(x), x, y)
        claims = claims_by_place(predictor.calibration, "Groups" in combination["features"])
        for where, (claimed, is_proved) in claims.items():
            for part, coverage in enumerate(found[where]):
                # A size is measured as a share of the printed one.
                pair = (1.0, float(coverage) / claimed) if where == "size" else (claimed, float(coverage))
                runs[where, part, is_proved] += [] if coverage.isnan() else [pair]
    for (where, _, is_proved), pairs in runs.items():
        if len(pairs) > trials // 2:
            claimed, measured = np.array(pairs).T
            error = (measured - claimed).std(ddof=1) / math.sqrt(len(pairs))
            tolerance = STANDARD_ERRORS * error + (TWO_DIGITS if where == "size" else 0 if is_proved else ABOUT)
            yield Finding(combination, where, claimed.mean(), measured.mean(), tolerance)
            if is_proved and combination["delta"] and combination["task"] == "masks":
                # Each mask's own coverage hardly varies, so the fresh ones show which calibrations fall short.
                sure = 1 - combination["delta"]
                tolerance = STANDARD_ERRORS * math.sqrt(sure * (1 - sure) / len(pairs))
                yield Finding(combination, "calibrations", sure, float((measured >= claimed).mean()), tolerance)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.claims", description=__doc__)
    parser.add_argument("--combinations", type=int, default=300)
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args(argv)
    torch.manual_seed(arguments.seed)
    chosen = [*combinations(arguments.combinations, arguments.seed), *REGRESSIONS, *MASKS]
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
