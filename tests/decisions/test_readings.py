"""How a selector reads its data, and what it says of data that could mislead it."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

import torchconformal as tc
from torchconformal.features import Groups

from ..conformance.entries import ENTRIES, our_warnings
from ..conformance.worlds import network
from ..models import classifier, labelled, share
from ..oracles import binomial_margin, is_proved, mean_margin

IDENTITY = nn.Identity()


def scored(n):
    score = 3 * torch.randn(n)
    return score, torch.bernoulli(score.sigmoid())


def flagging(*batch, **options):
    return tc.ConformalSelector(IDENTITY, **{"label": 1, **options}).calibrate([batch])


@pytest.mark.parametrize("name", [name for name, entry in ENTRIES.items() if entry.selects])
@pytest.mark.parametrize("has_groups", [False, True])
def test_exactly_the_confidences_above_the_cutoff_are_accepted(name, has_groups):
    entry = ENTRIES[name]
    model, (x, y) = entry.build()
    groups = ["rare", *["north", 7] * (len(x) // 2)] if has_groups else None
    with our_warnings():
        selector = entry.predictor(model, **entry.with_groups() if has_groups else {}).calibrate([(x, y, groups)])
    decisions, cutoff = selector(x, groups=groups), selector.cutoff
    assert isinstance(cutoff, dict if has_groups or "by_prediction" in entry.options else float)
    keys = groups or decisions.prediction.tolist()
    cutoffs = [cutoff[key] if isinstance(cutoff, dict) else cutoff for key in keys]
    for dtype in (torch.float32, torch.float64):
        assert torch.equal(decisions.accepted, decisions.confidence > torch.tensor(cutoffs, dtype=dtype))
    assert decisions.accepted.any()


@pytest.mark.parametrize("limit", ["max_error", "max_miss"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_also_within_rounding_of_the_cutoff_and_at_infinity(limit, dtype):
    score, y = scored(2000)
    for rows in (2000, 5):
        with our_warnings():
            selector = flagging(
                score[:rows].to(dtype), y[:rows], **{limit: 0.1}, confidence=lambda out: out.double() / 3
            )
        near = 3 * selector.cutoff * (1 + torch.finfo(dtype).eps / 2 * torch.arange(-40, 40, dtype=dtype))
        decisions = selector(torch.cat([near, torch.tensor([-math.inf, math.inf, math.nan])]))
        assert torch.equal(decisions.accepted, decisions.confidence > selector.cutoff)


def test_a_cutoff_for_inputs_in_no_column_of_a_matrix():
    (score, y), member = scored(900), torch.eye(3, dtype=torch.bool).repeat(300, 1)[:, :2]
    assert flagging(score, y, member, max_miss=0.1, groups=Groups()).cutoff.keys() == {0, 1, None}


def test_a_rare_class_that_was_oversampled_at_random_is_not_proved():
    (x, y), model = labelled(1000), classifier()
    rows = torch.cat([torch.arange(950), 950 + torch.randint(30, (950,))])
    calibration = tc.ConformalSelector(model, max_miss=0.1).calibrate([(x[rows], y[rows])]).calibration
    assert calibration.failed_assumptions == ("repeats",)


@pytest.mark.parametrize("items", [lambda x: list(x), lambda x: tuple(" ".join(map(str, row)) for row in x.tolist())])
def test_copies_among_lists_of_vectors_or_texts(items):
    class Reads(nn.Module):
        def forward(self, rows):
            return torch.stack(
                [torch.tensor([*map(float, row.split() if isinstance(row, str) else row)]) for row in rows]
            )

    x, y = labelled(200)
    batch = (items(classifier()(x).detach()),), y
    for copies, failed in ((1, ()), (2, ("repeats",))):
        selector = tc.ConformalSelector(Reads(), max_miss=0.1).calibrate([batch] * copies)
        assert selector.calibration.failed_assumptions == failed


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int64])
def test_independent_scores_that_are_equal_by_chance(dtype):
    score, y = scored(5000)
    selector = flagging((30 * score).to(dtype), y, max_miss=0.1)
    assert is_proved(selector)
    assert selector.calibration.failed_assumptions == ()


def test_normal_rows_alone_point_to_max_miss():
    normal = torch.randn(500), torch.zeros(500)
    with pytest.warns(tc.CalibrationWarning, match="No wrong answer was seen.*max_miss"):
        assert "No wrong answer" in flagging(*normal, label=0, max_error=0.05).calibration.guarantee
    with our_warnings() as warned:
        assert not flagging(*normal, label=0, max_miss=0.05)(torch.tensor([1e6])).accepted
    assert warned == []


def test_anomalies_far_above_1_are_not_taken_for_logits():
    selector = flagging(torch.rand(500), torch.zeros(500), label=0, max_miss=0.05)
    assert not selector(5 + torch.rand(100)).accepted.any()


def test_top_probabilities_with_marks_say_how_they_were_read():
    top = torch.rand(5000)
    marks = torch.bernoulli(top)
    assert "read as the probability of class 1" in flagging(top, marks, max_error=0.2, label=None).calibration.guarantee
    accepted = flagging(top, marks, max_error=0.2)(top).accepted
    assert 1 - share(top[accepted]) < 0.2 + binomial_margin(0.2, int(accepted.sum()))


def test_one_hot_rows_of_zeros_have_no_right_class():
    (x, y), model = labelled(2000), classifier()
    y[:200] = -1
    one_hot = (y[:, None] == torch.arange(5)).float()
    first, second = (tc.ConformalSelector(model, 0.3).calibrate([(x, each)]) for each in (y, one_hot))
    assert first.cutoff == second.cutoff < math.inf


def test_right_answers_with_a_score_of_minus_infinity():
    score = torch.randn(1000).masked_fill(torch.arange(1000) < 150, -math.inf)
    with pytest.warns(tc.CalibrationWarning, match="15% of the right answers have a confidence of -inf") as caught:
        flagging(score, torch.ones(1000), max_miss=0.1)
    assert "needs" not in str(caught[0].message)
    assert flagging(score, torch.ones(1000), max_miss=0.2).cutoff > -math.inf


def test_class_names_that_could_mislead():
    model, batch = nn.Linear(6, 3), (torch.randn(300, 6), torch.arange(300) % 3)
    with pytest.warns(tc.CalibrationWarning, match="label=1 is ambiguous.*named '2'.*label='1'"):
        by_place = tc.ConformalSelector(model, max_miss=0.1, label=1, class_names=[1, 2, 3])
    by_name = tc.ConformalSelector(model, max_miss=0.1, label="1", class_names=(name for name in (1, 2, 3)))
    assert [int(each.calibrate([batch])(batch[0][:1]).prediction) for each in (by_place, by_name)] == [1, 0]
    tc.ConformalSelector(model, max_miss=0.1, label=1, class_names=[0, 1, 2])
    with pytest.raises(ValueError, match="no order"):
        tc.ConformalClassifier(model, class_names=frozenset("abc"))
    with pytest.raises(ValueError, match="by_class must be True or False"):
        tc.ConformalClassifier(model, by_class=[0, 0, 1])


@pytest.mark.filterwarnings("ignore:It accepts nothing")
def test_a_weak_confidence_without_delta():
    """The model is 4% wrong everywhere. A split that accepts nothing must not count as having no errors."""
    batch = torch.randn(2000), torch.rand(2000) > 0.04
    assert "a lucky run" in flagging(*batch, max_error=0.02, delta=None).calibration.guarantee
    options = {"weak": {"max_error": 0.025, "delta": None}, "shut": {"max_error": 0.001}}
    weak, shut = tc.compare(IDENTITY, [batch], options=options, label=1, trials=30).rows
    assert weak.accepted_share > 0
    assert weak.error_rate > 0.025
    assert math.isnan(shut.error_rate)


def test_the_audit_measures_a_group_within_clusters_as_it_was_promised():
    """Half of the clusters hold one row of the group, which is often wrong. The others hold 20, and none is."""

    def draw(clusters):
        cluster, place = torch.arange(clusters).repeat_interleave(20), torch.arange(20).repeat(clusters)
        group = (cluster % 2 == 0) | (place == 0)
        return (
            torch.rand(len(group)),
            torch.rand(len(group)) > 0.3 * (group & (cluster % 2 == 1)),
            group.long(),
            cluster,
        )

    selector = flagging(*draw(4000), max_error=0.05, groups=Groups(), clusters=3)
    reports = [tc.audit(selector, [draw(500)]) for _ in range(10)]
    rates = [report.rows[2].rate for report in reports]
    assert abs(np.mean(rates) - 0.3 / 21) < mean_margin(rates)
    assert not any(report.is_kept is False for report in reports)


def test_the_audit_does_not_say_kept_while_the_error_bar_is_over_the_limit():
    selector = tc.ConformalSelector(nn.Identity(), 0.1, label=1).calibrate([(torch.rand(500), torch.arange(500) > 0)])
    report = tc.audit(selector, [(torch.full((2000,), 0.99), torch.arange(2000) >= 210)])
    assert report.is_kept
    assert report.verdict.startswith("No breach was found, but the error rate may be as high as 0.119")


def test_the_audit_names_a_group_that_it_cannot_decide():
    def draw(n, small, wrong):
        group = (torch.arange(n) < small).long()
        return torch.rand(n), (torch.arange(n) >= wrong) & (torch.arange(n) % 200 < 199), group

    selector = flagging(*draw(8000, 4000, wrong=0), max_error=0.02, groups=Groups())
    report = tc.audit(selector, [draw(5000, 60, wrong=3)])
    assert report.verdict.startswith("The promise is kept overall, but undecided in parts")
    assert f"above {report.rows[0].upper:.3g}" in report.verdict
    assert "Undecided: group 1 (" in report.verdict


def test_the_shift_check_judges_the_share_accepted_and_does_not_reassure():
    def draw(n, rate):
        y = torch.rand(n) < rate
        return torch.randn(n) + 4 * y, y

    selector = flagging(*draw(20_000, 0.04), max_error=0.1)
    report = tc.check_shift(selector, [new := draw(5000, 0.005)[0]])
    assert "the share accepted" in [each.name for each in report.changes]
    assert f"It accepts {share(selector(new).accepted):.1%} of" in report.verdict
    assert not any(word in report.verdict for word in ("no harm", "slightly"))
    assert "p <= " in report.verdict


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:It accepts nothing")
def test_the_learner_does_not_find_its_own_copies_among_the_tested_rows():
    """The errors are noise, and 12% are too large. Copies alone break the limit in up to a quarter of the runs."""
    model, pool, trials, broken = network(1).requires_grad_(False), torch.randn(500, 6), 20, 0
    for _ in range(trials):
        x = torch.randn(400, 6)
        selector = tc.ConformalSelector(model, 0.1, tolerance=1.55).calibrate([(x, model(x) + torch.randn(400, 1))] * 3)
        broken += bool(selector(pool).accepted.any())
    assert broken / trials < 0.25 + binomial_margin(0.25, trials)


@pytest.mark.parametrize(
    "predictor",
    [
        tc.ConformalSelector(IDENTITY, max_miss=0.05, label=1),
        tc.ConformalClassifier(IDENTITY, by_class=True, features=None),
        tc.ConformalClassifier(IDENTITY, features=Groups()),
    ],
    ids=["right answers", "a class", "a group"],
)
@pytest.mark.filterwarnings("ignore:Too few")
def test_copies_that_are_few_in_all_and_many_in_what_a_claim_rests_on(predictor):
    y = (torch.arange(3200) >= 3000).long()
    for positives, failed in ((torch.randn(200), ()), (torch.randn(10).repeat(20), ("repeats",))):
        batch = torch.cat([torch.randn(3000) - 2, positives + 2]), y, y
        assert predictor.calibrate([batch]).calibration.failed_assumptions == failed


def test_copies_that_a_loader_makes():
    score, y = scored(60)
    resampled = DataLoader(TensorDataset(score, y), 500, sampler=WeightedRandomSampler(torch.ones(60), 2000))
    score, y = scored(400)
    all_but_one = [(score.half().repeat(5)[1:], y.repeat(5)[1:])]
    for loader in (resampled, all_but_one):
        selector = tc.ConformalSelector(IDENTITY, max_miss=0.1, label=1).calibrate(loader)
        assert selector.calibration.failed_assumptions == ("repeats",)


@pytest.mark.parametrize("limit", [{"max_miss": 0.1}, {"max_error": 0.1}, {"max_error": 0.1, "delta": None}])
@pytest.mark.parametrize("dtype", [torch.float32, torch.int64])
def test_the_cutoff_also_applies_to_the_scores_themselves_at_a_tie_on_zero(limit, dtype):
    score = torch.randint(-3, 4, (5000,)).to(dtype)
    selector = flagging(score, torch.rand(5000) < torch.where(score >= 0, 0.97, 0.07), **limit)
    assert torch.equal(score > selector.cutoff, score >= 0)
    assert torch.equal(selector(score).accepted, score >= 0)


def test_a_batch_of_good_cosines_is_not_taken_for_probabilities():
    y = torch.arange(2000) % 2
    assert flagging(0.5 * y + 0.1 * torch.randn(2000), y, max_miss=0.1)(0.5 + 0.05 * torch.randn(200)).accepted.any()
