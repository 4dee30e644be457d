"""`control_risk`, on losses whose true risk is known."""

import ast
import math
import re

import numpy as np
import pytest
import torch
from scipy.stats import binom

import torchconformal as tc

from ..oracles import binomial_margin

LIMIT, DELTA, TRIALS = 0.2, 0.2, 300
PLACE = torch.linspace(0, 1, 24)
JUST_OVER = LIMIT * 1.001
SHAPES = {
    "flat": torch.full((24,), JUST_OVER),
    "rising": (JUST_OVER * 2 * PLACE).clamp(max=JUST_OVER),
    "wavy": torch.where((12 * PLACE).sin() > 0, JUST_OVER, 0.05),
}


def flags(risks, rows):
    return {"losses": torch.rand(rows, len(risks)) < risks}


def rare_and_large(risks, rows):
    return {"losses": 7.0 * (torch.rand(rows, len(risks)) < risks / 7), "bound": 7}


def counts(risks, rows):
    """A row's tags are all wrong or all right."""
    tags = torch.randint(6, (rows, len(risks)))
    return {"losses": tags * flags(risks, rows)["losses"], "out_of": tags, "bound": 5}


def accepted(risks, rows):
    is_accepted = torch.rand(rows, len(risks)) < PLACE
    return {"losses": is_accepted & flags(risks, rows)["losses"], "out_of": is_accepted}


def in_order(risks, rows):
    """The good rows come first, which must not help."""
    return {"losses": flags(risks, rows)["losses"].float().sort(0).values}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No setting passed")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("draw", [flags, rare_and_large, counts, accepted, in_order])
def test_a_bad_setting_passes_no_more_often_than_delta(shape, draw, monkeypatch):
    monkeypatch.setattr("torchconformal._monitoring.risk_choice._what_would_help", lambda *_: ["No setting passed"])
    risks = SHAPES[shape]
    passed = [tc.control_risk(max_risk=LIMIT, delta=DELTA, **draw(risks, 500)).passed for _ in range(TRIALS)]
    assert np.array(passed)[:, risks > LIMIT].any(1).mean() <= DELTA + binomial_margin(DELTA, TRIALS)
    assert shape == "flat" or np.any(passed, 1).mean() > 0.5


@pytest.mark.filterwarnings("ignore:No setting passed")
def test_one_setting_of_booleans_is_the_exact_binomial_test():
    for errors in range(5, 25):
        choice = tc.control_risk(torch.arange(200)[:, None] < errors, 0.1)
        assert (choice.index == 0) == (binom.cdf(errors, 200, 0.1) <= 0.1)


def test_several_limits_hold_together_and_a_good_stretch_is_found_in_the_middle():
    uniform = torch.rand(4000, 1)
    losses = {"false": uniform < 0.4 * PLACE, "missed <b>": (uniform > 0.6 + 0.4 * PLACE).numpy()}
    choice = tc.control_risk(losses, {"false": 0.3, "missed <b>": 0.25})
    passed = PLACE[list(choice.passed)]
    assert 0.375 < passed.min() < 0.5 < passed.max() == PLACE[choice.index] < 0.75
    assert choice.estimates["false"] == pytest.approx(losses["false"].double().mean(0).tolist())
    assert choice.guarantee.startswith(f"Proved: at setting {choice.index}")
    assert "<b>" not in choice._repr_html_()
    assert choice.plot().axes[0].lines[0].get_ydata().tolist() == list(choice.estimates["false"])


@pytest.mark.parametrize("draw", [flags, rare_and_large, counts, accepted])
def test_the_advice_works(draw):
    risks = torch.full((24,), 0.1)
    few = draw(risks, 30)
    few["losses"] = few["losses"] * False
    with pytest.warns(tc.CalibrationWarning, match="No setting passed"):
        choice = tc.control_risk(max_risk=0.05, **few)
    assert choice.index is None
    looser = ast.literal_eval(re.search(r"max_risk=(.*) would pass", choice.guarantee)[1])
    assert tc.control_risk(max_risk=looser, **few).index is not None
    rows = int(re.search(r"About ([\d,]+) samples", choice.guarantee)[1].replace(",", ""))
    more = draw(risks, rows)
    assert tc.control_risk(max_risk=0.05, **more | {"losses": more["losses"] * False}).index is not None


def test_a_risk_that_is_over_its_limit_is_not_blamed_on_the_sample_size():
    with pytest.warns(tc.CalibrationWarning, match="More samples are unlikely to help"):
        tc.control_risk(torch.rand(500, 3), 0.2)


def test_the_advice_on_many_rows_and_on_a_ratio_above_one():
    with pytest.warns(tc.CalibrationWarning, match="samples may do"):
        tc.control_risk(torch.arange(70_000)[:, None] < 63, 1e-3)
    with pytest.warns(tc.CalibrationWarning, match="far more of them"):
        tc.control_risk(torch.zeros(100, 1), 1e-9)
    with pytest.warns(tc.CalibrationWarning, match=r"max_risk=3\.\d would pass"):
        tc.control_risk(torch.full((500, 3), 3), 2, out_of=torch.ones(500, 3), bound=5)


def test_other_forms_give_the_same_and_the_global_generator_rests():
    losses, state = (torch.rand(300, 1) < PLACE / 2).float(), torch.get_rng_state()
    forms = losses.half(), losses.long(), losses.numpy(), losses.tolist(), losses.clone().requires_grad_()
    assert [tc.control_risk(each, 0.2) for each in forms] == [tc.control_risk(losses, 0.2)] * len(forms)
    assert torch.equal(torch.get_rng_state(), state)


ONES = torch.ones(5, 3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"losses": 2 * ONES}, "between 0 and bound=1"),
        ({"losses": -ONES}, "runs from -1"),
        ({"losses": ONES * math.inf}, "runs from inf"),
        ({"losses": ONES * math.nan}, "NaN in 5 of 5 rows"),
        ({"losses": ONES[:0]}, "a row for each sample"),
        ({"losses": ONES.mean(0)}, "never over samples"),
        ({"losses": ONES[None]}, "a row for each sample"),
        ({"out_of": ONES.T}, r"shape \(3, 5\)"),
        ({"out_of": 3 * ONES}, "out_of runs from 3"),
        ({"losses": ONES > 0, "out_of": ONES < 0}, "losses & out_of"),
        ({"max_risk": 5}, "For 5%, pass 0.05"),
        ({"max_risk": {"a": 0.1}}, "names the risk 'a'"),
        ({"losses": {"a": ONES, "b": ONES[:4]}}, "the same samples"),
        ({"losses": {"a": ONES, "b": ONES}, "max_risk": {"a": 0.1}}, r"max_risk\['b'\]"),
        ({"losses": {"a": ONES, "b": ONES}, "out_of": ONES}, "Make it a dict"),
        ({"losses": {}}, "empty dict"),
        ({"bound": 0}, "must be positive"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        tc.control_risk(**{"losses": ONES, "max_risk": 0.1} | arguments)
