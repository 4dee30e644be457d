"""What the recipe for a task promises beyond the battery, in which its example has an entry."""

from dataclasses import dataclass

import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal._api.predictors.sets import SetPredictor
from torchconformal._calibration.settings.options import Options
from torchconformal._core.checks import check_number
from torchconformal._tasks import TASKS
from torchconformal._tasks.interface import Form, Rows, Signals
from torchconformal._tasks.options import option
from torchconformal._tasks.regression import IntervalOptions
from torchconformal._tasks.results.builders import IntervalBuilder, Predictions
from torchconformal._tasks.results.outcomes import judge_intervals
from torchconformal._tasks.set_task import SetTask

from ..oracles import binomial_margin
from .entries import ENTRIES


def test_its_own_scores_are_served():
    entry = ENTRIES["new task"]
    model, (x, y) = entry.build()
    sets = entry.predictor(model, features=None).calibrate([(x, y)])(x)
    classes = sets.mask.shape[1]
    scores = entry.options["cost"] * (torch.arange(classes) - classes) - model(x).double().log_softmax(1)
    assert torch.equal(sets.mask, scores <= sets.threshold[:, None])
    assert sets.threshold[0] == pytest.approx(scores.gather(1, y[:, None]).flatten().kthvalue(857).values.item())


def test_a_file_holds_its_own_options_and_no_other_tasks(tmp_path):
    for name in ("new task", "classes", "flag"):
        ENTRIES[name].calibrated().save(tmp_path / name)
    costly, plain, flag = (torch.load(tmp_path / name) for name in ("new task", "classes", "flag"))
    assert costly["options"].keys() - plain["options"].keys() == {"cost"}
    assert flag["options"].keys() - plain["options"].keys() >= {"max_error", "label"}
    assert plain["options"].keys() - flag["options"].keys() >= {"score", "by_class"}
    assert "is_float64" in flag["output"].keys() - plain["output"].keys()


def test_other_tasks_refuse_its_option():
    with pytest.raises(ValueError, match="cost applies to costly labels only"):
        Options.parse("classification", cost=1)


class Bare(SetTask):
    """Only what is abstract, and neither optional interface."""

    name, options_type = "bare", IntervalOptions

    def __init__(self, options, alpha, form):
        super().__init__(options, alpha, form)
        self.builder = IntervalBuilder(options.score, [1], None, avoids_points=False)

    layout = staticmethod(lambda options, output, target, is_convolved: None)
    inspect = staticmethod(lambda options, first, features: Form([1]))
    is_broken = staticmethod(lambda output, target: output[:, 0].isnan())
    is_ignored = staticmethod(lambda target: target[:, 0].isnan())
    signals = staticmethod(lambda output: Signals({"the prediction": output[:, 0]}))

    def read(self, output, draw):
        return Predictions(output.double()[..., None], output[:, :0])

    def score_rows(self, predictions, target, origin, reduced, seed):
        return Rows(origin, reduced, (predictions.output[..., 0] - target).abs())

    def confidence(self, predictions):
        return predictions.output

    def judge(self, result, target):
        return judge_intervals(result, target, "both")

    def ranking(self, result):
        return result.prediction.double()[:, None]

    def sizes(self, sets):
        return sets.sizes()


def test_a_task_cannot_change_another_tasks_option(monkeypatch):
    @dataclass(frozen=True)
    class Clashing(IntervalOptions):
        tolerance: float = option(0.5, check_number)

    monkeypatch.setitem(TASKS, "clashing", type("Clashing", (Bare,), {"options_type": Clashing}))
    with pytest.raises(TypeError, match="declare the option tolerance in different ways"):
        tc.ConformalSelector(nn.Identity(), max_error=0.1, tolerance=0.5)


def test_a_task_needs_only_its_abstract_methods(monkeypatch):
    monkeypatch.setitem(TASKS, "bare", Bare)
    x = torch.randn(2, 2000, 1)
    held_out, fresh = zip(x, x + x.exp() * torch.randn_like(x), strict=True)
    predictor = SetPredictor(nn.Identity(), Options.parse("bare", features="auto"), None).calibrate([held_out])
    assert tc.audit(predictor, [fresh]).coverage > 0.9 - binomial_margin(0.9, 2000, 2000)
    assert tc.check_shift(predictor, [fresh[0] + 1]).is_shifted
    with pytest.raises(TypeError, match="cannot adapt online"):
        predictor.online()
    with pytest.raises(TypeError, match="gives no p-values"):
        predictor.p_values(fresh[0], targets=fresh[1])
