"""A model that returns a `torch.distributions` object."""

import pickle

import pytest
import torch
from torch import distributions as dist
from torch import nn

import torchconformal as tc

from ..conformance.entries import assert_same
from ..conformance.test_export import as_function
from ..inputs.advice import complaint, keywords
from ..lightning.modules import Frozen, fit, loader
from ..oracles import binomial_margin

FAMILIES = {
    "normal": dist.Normal,
    "laplace": dist.Laplace,
    "cauchy": dist.Cauchy,
    "student": lambda centre, scale: dist.StudentT(1.5, centre, scale),
    "log-normal": lambda centre, scale: dist.LogNormal(scale.log(), 0.2),
    "several": lambda *pair: dist.Independent(dist.Normal(*(each[:, None].expand(-1, 3) for each in pair)), 1),
}


class Probabilistic(nn.Module):
    def __init__(self, family=dist.Normal):
        super().__init__()
        self.family = family

    def forward(self, x):
        return self.family(x[:, 0], x[:, 1].exp())


def draw(model, n=2000):
    x = torch.randn(n, 2)
    return x, model(x).sample()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("options", [{}, {"score": "signed"}, {"side": "upper"}, {"score": "normalized"}], ids=str)
@pytest.mark.filterwarnings("ignore:The model does no better")  # as is so under heavy tails
def test_even_a_static_threshold_covers_the_quietest_and_the_noisiest(family, options):
    model = Probabilistic(FAMILIES[family])
    predictor, (x, y) = (
        tc.ConformalRegressor(model, features=None, **options).calibrate([draw(model)]),
        draw(model, 5000),
    )
    for fifth in predictor(x).covers(y)[x[:, 1].argsort()].split(1000):
        assert fifth.double().mean() == pytest.approx(0.9, abs=binomial_margin(0.9, 2000, 1000))


def test_a_normal_gives_what_its_mean_and_scale_give():
    x, y = draw(Probabilistic())
    pair = Probabilistic(lambda *pair: pair)
    expected = tc.ConformalRegressor(pair, score="normalized", features=None).calibrate([(x, y)])(x)
    for data in ([(x, y)], [(x[:1], y[:1, None]), (x[1:], y[1:, None])], tc.read(Probabilistic(), [(x, y)])):
        assert_same(tc.ConformalRegressor(Probabilistic(), features=None).calibrate(data)(x), expected)


@pytest.mark.parametrize("options", [{"above": 0}, {"below": 0}, {"tolerance": 1}], ids=str)
def test_a_selector_ranks_by_the_true_chance(options):
    x, y = draw(model := Probabilistic())
    x, y = x.double(), y.double()
    selector = tc.ConformalSelector(model, max_error=0.1, **options).calibrate([(x, y)])
    below, near = model(x).cdf(torch.zeros(())), model(x).cdf(x[:, 0] + 1)
    chance = near if "tolerance" in options else below if "below" in options else 1 - below
    accepted = selector(x).accepted
    assert chance[accepted].min() >= chance[~accepted].max()
    assert selector.calibration.claims[0].samples == len(x)


@pytest.mark.slow
def test_counts_through_the_callback_and_back_from_every_store(tmp_path):
    model = Frozen(Probabilistic(lambda _, scale: dist.Poisson(5 * scale)))
    x, y = draw(model)
    fit(model, callback := tc.ConformalCallback(), held_out=loader((x, y.long()), batch_size=500), max_epochs=1)
    predictor, restored = callback.predictor, tc.ConformalRegressor(model)
    predictor.save(tmp_path / "file")
    restored.load_state_dict(predictor.state_dict())
    for same in (restored, tc.load(tmp_path / "file", model), tc.ConformalRegressor(model).calibrate([(x, y)])):
        assert_same(same(x), predictor(x))
    assert tc.compare(model, [(x, y)], trials=2).rows[0].coverage > 0.9 - binomial_margin(0.9, 1000, 1000)


@pytest.mark.slow
@pytest.mark.parametrize("model", [Probabilistic(), tc.Ensemble([Probabilistic(), Probabilistic(dist.Laplace)])])
def test_graphs_and_pickles(model, tmp_path):
    x, y = draw(model)
    predictor = tc.ConformalRegressor(model).calibrate([(x, y)])
    for file in ("graph.onnx", "graph.pt2"):
        predictor.export(tmp_path / file, x[:3])
    graphs = as_function(tmp_path / "graph.onnx"), torch.export.load(tmp_path / "graph.pt2").module()
    for same in (*graphs, pickle.loads(pickle.dumps(predictor))):
        assert_same(same(x), predictor(x))


def test_distributions_of_labels_are_read_by_their_logits():
    x = 3 * torch.randn(500, 2)
    for family in (
        lambda a, b: dist.Categorical(logits=torch.stack([a, -a, b], 1)),
        lambda a, _: dist.Bernoulli(logits=a),
    ):
        model = Probabilistic(family)
        sets = tc.ConformalClassifier(model).calibrate([(x, model(x).sample())])(x)
        torch.testing.assert_close(sets.logits.softmax(1)[:, -1], model(x).probs.view(500, -1)[:, -1])


def test_refusals_and_their_advice():
    x, y = draw(model := Probabilistic())
    assert "ConformalRegressor" in complaint(lambda: tc.ConformalClassifier(model).calibrate([(x, (y > 0).long())]))
    assert "output='mean'" in complaint(lambda: tc.ConformalRegressor(model, score="cqr").calibrate([(x, y)]))

    model = Probabilistic(lambda *pair: dist.TransformedDistribution(dist.Normal(*pair), dist.AffineTransform(0, 1)))
    advice = keywords(complaint(lambda: tc.ConformalRegressor(model).calibrate([(x, y)])), "output=")
    torch.testing.assert_close(tc.ConformalRegressor(model, **advice).calibrate([(x, y)])(x).prediction, x[:, 0])
