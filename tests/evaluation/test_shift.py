import math
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from scipy.stats import ks_2samp
from torch import nn

import torchconformal as tc
from torchconformal.features import Groups

from ..models import WIDTH, classifier, in_batches, labelled, tagger, tokens
from ..oracles import binomial_margin
from ..ranking.lists import lists, unpadded

MODEL = classifier()


def calibrated_on(x, *others, **options):
    y = torch.distributions.Categorical(logits=MODEL(x)).sample()
    return tc.ConformalClassifier(MODEL, **options).calibrate([(x, y, *others)])


def assert_seldom(alarms, rate):
    assert np.mean(alarms) <= rate + binomial_margin(rate, len(alarms))


DRAWS = {
    "plain": lambda n: torch.randn(n, WIDTH),
    "tied": lambda n: (torch.rand(n, WIDTH) < torch.tensor([0.5, 0.2, 0.02, 0, 0, 0])).float(),
    "heavy tails": lambda n: torch.distributions.StudentT(2.0).sample((n, WIDTH)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("old", "new"), [(300, 3), (300, 50), (100, 3000)])
@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.filterwarnings("ignore::torchconformal.CalibrationWarning")
def test_false_alarms_are_as_rare_as_was_asked(draw, old, new):
    """A high rate, on which a few hundred trials have power. The batch size differs, and so do rounding errors."""
    p_values = []
    for _ in range(150):
        predictor = calibrated_on(DRAWS[draw](old), correction="none", features=tc.features.PCA(1))
        p_values.append(tc.check_shift(predictor, DRAWS[draw](new).split(700), false_alarm=0.02).p_value)
    for rate in (0.02, 0.2):
        assert_seldom(np.array(p_values) <= rate, rate)


def test_the_verdict_says_what_moved_and_how_far():
    x, new = torch.randn(2000), torch.randn(2000) + 0.5
    predictor = tc.ConformalRegressor(nn.Identity()).calibrate([(x, x + 0.1 * torch.randn(2000))])
    report = tc.check_shift(predictor, [new])
    assert report.is_shifted
    assert "The prediction is as high for" in report.verdict
    assert "audit" in report.verdict
    assert 0 <= ks_2samp(x, new).statistic - report.findings[0].gap < 1 / 32  # the width of a bin
    assert "no proof" in repr(tc.check_shift(predictor, [x]))


def test_a_change_in_the_mix_of_classes_alone():
    def draw(n, classes):
        return 5.0 * nn.functional.one_hot(torch.randint(classes, (n,)), 10) + torch.randn(n, 10)

    logits = draw(1000, 10)
    predictor = tc.ConformalClassifier(nn.Identity()).calibrate(
        [(logits, draw(1000, 10).argmax(1).where(logits[:, 0] > 4, logits.argmax(1)))]
    )
    assert tc.check_shift(predictor, [draw(100, 5)]).changes[0].name == "the predicted classes"


def test_lists_of_another_length():
    predictor, (scores, _) = tc.ConformalRanker(nn.Identity()).calibrate([lists(1000)]), lists(300)
    assert tc.check_shift(predictor, [(unpadded(scores, scores),)]) == tc.check_shift(predictor, [scores])
    assert tc.check_shift(predictor, [lists(300, 30)[0]]).changes[0].name == "the length of the list"


@pytest.mark.slow
def test_clusters_count_once():
    def patients(count):
        x = torch.randn(count, 1, WIDTH) + 0.1 * torch.randn(count, 10, WIDTH)
        return x.flatten(0, 1), torch.arange(count).repeat_interleave(10)

    alarms = {2: [], None: []}
    for _ in range(60):
        held_out, (x, patient) = patients(100), patients(30)
        for clusters, found in alarms.items():
            found.append(tc.check_shift(calibrated_on(*held_out, clusters=clusters), [(x, None, patient)]).is_shifted)
    assert_seldom(alarms[2], 0.05)
    assert np.mean(alarms[None]) > 0.5


def test_large_clusters_count_no_more_in_a_large_calibration():
    def patients(count):
        is_large = torch.rand(count) < 0.1
        patient = torch.arange(count).repeat_interleave(1 + 49 * is_large)
        x = 2.0 * is_large[patient] + torch.randn(len(patient))
        return x, x + torch.randn(len(x)), patient

    predictor = tc.ConformalRegressor(nn.Identity(), features=None, clusters=2)
    report = tc.check_shift(
        predictor.calibrate(in_batches(*patients(3000), size=500)), [patients(1000)], false_alarm=1e-3
    )
    assert (report.is_shifted, report.calibrated_on, report.n) == (False, 2048, 1000)


@pytest.mark.parametrize("usual", [lambda x: x.relu(), lambda x: 1e6 + x], ids=["tied", "narrow"])
def test_values_below_all_of_the_calibrations(usual):
    old, new = usual(torch.randn(1000) - 1), usual(torch.randn(200) - 1)
    predictor = tc.ConformalRegressor(nn.Identity(), features=None).calibrate([(old, old + 0.2 * torch.randn(1000))])
    assert tc.check_shift(predictor, [new.masked_fill(new <= new.median(), -100)]).is_shifted


@pytest.mark.slow
def test_false_alarms_on_sparse_inputs():
    model, alarms = nn.Sequential(nn.Linear(30, 64), nn.ReLU(), nn.Linear(64, 1)), []
    for _ in range(10):
        x = (torch.rand(1800, 30) < 0.01).float()
        predictor = tc.ConformalRegressor(model, features=tc.features.PCA(1))
        predictor.calibrate([(x[300:], model(x[300:]).detach() + 0.01 * torch.randn(1500, 1))])
        alarms += [tc.check_shift(predictor, [new], false_alarm=0.01).is_shifted for new in x[:300].split(10)]
    assert_seldom(alarms, 0.01)


class Masked(nn.Module):
    def __init__(self):
        super().__init__()
        self.tagger = tagger()

    def forward(self, x, attention_mask=None):
        return self.tagger(x)


@pytest.mark.parametrize("has_mask", [True, False])
def test_padding_changes_nothing(has_mask):
    def batch(x, y, extra):
        x, y = (
            nn.functional.pad(x * (y >= 0)[..., None], (0, 0, 0, extra)),
            nn.functional.pad(y, (0, extra), value=-100),
        )
        return {"x": x, "labels": y} | ({"attention_mask": (y >= 0).long()} if has_mask else {})

    predictor, new = tc.ConformalClassifier(Masked()).calibrate([batch(*tokens(300, 7), 0)]), tokens(100, 7)
    assert tc.check_shift(predictor, [batch(*new, 0)]) == tc.check_shift(predictor, [batch(*new, 30)])
    new[0][:, 1:] *= 3
    assert tc.check_shift(predictor, [batch(*new, 0)], false_alarm=0.001).is_shifted == has_mask


def test_samples_without_a_target_are_part_of_the_reference():
    logits = 3 * torch.randn(2000, 4) - 4
    predictor = tc.ConformalMultilabel(nn.Identity()).calibrate(in_batches(logits, torch.bernoulli(logits.sigmoid())))
    assert tc.check_shift(predictor, [logits]).p_value == 1


def test_groups_are_not_needed_and_nan_is_a_change():
    x = torch.randn(500, WIDTH)
    predictor = calibrated_on(x, torch.arange(500) % 2, features=["auto", Groups()])
    assert not tc.check_shift(predictor, [x]).is_shifted
    assert tc.check_shift(predictor, [x.masked_fill(x > 2, math.nan)]).is_shifted
    with pytest.raises(ValueError, match="nothing to check"):
        tc.check_shift(predictor, [])


def test_an_older_calibration_is_asked_to_be_made_again():
    predictor = torch.load(Path(__file__).parents[1] / "fixtures/version3/classifier.pickle.pt", weights_only=False)
    x = torch.randn(500, 3)
    with pytest.raises(ValueError, match="Calibrate again"):
        tc.check_shift(predictor, [x])
    predictor.calibrate([(x, torch.distributions.Categorical(logits=predictor.model(x)).sample())])
    assert not tc.check_shift(predictor, [x]).is_shifted


def test_the_online_status_speaks_of_the_latest_inputs(tmp_path):
    x, y = labelled(1000)
    online = tc.ConformalClassifier(MODEL).calibrate([(x, y)]).online()
    online(2 * x[:200])
    online.save(tmp_path / "file")
    assert "The latest inputs seem unlike" in str(online.status)
    assert tc.load(tmp_path / "file", MODEL).status.shift == online.status.shift
    online(x)
    assert online.status.shift is None


def test_checks_do_not_share_the_luck_of_their_random_splits():
    """Their rate of false alarms would then be that of those splits. The same batch still gets the same report."""
    x, seeds = torch.randn(1000), mock.Mock(side_effect=np.random.default_rng)
    predictor = tc.ConformalRegressor(nn.Identity(), features=None).calibrate([(x, x + 0.1 * torch.randn(1000))])
    batches = torch.randn(5, 50)
    with mock.patch("torchconformal._monitoring.shift.np", mock.Mock(wraps=np, random=mock.Mock(default_rng=seeds))):
        reports = [tc.check_shift(predictor, [batch]) for batch in batches]
    assert len({tuple(call.args[0]) for call in seeds.call_args_list}) == 5
    assert reports[0] == tc.check_shift(predictor, [batches[0]])


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.filterwarnings("ignore:2 calibration rows")
def test_broken_predictions_where_calibration_had_a_few_too(value):
    x = torch.randn(2000).index_fill(0, torch.arange(2), math.nan)
    predictor = tc.ConformalRegressor(nn.Identity(), features=None).calibrate([(x, x + 0.1 * torch.randn(2000))])
    few, many = (tc.check_shift(predictor, [x[2:].index_fill(0, torch.arange(n), value)]) for n in (2, 60))
    assert (few.broken, few.is_shifted, many.broken, [each.name for each in many.changes]) == (2, False, 60, ["NaN"])
