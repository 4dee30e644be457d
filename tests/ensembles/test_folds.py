"""Calibrating out of fold, on members that have really learned their training rows by heart."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import torchconformal as tc

from ..conformance.entries import assert_same, our_warnings
from ..conformance.test_export import as_function
from ..inputs.advice import complaint
from ..lightning.modules import Module, data, loader, trainer
from ..oracles import binomial_margin, mean_margin

ROWS, FOLDS, HIDDEN = 300, 5, 150
FOLD = torch.arange(ROWS) % FOLDS


def draw(n, classes=0):
    x = torch.randn(n, 6)
    if classes:
        return x, torch.distributions.Categorical(logits=3 * x[:, :classes]).sample()
    return x, x[:, 0] + (0.2 + x[:, 0].sigmoid()) * torch.randn(n)


def fitted(x, y):
    """Least squares on many random features."""
    targets = y[:, None] if y.is_floating_point() else 8.0 * nn.functional.one_hot(y)
    member = nn.Sequential(nn.Linear(6, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, targets.shape[1], bias=False))
    hidden = member.requires_grad_(False)[:2](x)
    member[2].weight.copy_(torch.linalg.solve(hidden.T @ hidden + 0.01 * torch.eye(HIDDEN), hidden.T @ targets).T)
    return member


def cross_validated(classes=0):
    x, y = draw(ROWS, classes)
    ensemble = tc.Ensemble([fitted(x[fold != FOLD], y[fold != FOLD]) for fold in range(FOLDS)])
    return ensemble, x, y, [[(x[fold == FOLD], y[fold == FOLD])] for fold in range(FOLDS)]


def test_each_sample_gets_the_member_that_held_it_out():
    ensemble, _, y, loaders = cross_validated()
    outputs = ensemble.out_of_fold(iter(each) for each in loaders)
    expected = [member(batches[0][0]) for member, batches in zip(ensemble.members, loaders, strict=True)]
    assert torch.equal(outputs.output, torch.cat(expected))
    assert torch.equal(outputs.targets, y[FOLD.argsort(stable=True)])
    assert outputs.features is None


@pytest.mark.slow
@pytest.mark.parametrize("classes", [0, 4])
@pytest.mark.parametrize("features", ["auto", None])
def test_it_covers_where_the_members_own_rows_do_not(classes, features):
    wrapper, coverage = tc.ConformalClassifier if classes else tc.ConformalRegressor, []
    for _ in range(20):
        (ensemble, x, y, loaders), (new, truth) = cross_validated(classes), draw(2000, classes)
        with our_warnings():
            wrong = wrapper(ensemble, features=features).calibrate([(x, y)])
            right = wrapper(ensemble, features=features).calibrate(ensemble.out_of_fold(loaders))
        coverage.append([float(each(new).covers(truth).double().mean()) for each in (wrong, right)])
    assert "out_of_fold" in wrong.calibration.guarantee
    own, ours = np.transpose(coverage)
    assert own.mean() + mean_margin(own) < 0.9 < ours.mean() + mean_margin(ours)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:It accepts")
@pytest.mark.parametrize("options", [{"max_miss": 0.1}, {"max_miss": 0.1, "label": 1}, {"max_error": 0.3}])
def test_a_selector_keeps_its_limit(options):
    trials, broken = 40, 0
    for _ in range(trials):
        (ensemble, *_, loaders), (new, truth) = cross_validated(4), draw(5000, 4)
        decisions = tc.ConformalSelector(ensemble, **options).calibrate(ensemble.out_of_fold(loaders))(new)
        is_right = decisions.prediction == truth
        losses = ~decisions.accepted[is_right] if "max_miss" in options else ~is_right[decisions.accepted]
        broken += bool(losses.double().mean() > options.get("max_miss", 0.3))
    assert broken / trials <= 0.1 + binomial_margin(0.1, trials)


@pytest.mark.parametrize(
    ("wrapper", "options", "falls_short"),
    [
        (tc.ConformalSelector, {"max_miss": 0.1}, True),
        (tc.ConformalSelector, {"max_miss": 0.1, "label": 0}, True),
        (tc.ConformalClassifier, {"features": None}, True),
        (tc.ConformalSelector, {"max_error": 0.5}, False),
        (tc.ConformalClassifier, {}, False),
    ],
)
def test_a_mean_of_probabilities_is_noticed_where_it_falls_short(wrapper, options, falls_short):
    ensemble, *_, loaders = cross_validated(4)
    for squash, is_noticed in ((nn.Softmax(1), falls_short), (nn.LogSoftmax(1), False)):
        squashed = tc.Ensemble([nn.Sequential(each, squash) for each in ensemble.members])
        with our_warnings() as warned:
            calibration = wrapper(squashed, **options).calibrate(squashed.out_of_fold(loaders)).calibration
        assert any("log_softmax" in each for each in warned) == is_noticed
        assert calibration.failed_assumptions == ("mean of probabilities",) * is_noticed


@pytest.mark.parametrize("output", [None, "mean", lambda out: out.loc.exp(), lambda out: out.icdf(torch.tensor(0.9))])
def test_output_means_the_same_out_of_fold_and_in_serving(output):
    class Skewed(nn.Module):
        def forward(self, x):
            return torch.distributions.LogNormal(x[:, 0], 0.3)

    ensemble, x = tc.Ensemble([Skewed(), Skewed()]), torch.randn(40, 1)
    outputs = ensemble.out_of_fold([[x[:20]], [x[20:]]], output=output)
    torch.testing.assert_close(outputs.output, tc.read(ensemble, [x], output=output).output)


@pytest.mark.parametrize("classes", [0, 4])
@pytest.mark.parametrize("order", [[1, 2, 3, 4, 0], [4, 3, 2, 1, 0], [0, 1, 3, 2, 4]])
def test_loaders_in_another_order(classes, order):
    ensemble, *_, loaders = cross_validated(classes)
    loaders, wrapper = [loaders[fold] for fold in order], tc.ConformalClassifier if classes else tc.ConformalRegressor
    with our_warnings() as warned:
        predictor = wrapper(ensemble).calibrate(ensemble.out_of_fold(loaders))
    assert predictor.calibration.failed_assumptions == ("own folds",)

    advised = eval(warned[0][warned[0].index("[loaders") : -1], {"loaders": loaders})
    assert [order[[id(each) for each in loaders].index(id(each))] for each in advised] == list(range(FOLDS))
    assert predictor.calibrate(ensemble.out_of_fold(advised)).calibration.failed_assumptions == ()


@pytest.mark.parametrize("members", [2, 5, 20])
@pytest.mark.filterwarnings("error::torchconformal.CalibrationWarning")
def test_members_that_have_learned_nothing_by_heart_raise_no_alarm(members):
    for _ in range(10):
        ensemble = tc.Ensemble([nn.Linear(6, 1) for _ in range(members)])
        assert not ensemble.out_of_fold([[draw(30)] for _ in range(members)]).source.has_wrong_folds


def test_one_model_that_was_trained_on_every_fold_in_turn():
    _, x, y, loaders = cross_validated()
    assert "same weights" in complaint(lambda: tc.Ensemble([fitted(x, y)] * FOLDS).out_of_fold(loaders))


def test_folds_that_overlap_and_another_count():
    ensemble, x, y, loaders = cross_validated()
    mistakes = {
        "folds overlap": [
            [[(x[fold != FOLD], y[fold != FOLD])] for fold in range(FOLDS)],
            [[(x, y)]] * FOLDS,
            [[(x[rows], y[rows])] for rows in (torch.randperm(ROWS)[:100] for _ in range(FOLDS))],
            [*loaders[:4], [*loaders[4], (x[FOLD == 0][:12], y[FOLD == 0][:12])]],
        ],
        "5 members, but got": [loaders[:4], loaders * 2, [(x, y)]],
        "a loader for each member": [loader((x, y), batch_size=60)],
        "Loader 4 is empty": [[*loaders[:4], []]],
        "iterable of batches": [[batches[0] for batches in loaders]],
    }
    for message, forms in mistakes.items():
        for each in forms:
            assert message in complaint(lambda each=each: ensemble.out_of_fold(each))


@pytest.mark.parametrize("distinct", [4, 100, 2000])
def test_repeats_by_chance_are_no_overlap(distinct):
    ensemble, (x, y) = tc.Ensemble([nn.Linear(6, 1) for _ in range(FOLDS)]), draw(distinct)
    for _ in range(10):
        loaders = [[(x[rows], y[rows])] for rows in torch.randint(distinct, (FOLDS, 60))]
        assert len(ensemble.out_of_fold(loaders)) == ROWS


def test_clusters_groups_and_compare():
    ensemble, x, y, _ = cross_validated()

    def read(patient):
        batch = x, y, (x[:, 0] > 0).long(), patient, 1 + torch.rand(ROWS)
        return ensemble.out_of_fold([[[each[fold == FOLD] for each in batch]] for fold in range(FOLDS)], **keywords)

    keywords, row = {"clusters": 3, "weights": 4}, torch.arange(ROWS)
    assert "Loaders 0 and 1 share 1 of their clusters" in complaint(lambda: read(row.masked_fill(row == 1, 0)))
    outputs = read(row % 150)
    predictor = tc.ConformalRegressor(ensemble, features=tc.features.Groups(), **keywords).calibrate(outputs)
    assert predictor.calibration.n == 150
    assert {(claim.where, claim.is_proved) for claim in predictor.calibration.claims} >= {("groups", False)}
    for each in tc.compare(ensemble, outputs, **keywords).rows:
        assert each.coverage > 0.9 - binomial_margin(0.9, 75, 75)


def test_the_folds_own_rows_are_remembered():
    ensemble, x, y, loaders = cross_validated()
    predictor = tc.ConformalRegressor(ensemble)
    first, second = (outputs := ensemble.out_of_fold(loaders))[:120], outputs[120:]
    predictor.calibrate(first)
    assert not tc.audit(predictor, second).is_calibration_data
    assert "calibrated on" in complaint(lambda: tc.audit(predictor, loaders[4]))
    with pytest.warns(tc.CalibrationWarning, match="cross-validated on these samples"):
        assert predictor.calibrate([(x, y)]).calibration.failed_assumptions == ("own folds",)
    assert "cross-validated on these" in complaint(lambda: tc.compare(ensemble, [(x, y)]))
    assert predictor.calibrate([draw(300)]).calibration.failed_assumptions == ()


def test_a_weeks_new_labels_join_the_folds(tmp_path):
    ensemble, x, _, loaders = cross_validated()
    ensemble.out_of_fold(loaders).save(tmp_path / "folds.pt")
    parts = [tc.read(ensemble, [draw(50)]), tc.Outputs.load(tmp_path / "folds.pt")]
    predictor = tc.ConformalRegressor(ensemble, correction="holdout").calibrate(tc.Outputs.concat(parts))
    assert predictor.calibration.n == 350
    assert not any(claim.is_proved for claim in predictor.calibration.claims)
    assert predictor(x).upper.isfinite().all()


def test_only_a_shared_backbone_gives_features():
    ensemble, x, y, loaders = cross_validated()
    with_pca = tc.ConformalRegressor(ensemble, features=tc.features.PCA(2))
    assert "cannot be compared" in complaint(lambda: with_pca.calibrate(ensemble.out_of_fold(loaders)))
    assert "another input in each" in complaint(lambda: ensemble.out_of_fold(loaders, layer="members.1.2"))

    backbone = ensemble.members[0][:2]
    shared = tc.Ensemble([nn.Sequential(copy.deepcopy(backbone), nn.Linear(HIDDEN, 1)) for _ in range(FOLDS)])
    outputs = shared.out_of_fold(loaders, layer=(layer := shared.members[1][1]))
    torch.testing.assert_close(outputs.features, backbone(x[FOLD.argsort(stable=True)]))
    with our_warnings():
        predictor = tc.ConformalRegressor(shared, features=tc.features.PCA(2), layer=layer).calibrate(outputs)
    assert predictor.calibration.rank == 3
    assert predictor(x).covers(y).double().mean() > 0.9 - binomial_margin(0.9, ROWS)


@pytest.mark.slow
def test_the_shift_check_allows_for_the_mean_being_unlike_a_member():
    """Members that disagree this much have a mean that is far less sure than they are."""
    trials, alarms = 30, 0
    for _ in range(trials):
        ensemble = tc.Ensemble([nn.Linear(6, 4) for _ in range(FOLDS)])
        with our_warnings():
            predictor = tc.ConformalClassifier(ensemble).calibrate(
                ensemble.out_of_fold([draw(60, 4)] for _ in range(5))
            )
        alarms += tc.check_shift(predictor, list(draw(300)[0].split(7))).is_shifted
    assert alarms / trials <= 0.05 + binomial_margin(0.05, trials)
    assert tc.check_shift(predictor, [3 * draw(300)[0]]).is_shifted
    assert "Pass the loader" in complaint(lambda: tc.check_shift(predictor, tc.read(ensemble, [draw(50)[0]])))


@pytest.mark.slow
def test_from_lightning_checkpoints_to_a_graph(tmp_path):
    x, y = data(ROWS, seed=4)
    for fold in range(FOLDS):
        (fitter := trainer(max_epochs=5)).fit(Module(), loader((x[fold != FOLD], y[fold != FOLD]), shuffle=True))
        fitter.save_checkpoint(tmp_path / f"{fold}.ckpt")

    def restore():
        return tc.Ensemble(Module.load_from_checkpoint(tmp_path / f"{fold}.ckpt") for fold in range(FOLDS))

    ensemble, loaders = restore(), [loader((x[fold == FOLD], y[fold == FOLD])) for fold in range(FOLDS)]
    predictor = tc.ConformalClassifier(ensemble).calibrate(ensemble.out_of_fold(loaders))
    assert all(each.training for each in ensemble.modules())
    assert math.isfinite(predictor(x).threshold.median())
    predictor.save(tmp_path / "calibration.pt")
    predictor.export(tmp_path / "graph.onnx", x[:4])
    copies = tc.load(tmp_path / "calibration.pt", restore()), pickle.loads(pickle.dumps(predictor))
    for same in (*copies, as_function(tmp_path / "graph.onnx")):
        assert_same(same(x), predictor(x))
    assert b"torchconformal._" not in pickle.dumps(ensemble)
