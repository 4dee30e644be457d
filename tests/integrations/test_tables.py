"""polars, pytorch-forecasting, and the libraries that hold or store a plain network."""

import lightning as L
import mlflow.pytorch
import numpy as np
import pandas as pd
import peft
import polars as pl
import pytest
import pytorch_forecasting as pf
import skorch
import torch
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.utils.data import DataLoader, TensorDataset

import torchconformal as tc

from ..models import labelled
from ..oracles import binomial_margin
from .manual import SAMPLES, assert_covers, assert_loads, run_section, train


def network():
    model, (x, y) = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 5)), labelled(1000)
    return train(model, lambda: cross_entropy(model(x), y))


def test_polars():
    def houses():
        rooms, age, garden = generator.integers(1, 6, SAMPLES), generator.random(SAMPLES), generator.random(SAMPLES)
        price = 50 * rooms - 40 * age + 30 * (garden > 0.5) + 5 * rooms * generator.normal(size=SAMPLES)
        return pl.DataFrame({"rooms": rooms, "age": age, "garden": garden > 0.5, "price": price})

    generator = np.random.default_rng(0)
    seen, fresh, scaler = houses(), houses(), StandardScaler()
    x, y = seen.drop("price").to_torch().float(), torch.tensor(scaler.fit_transform(seen[["price"]].to_numpy()))
    model, new = nn.Sequential(nn.Linear(3, 16), nn.ReLU(), nn.Linear(16, 1)), fresh.select("garden", "age", "rooms")
    train(model, lambda: mse_loss(model(x), y.float()), steps=200)
    done = run_section("Data frames", model=model, held_out=houses(), scaler=scaler, new=new)
    assert_covers(done.intervals, fresh["price"])
    assert_loads(done.predictor, model, new, output=scaler.inverse_transform)


def series(count, generator):
    """One window each, so that the samples are independent."""
    values = generator.normal(size=(count, 1)) + 0.3 * generator.normal(size=(count, 9))
    return pd.DataFrame({"id": np.arange(count).repeat(9), "time": np.tile(np.arange(9), count), "y": values.ravel()})


def test_pytorch_forecasting():
    def windows(count):
        return pf.TimeSeriesDataSet(
            series(count, generator),
            time_idx="time",
            target="y",
            group_ids=["id"],
            max_encoder_length=6,
            max_prediction_length=3,
            time_varying_unknown_reals=["y"],
            target_normalizer=pf.data.TorchNormalizer("identity"),
        )

    generator = np.random.default_rng(0)
    seen = windows(300)
    model = pf.TemporalFusionTransformer.from_dataset(seen, hidden_size=8, learning_rate=0.03, loss=pf.QuantileLoss())
    held_out, ((new, (truth, _)),) = (list(windows(SAMPLES).to_dataloader(False, size)) for size in (500, SAMPLES))
    held_out = DataLoader(held_out, batch_size=None)
    done = run_section("pytorch-forecasting", L=L, model=model, train=seen.to_dataloader(), held_out=held_out, new=new)
    assert_covers(done.intervals, truth)
    by_step = done.intervals.covers(truth).double().mean(0)
    assert ((by_step - 0.9).abs() < binomial_margin(0.9, SAMPLES, SAMPLES)).all()
    assert_loads(done.conformal.predictor, model, new)
    with pytest.raises(ValueError, match="Use score='cqr'"):
        tc.ConformalRegressor(model, output="prediction").calibrate(held_out)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_fabric(precision):
    fabric, (x, y) = L.Fabric(accelerator="cpu", precision=precision), labelled(SAMPLES)
    held_out = DataLoader(TensorDataset(*labelled(SAMPLES)), 100)
    done = run_section("Lightning Fabric", fabric=fabric, model=network(), held_out=held_out)
    assert_covers(done.predictor(x), y)
    assert_covers(tc.load("calibration.pt", fabric.setup(done.model))(x), y)


@pytest.mark.parametrize(
    "adapted", [{"target_modules": ["0", "2"]}, {"target_modules": ["0"], "modules_to_save": ["2"]}]
)
def test_peft(adapted):
    model, (x, y) = peft.get_peft_model(network(), peft.LoraConfig(**adapted)), labelled(1000)
    train(model, lambda: cross_entropy(model(x), y), steps=10)
    held_out, (x, y) = [labelled(SAMPLES)], labelled(SAMPLES)
    expected = tc.ConformalClassifier(model).calibrate(held_out)(x)
    predictor = run_section("PEFT", model=model, held_out=held_out).predictor
    assert_covers(predictor(x), y)
    torch.testing.assert_close(predictor(x).threshold, expected.threshold, rtol=1e-3, atol=1e-3)
    with pytest.raises(tc.StaleCalibrationError, match="merged into them, pass allow_changed_weights=True"):
        tc.load("calibration.pt", model.base_model.model)


def test_mlflow():
    predictor, (x, y) = tc.ConformalClassifier(network()).calibrate([labelled(SAMPLES)]), labelled(SAMPLES)
    loaded = run_section("MLflow", mlflow=mlflow, predictor=predictor).predictor
    assert loaded is not predictor
    torch.testing.assert_close(loaded(x), predictor(x))
    assert_covers(loaded(x), y)
    with pytest.raises(TypeError, match="output"):
        mlflow.pyfunc.load_model("stored").predict(x.numpy())


def test_skorch():
    net = skorch.NeuralNetClassifier(network(), criterion=nn.CrossEntropyLoss, max_epochs=1).fit(*labelled(500))
    with pytest.raises(TypeError, match=r"its \.module_"):
        tc.ConformalClassifier(net)
    predictor, (x, y) = tc.ConformalClassifier(net.module_).calibrate([labelled(SAMPLES)]), labelled(SAMPLES)
    assert_covers(predictor(x), y)
    assert_loads(predictor, net.module_, x)
