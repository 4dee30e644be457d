"""torch_geometric and chemprop."""

import chemprop
import lightning as L
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GCN, global_mean_pool

import torchconformal as tc

from ..lightning.modules import Module
from .manual import SAMPLES, assert_covers, assert_loads, run_section, train


@pytest.fixture
def fitted():
    """A network that has learned its training nodes by heart."""
    nodes = 3 * SAMPLES
    y, part = torch.randint(5, (nodes,)), torch.randperm(nodes) % 3
    x = torch.randn(nodes, 64) + 2 * nn.functional.one_hot(y, 64)
    masks = {f"{name}_mask": part == index for index, name in enumerate(["train", "val", "test"])}
    graph, model = Data(x, torch.randint(nodes, (2, nodes // 2)), y=y, **masks), GCN(64, 32, 2, 5)
    return graph, train(model, lambda: cross_entropy(model(x, graph.edge_index)[part == 0], y[part == 0]), steps=100)


def test_the_nodes_of_one_graph(fitted):
    graph, model = fitted
    done = run_section("torch_geometric", model=model, graph=graph)
    assert done.predictor.calibration.n == SAMPLES
    assert "val_mask" in done.predictor.calibration.guarantee
    assert_covers(tc.LabelSets(*(field[graph.test_mask] for field in done.sets)), graph.y[graph.test_mask])
    assert done.report.coverage == pytest.approx(done.sets.covers(graph.y)[graph.test_mask].double().mean().item())
    torch.testing.assert_close(done.predictor(graph.x, graph.edge_index), done.sets)
    assert_loads(done.predictor, model, graph)


def test_the_callback_validates_and_tests_on_the_masks(fitted):
    class Nodes(Module):
        def forward(self, x, edge_index):
            return self.network(x, edge_index)

        def validation_step(self, graph):
            self(graph.x, graph.edge_index)

        test_step = validation_step

    (graph, model), callback = fitted, tc.ConformalCallback()
    trainer, module, loader = L.Trainer(callbacks=[callback], logger=False), Nodes(model), DataLoader([graph])
    trainer.validate(module, loader)
    (logged,) = trainer.test(module, loader)
    assert callback.predictor.calibration.n == SAMPLES
    covered = callback.predictor(graph).covers(graph.y)[graph.test_mask]
    assert logged["conformal/test_coverage"] == pytest.approx(covered.double().mean().item())


@pytest.mark.parametrize("takes_batch", [True, False])
def test_a_label_for_each_graph(takes_batch):
    class Pooling(nn.Module):
        def __init__(self):
            super().__init__()
            self.body, self.head = GCN(3, 8, 1), nn.Linear(8, 3)

        def forward(self, x, edge_index, batch):
            return self.head(global_mean_pool(self.body(x, edge_index), batch))

    class OfBatch(Pooling):
        def forward(self, data):
            return super().forward(data.x, data.edge_index, data.batch)

    def graphs(size):
        each = [Data(torch.randn(4, 3) + torch.eye(3)[y], torch.randint(4, (2, 6)), y=y) for y in labels(SAMPLES)]
        return DataLoader(each, size)

    def labels(count):
        return torch.randint(3, (count, 1))

    model, (seen,), (new,) = OfBatch() if takes_batch else Pooling(), graphs(SAMPLES), graphs(SAMPLES)
    train(model, lambda: cross_entropy(Pooling.forward(model, seen.x, seen.edge_index, seen.batch), seen.y))
    predictor = tc.ConformalClassifier(model).calibrate(graphs(100))
    assert_covers(predictor(new), new.y)
    assert_loads(predictor, model, new)


def molecules(count, generator):
    chains = ["".join(generator.choice(list("CCCNO"), generator.integers(2, 7))) for _ in range(count)]
    values = [100 + 30 * chain.count("O") / len(chain) + generator.normal(size=1) for chain in chains]
    return chemprop.data.MoleculeDataset(list(map(chemprop.data.MoleculeDatapoint.from_smi, chains, values)))


def test_chemprop():
    generator = np.random.default_rng(0)
    seen, val, held_out, fresh = (molecules(count, generator) for count in (1000, 200, SAMPLES, SAMPLES))
    scaler = seen.normalize_targets()
    val.normalize_targets(scaler)
    seen.cache = held_out.cache = True
    unscale = chemprop.nn.UnscaleTransform.from_standard_scaler(scaler)
    head = chemprop.nn.RegressionFFN(input_dim=32, hidden_dim=32, output_transform=unscale)
    body = chemprop.nn.BondMessagePassing(d_h=32)
    model = chemprop.models.MPNN(body, chemprop.nn.MeanAggregation(), head, warmup_epochs=1, max_lr=0.02)
    loaders = {"train": chemprop.data.build_dataloader(seen, seed=0), "val": chemprop.data.build_dataloader(val)}
    (new,) = chemprop.data.build_dataloader(fresh, SAMPLES, shuffle=False)

    done = run_section("chemprop", chemprop=chemprop, L=L, model=model, held_out=held_out, new=new, **loaders)
    assert_covers(done.intervals, new.Y)
    assert done.intervals.sizes().mean() < 3 * new.Y.std()
    assert_loads(done.conformal.predictor, model, new.bmg, unpack=done.molecules)
    with pytest.warns(tc.CalibrationWarning, match="standardised targets"):
        tc.ConformalRegressor(model, unpack=done.molecules).calibrate(loaders["val"])
