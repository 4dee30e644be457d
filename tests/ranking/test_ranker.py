import math

import pytest
import torch
from torch import nn

import torchconformal as tc
from torchconformal.features import PCA, Groups

from ..inputs.advice import complaint, keywords
from ..memory import peak_bytes
from ..models import in_batches, share
from ..oracles import binomial_margin, is_proved
from .lists import is_hit, lists, marks_of, unpadded

FEATURES = pytest.mark.parametrize("features", [None, "auto"])


def ranker(*batches, **options):
    return tc.ConformalRanker(nn.Identity(), **options).calibrate(list(batches))


@FEATURES
@pytest.mark.parametrize("unanswerable", [0.0, 0.06])
def test_lists_cover_with_the_best_candidate_and_without_padding(features, unanswerable):
    predictor, (scores, right) = ranker(lists(8000, 12, unanswerable), features=features), lists(8000, 12, unanswerable)
    sets = predictor(nn.functional.pad(scores, (0, 18), value=-math.inf))
    assert torch.equal(sets.mask[:, :12], predictor(scores).mask)
    assert not sets.mask[sets.logits == -math.inf].any()
    assert sets.mask.gather(1, scores.argmax(1, keepdim=True)).all()

    coverage = share(is_hit(sets.mask, right))
    assert coverage > 0.9 - binomial_margin(0.9, 7600, 8000)
    assert features or coverage < 0.9 + binomial_margin(0.9, 7600, 8000)
    report, metrics = tc.audit(predictor, [(scores, right)]), tc.metrics.summary(ranking=True)(sets, right)
    assert [report.coverage, float(metrics["coverage"]), share(sets.hits(right))] == pytest.approx([coverage] * 3)
    assert report.ceiling == pytest.approx(share(right >= 0))
    assert ("no list can cover more" in predictor.calibration.guarantee) == bool(unanswerable)


@FEATURES
@pytest.mark.parametrize(("factor", "offset"), [(1e-6, 0.0), (0.01, 0.8), (1e9, -3e10)])
def test_the_scale_of_the_scores_changes_nothing(features, factor, offset):
    (scores, right), new = lists(2000), lists(2000)[0].double()
    plain = ranker((scores.double(), right), features=features)(new).mask
    scaled = ranker((factor * scores.double() + offset, right), features=features)(factor * new + offset).mask
    assert share(plain != scaled) < 1e-3


@FEATURES
def test_a_candidates_place_changes_nothing(features):
    predictor, scores, order = ranker(lists(1000), features=features), lists(500)[0], torch.randperm(12)
    assert torch.equal(predictor(scores[:, order]).mask, predictor(scores).mask[:, order])


def test_every_form_of_scores_and_targets_gives_the_same_lists():
    scores, right = lists(600, unanswerable=0.03)
    marks, vectors = marks_of(scores, right), unpadded(scores, scores)
    singly = [(row[None], index[None]) for row, index in zip(vectors, right, strict=True)]
    ragged = [(vectors[at : at + 2], unpadded(scores, marks)[at : at + 2]) for at in range(0, 600, 2)]
    forms = [
        [(scores, right.masked_fill(right < 0, -100))],
        in_batches(scores[..., None], marks.float()),
        [(scores.clamp(min=torch.finfo(torch.float32).min), right[:, None])],
        [([row.tolist() for row in vectors], right.tolist())],
        singly,
        [(row[None], flags[None].long()) for row, flags in zip(vectors, unpadded(scores, marks), strict=True)],
        ragged,
    ]
    expected = ranker((scores, right))(scores).mask
    for form in (*forms, *(tc.read(nn.Identity(), each) for each in (singly, forms[3]))):
        assert torch.equal(tc.ConformalRanker(nn.Identity()).calibrate(form)(vectors).mask, expected)


def test_any_one_of_several_right_candidates_will_do():
    def draw(n):
        scores = 2 * torch.randn(n, 20)
        return scores, torch.rand(n, 20) < (scores - 2).sigmoid()

    scores, marks = draw(5000)
    coverage = share((ranker(draw(5000))(scores).mask & marks).any(1))
    assert abs(coverage - 0.9) < binomial_margin(0.9, 4800, 5000)


@FEATURES
def test_a_target_beyond_the_ceiling_gets_whole_lists_and_says_so(features):
    with pytest.warns(tc.CalibrationWarning, match="90% is out of reach"):
        predictor = ranker(lists(3000, unanswerable=0.2), features=features)
    (ceiling,), online = predictor.calibration.claims, predictor.online()
    assert (ceiling.quantity, ceiling.bound) == ("ceiling", pytest.approx(0.8, abs=binomial_margin(0.8, 2800)))
    assert online.calibration.claims == (ceiling,)
    for each in (predictor, online):
        assert "out of reach" in each.calibration.guarantee
        assert not is_proved(each)
    scores, right = lists(3000, unanswerable=0.2)
    assert torch.equal(predictor(scores).mask, scores.isfinite())
    assert torch.equal(online(scores).mask, scores.isfinite())
    online.update(right)
    assert online.status.coverage == pytest.approx(share(right >= 0))
    report = tc.audit(predictor, [(scores, right)])
    assert report.is_kept is False
    assert report.verdict.startswith("The target is out of reach")
    assert ranker(lists(3000, unanswerable=0.2), alpha=0.3)(scores).mask.sum() < scores.isfinite().sum()


def test_nothing_is_called_proved_just_under_the_ceiling():
    scores, right = lists(1000)
    right[torch.arange(1000) % 13 == 0] = -1
    assert not is_proved(ranker((scores, right)))


def test_empty_lists_and_nan():
    scores, right = lists(1000)
    scores[:5] = -math.inf
    for predictor in (ranker((scores, right)), ranker((scores, right), features="auto")):
        assert predictor([torch.empty(0), torch.ones(3)]).labels() == [[], [0, 1, 2]]
        assert predictor(torch.empty(1, 0)).labels() == [[]]
        with pytest.warns(tc.CalibrationWarning, match="score of NaN"):
            assert predictor(torch.tensor([[math.nan, -50.0, 9.0]])).labels() == [[2, 0]]
    scores[7, 0] = math.nan
    with pytest.raises(ValueError, match="NaN or infinity"):
        ranker((scores, right))


def test_online_follows_drift_with_late_labels_and_lists_of_any_length(tmp_path):
    predictor, (scores, right) = ranker(lists(1000, unanswerable=0.03)), lists(4000, unanswerable=0.03)
    scores = 3 * scores  # now overconfident
    margin = binomial_margin(0.9, 4000)
    assert share(is_hit(predictor(scores).mask, right)) < 0.9 - margin
    vectors = unpadded(scores, scores)
    replayed = predictor.online().replay([(vectors[at : at + 3], right[at : at + 3]) for at in range(0, 4000, 3)])
    assert share(is_hit(replayed.mask, right)) > 0.9 - margin

    online = predictor.online()
    masks = [online(vectors[at : at + 1], sample_ids=[at]).mask[0] for at in range(50)]
    online.save(tmp_path / "online")
    online = tc.load(tmp_path / "online", nn.Identity())
    online.update(unpadded(scores, marks_of(scores, right))[:25], sample_ids=range(25))
    online.update(right[25:50].double().index_fill(0, torch.tensor(24), math.nan), sample_ids=range(25, 50))
    assert (online.status.waiting, online.status.coverage) == (1, pytest.approx(share(is_hit(masks[:49], right[:49]))))


def test_groups_and_p_values():
    def draw(n):
        (scores, right), group = lists(n), torch.arange(n) % 5 == 0
        return scores * (1 + 4 * group[:, None]), right, group.long()

    rows = tc.audit(ranker(draw(6000), features=Groups()), [draw(6000)]).of_kind("group")
    assert all(row.coverage > 0.9 - binomial_margin(0.9, 1100, 1200) for row in rows)
    predictor, (scores, right) = ranker(lists(3000)), lists(3000)
    assert torch.equal(predictor.p_values(scores) > 0.1, predictor(scores).mask)
    assert torch.equal(predictor.p_values(scores, targets=right) > 0.1, is_hit(predictor(scores).mask, right))


def test_compare():
    rows = tc.compare(nn.Identity(), in_batches(*lists(3000)), task="ranking", trials=2).rows
    assert [row.option for row in rows] == ["default", "auto"]
    assert rows[0].hard_coverage < rows[1].hard_coverage


def test_memory_is_in_proportion_to_the_lists():
    predictor, scores = ranker(lists(500), features="auto"), torch.randn(4, 100_000)
    assert peak_bytes(lambda: predictor(scores)) < 20 * scores.nbytes
    long = [(scores, scores.argmax(1)) for scores in torch.randn(10, 4, 100_000)]
    assert ranker(*long, lists(300))(scores).mask.shape == (4, 100_000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda scores, right: (scores, right + 5), "give it the index -1"),
        (lambda scores, right: (scores, 2 * marks_of(scores, right)), "graded relevance"),
        (lambda scores, right: (scores[:, :4], marks_of(scores, right)), "beyond the 4"),
        (lambda scores, right: (scores.view(-1, 3, 4), right), "a score for each candidate"),
    ],
)
def test_bad_data(change, message):
    with pytest.raises(ValueError, match=message):
        ranker(change(*lists(200)))


def test_distances_get_a_warning_and_other_tasks_point_here():
    scores = 3 * torch.randn(500, 8)
    with pytest.warns(tc.CalibrationWarning, match="Higher scores must be better"):
        ranker((-scores, scores.argmax(1)))
    with pytest.raises(ValueError, match="cannot use PCA"):
        tc.ConformalRanker(nn.Identity(), features=PCA(2))
    with pytest.raises(ValueError, match="ConformalRanker"):
        tc.ConformalClassifier(nn.Identity()).calibrate([lists(50, 4), lists(50, 5)])
    scores, right = lists(50)
    with pytest.raises(TypeError, match="ConformalRanker"):
        tc.ConformalClassifier(nn.Identity()).calibrate([(unpadded(scores, scores), right)])


def test_probabilities_give_the_lists_of_their_logits():
    scores, right = lists(2000)
    scores = scores.double()
    probabilities = scores.softmax(1).masked_fill(scores == -math.inf, -math.inf)
    of_logits, of_probabilities = (ranker((each, right))(each).mask for each in (scores, probabilities))
    assert share(of_logits != of_probabilities) < 1e-3  # ties at the threshold may round either way


def test_a_ceiling_takes_the_promise_from_named_groups():
    def queries():
        (scores, right), group = lists(4000), (torch.arange(4000) % 7 == 0).long()
        return scores, right.masked_fill((group == 1) & (torch.rand(4000) < 0.3), -1), group

    predictor = ranker(queries(), features=[Groups()], correction="holdout")
    assert "Any group, named or not, may get less" in predictor.calibration.guarantee
    assert "only better candidates help" in tc.audit(predictor, [queries()]).remedies["group"]


def test_few_queries_that_all_have_a_right_candidate_get_the_condition():
    guarantee = ranker(lists(30)).calibration.guarantee
    assert guarantee.startswith("Proved: at least 90% of lists hold a right candidate, if their query has one.")


def test_the_advice_on_distances_runs_on_lists_of_vectors():
    scores, right = lists(500)
    distances = unpadded(scores, -scores)
    advice = keywords(complaint(lambda: ranker((distances, right))), "output=")
    for form in (distances, [each.tolist() for each in distances]):
        assert torch.equal(ranker((form, right), **advice)(form).mask, ranker((scores, right))(scores).mask)
