"""Each claim holds in simulation. Calibration rows are drawn from a fixed population, so the true risk is known."""

import math
from collections import defaultdict

import numpy as np
import pytest
import torch

from ..oracles import binomial_margin, mean_margin
from . import boxes
from .entries import for_each_entry

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchconformal.CalibrationWarning")]

POPULATION, ROWS, FEW_ROWS, DISTINCT_INPUTS = 1500, 250, 30, 16
# The manual allows an estimated claim this much.
ESTIMATE_SLACK = 0.02


def first_numbers(values):
    """One for each sample, to sort by. For an image it is the sum of its scores, or its number of objects."""
    if isinstance(values, list):
        return torch.tensor(
            [float(each["scores"].sum()) if "scores" in each else len(each["boxes"]) for each in values]
        )
    return values.reshape(len(values), -1)[:, 0]


def population_of(entry, rows_are):
    model, batch = entry.build(POPULATION)
    if rows_are != "tied":
        return model, batch
    # Each target stays as it was drawn, so the model's few outputs say less about it than before.
    order = first_numbers(model(batch[0])).argsort()
    x = batch[0][order][torch.arange(POPULATION) * DISTINCT_INPUTS // POPULATION * (POPULATION // DISTINCT_INPUTS)]
    return model, (x, *(column[order] for column in batch[1:]))


def parts_of(entry, where, result):
    """Masks that broadcast to the entry's losses."""
    if where == "overall":
        return [torch.tensor(True)]
    if where == "predicted classes":
        return [(result.prediction == label)[:, None] for label in result.prediction.unique()]
    if entry.detects:
        return [boxes.LABELS.repeat(len(result)) == each for each in (0, 1)]
    if where == "classes":
        label = torch.arange(result.mask.shape[1]).repeat_interleave(result.mask.shape[2:].numel())
        return [label == each for each in label.unique()]
    assert where == "hard inputs"
    if hasattr(result, "lower"):
        hardness = (result.upper - result.lower).reshape(len(result.lower), -1)
        hardness = hardness.mean(1, keepdim=True) if entry.options.get("joint") else hardness
    else:
        hardness = -entry.world.squash(result.logits).amax(entry.world.class_axis).reshape(len(result.mask), -1)
        hardness = hardness.amin(1, keepdim=True) if "Multilabel" in entry.wrapper.__name__ else hardness
    return [hardness >= hardness.flatten().quantile(0.8, interpolation="lower")]


@for_each_entry()
@pytest.mark.parametrize("rows_are", ["sorted", "tied", "few"])
def test_each_claim_holds(entry, rows_are):
    model, population = population_of(entry, rows_are)
    rows, trials = (FEW_ROWS, 20) if rows_are == "few" else (4 * ROWS, 20) if entry.selects else (ROWS, 8)
    by_target, excess = first_numbers(population[1]).argsort(), defaultdict(list)
    for _ in range(trials):
        drawn = by_target[torch.randint(POPULATION, (rows,)).sort().values]
        predictor = entry.predictor(model).calibrate([tuple(column[drawn] for column in population)])
        result = predictor(population[0])
        if entry.gives_chances:  # whose worlds turn them into sets of 90%
            excess["coverage", "overall"].append(entry.risk(result, population[1]) - entry.limit - ESTIMATE_SLACK)
        for claim in predictor.calibration.claims:
            if claim.quantity in ("coverage", "error rate", "miss rate"):
                limit = 1 - claim.bound if claim.quantity == "coverage" else claim.bound
                limit += 0 if claim.is_proved or claim.quantity != "coverage" else ESTIMATE_SLACK
                losses = entry.losses(result, population[1], claim.quantity)
                risks = [
                    losses.where(each, math.nan).nanmean(1).nanmean() for each in parts_of(entry, claim.where, result)
                ]
                excess[claim.quantity, claim.where].append(torch.stack(risks).nan_to_num(0).numpy() - limit)

    assert excess
    for (quantity, where), values in excess.items():
        if quantity != "coverage":  # these claims hold with a probability of 0.9
            assert np.mean(np.max(values, 1) > 0) <= 0.1 + binomial_margin(0.1, trials), where
        # So few trials say little about that probability. They do show a mean risk that is over the limit.
        assert np.all(np.mean(values, 0) <= mean_margin(values)), where
