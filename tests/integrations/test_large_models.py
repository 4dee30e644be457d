"""Offloaded, quantised and adapted models, from the libraries that make them."""

import copy

import accelerate
import bitsandbytes as bnb
import peft
import pytest
import torch
import torchao.quantization as ao
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

import torchconformal as tc

from ..lightning.modules import HELD_OUT, Module, fit
from ..models import labelled, share
from ..oracles import binomial_margin


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 5))


def assert_covers(predictor):
    x, y = labelled(3000)
    assert share(predictor(x).covers(y)) > 0.9 - binomial_margin(0.9, len(HELD_OUT[1]), 3000)


def with_bitsandbytes(bits):
    model = network()
    if bits == 8:
        layer = bnb.nn.Linear8bitLt(64, 64, has_fp16_weights=False)
    else:
        layer = bnb.nn.Linear4bit(64, 64, quant_type="nf4", compute_dtype=torch.float32)
    layer.load_state_dict(model[2].state_dict())
    model[2] = layer.to("cpu").requires_grad_(False)  # the move quantises it
    assert not model[2].weight.is_floating_point()
    return model


def with_torchao(config):
    model = network()
    ao.quantize_(model, config(), filter_fn=lambda module, name: name == "2")
    assert type(model[2].weight) is not nn.Parameter
    model[2].requires_grad_(False)
    return model


def with_lora(model=None):
    config = peft.LoraConfig(target_modules=["0", "2"], modules_to_save=["4"], init_lora_weights=False)
    return peft.get_peft_model(model or network(), config)


BUILDERS = {
    "bitsandbytes 8-bit": lambda: with_bitsandbytes(8),
    "bitsandbytes 4-bit": lambda: with_bitsandbytes(4),
    "torchao weights": lambda: with_torchao(ao.Int8WeightOnlyConfig),
    "torchao activations": lambda: with_torchao(ao.Int8DynamicActivationInt8WeightConfig),
    "LoRA": with_lora,
}


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_calibrate_save_and_load(build, tmp_path):
    model = build()
    predictor = tc.ConformalClassifier(model).calibrate([HELD_OUT])
    assert_covers(predictor)
    predictor.save(tmp_path / "file")
    assert torch.equal(tc.load(tmp_path / "file", model)(HELD_OUT[0]).mask, predictor(HELD_OUT[0]).mask)
    with pytest.raises(tc.StaleCalibrationError):
        tc.load(tmp_path / "file", network())


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_the_callback_and_a_checkpoint_in_mid_epoch(build, tmp_path):
    module, callback, saver = Module(build()), tc.ConformalCallback(), ModelCheckpoint(tmp_path, every_n_train_steps=3)
    # On some CPUs, a 4-bit layer repacks itself in eval mode, and then cannot train, with or without the callback.
    for layer in module.modules():
        layer.support_avx512bf16_for_cpu = False
    fit(module, callback, saver, max_steps=6)
    assert_covers(callback.predictor)
    assert_covers(tc.load(torch.load(saver.best_model_path, weights_only=False), module))


def test_a_change_within_a_quantised_weight_is_noticed():
    model = with_torchao(ao.Int8WeightOnlyConfig)
    predictor = tc.ConformalClassifier(model).calibrate([HELD_OUT])
    model[2].weight = with_torchao(ao.Int8WeightOnlyConfig)[2].weight  # equal values, elsewhere
    predictor(HELD_OUT[0])
    names, _ = model[2].weight.__tensor_flatten__()
    getattr(model[2].weight, names[0]).data.zero_()
    with pytest.raises(tc.StaleCalibrationError):
        predictor(HELD_OUT[0])


@pytest.mark.parametrize("offloaded", ["all", "first", "last"])
def test_weights_that_accelerate_has_offloaded(offloaded, tmp_path):
    plain = network()
    model, expected = copy.deepcopy(plain), tc.ConformalClassifier(plain).calibrate([HELD_OUT])(HELD_OUT[0])
    if offloaded == "all":
        accelerate.cpu_offload(model, torch.device("cpu"))
    else:
        places = {str(index): "cpu" for index in range(5)} | {"0" if offloaded == "first" else "4": "disk"}
        accelerate.dispatch_model(model, places, main_device="cpu", offload_dir=tmp_path / "offloaded")
    assert any(parameter.is_meta for parameter in model.parameters())

    predictor = tc.ConformalClassifier(model).calibrate([HELD_OUT])
    assert "cannot be checked" in predictor.calibration.guarantee
    for x in (HELD_OUT[0], HELD_OUT[0].numpy()):
        torch.testing.assert_close(predictor(x), expected)
    predictor.save(tmp_path / "file")
    with pytest.warns(tc.CalibrationWarning, match="cannot be checked"):
        torch.testing.assert_close(tc.load(tmp_path / "file", model)(HELD_OUT[0]), expected)


def test_a_model_that_accelerate_runs_in_mixed_precision():
    accelerator = accelerate.Accelerator(cpu=True, mixed_precision="bf16")
    predictor = tc.ConformalClassifier(accelerator.prepare(network())).calibrate([HELD_OUT])
    assert predictor.calibration.precision == "bfloat16"
    assert_covers(predictor)
